"""Integrates a Problem's random parameters out."""
