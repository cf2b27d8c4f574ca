"""Functions that a user writes in Python, as parts of a model."""
