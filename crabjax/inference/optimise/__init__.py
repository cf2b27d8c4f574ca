"""Finds the minimum of a Problem."""
