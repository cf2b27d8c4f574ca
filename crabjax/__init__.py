"""Crab stock assessment on JAX."""
