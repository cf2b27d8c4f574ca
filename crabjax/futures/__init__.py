"""Projections and strategy evaluations: a stock carried beyond its data."""
