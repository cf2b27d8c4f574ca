"""Draws from a Problem's posterior."""
