"""Turns settings into index arrays, once, and gathers each equation's numbers with them."""
