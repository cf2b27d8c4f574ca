"""The reports of projections and of strategy evaluations."""
