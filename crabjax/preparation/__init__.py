"""Hauls, pots and measurements to model tables. `crabjax.prepare` runs a whole recipe.

Inside this package weights are in tonnes, numbers in crab and sizes in millimetres.
"""

from crabjax.preparation.fishery import catch_mortality, input_sample_size, rate_from_effort
from crabjax.preparation.growth import size_after_molt

__all__ = ["catch_mortality", "input_sample_size", "rate_from_effort", "size_after_molt"]
