"""Studies of a fit, each in one module with its statistic, its result and its function."""
