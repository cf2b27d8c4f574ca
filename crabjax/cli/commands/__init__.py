"""The commands that read, fit or project a model."""
