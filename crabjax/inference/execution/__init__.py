"""Compiles a Problem's programs, and runs them on cores, devices or a cluster."""
