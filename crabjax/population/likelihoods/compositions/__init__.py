"""Size compositions as a kind of data."""
