"""The native format: a model.toml, with tidy tables beside it."""

FORMAT_VERSION = 1
KIND = "size-structured"
