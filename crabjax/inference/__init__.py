"""Optimisation, uncertainty and sampling for any `Problem`. Knows nothing about crabs."""
