"""The size-structured population model, as a `Problem`.

Each process is a class. Its constructor turns settings into index arrays, once, with
NumPy; calling it gathers the numbers it needs and does the arithmetic, with JAX.
"""
