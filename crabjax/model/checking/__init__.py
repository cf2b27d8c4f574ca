"""Checks of a model before it is built: what is impossible, and what is only unlikely."""
