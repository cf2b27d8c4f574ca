"""The functions that `import crabjax` offers, and that the commands call."""
