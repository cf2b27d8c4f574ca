"""The size-structured population model, as a `Problem`."""
