"""Ways to make one model from another."""
