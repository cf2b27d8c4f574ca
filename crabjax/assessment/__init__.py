"""The whole assessment, from a model to advice and a report."""
