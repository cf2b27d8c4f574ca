"""The random-walk survey smoother, as a Problem, and Tier 4 built on it."""
