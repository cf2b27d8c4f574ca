"""Many fits or futures of one model."""
