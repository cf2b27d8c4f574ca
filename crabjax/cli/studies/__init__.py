"""The commands that fit a model and then question the fit."""
