"""Loads, evaluates, fits and samples a model, and holds what comes of it."""
