"""The search for the best of several optima, and an account of those that it finds."""
