"""The numbers of crab that a harvest rule is told, at the start of a year."""

import math
from typing import Any, NamedTuple

import numpy as np

from crabjax.errors import InputError
from crabjax.futures.outlook import Outlook
from crabjax.futures.recruits import rows_of
from crabjax.management.state_rules import StateRule
from crabjax.model.stock import Model
from crabjax.model.units import crab_in, tonnes_in


class Counting(NamedTuple):
    """The first three are 1 for the size bins that count. None means the model's mature crab."""

    legal: np.ndarray
    mature: np.ndarray | None
    mature_female: np.ndarray | None
    averaged: np.ndarray  # the positions of the years behind the averages
    tonnes: float  # NaN for a unit that is not known
    crab: float

    @classmethod
    def of(
        cls,
        model: Model,
        averaged: np.ndarray,
        legal: float,
        mature: float | None = None,
        mature_female: float | None = None,
    ) -> "Counting":
        males, females = (
            None if size is None else 1.0 * (model.midpoints >= size)
            for size in (mature, mature_female)
        )
        tonnes, crab = tonnes_in(model.units.biomass), crab_in(model.units.numbers)
        large = 1.0 * (model.midpoints >= legal)
        return cls(large, males, females, averaged, tonnes or math.nan, crab or math.nan)

    @classmethod
    def for_rule(cls, model: Model, name: str, rule: StateRule, years: str | None) -> "Counting":
        what = f"years of the average for {name}"
        averaged = rows_of(years or rule.years, model.first_year, model.last_year, what)
        found = cls.of(model, averaged, rule.legal, rule.mature, rule.mature_female)
        if not found.legal.any():
            raise InputError(
                f"The rule {name} counts males of {rule.legal:g} mm and over, and {model.name} has "
                f"no size bin with a midpoint above {model.midpoints[-1]:g}."
            )
        if "mature_females" in rule.NEEDS and len(model.sexes) == 1:
            raise InputError(f"The rule {name} counts females, and {model.name} has none.")
        if rule.IN_UNITS and math.isnan(found.tonnes + found.crab):
            raise InputError(
                f"The rule {name} needs known units, and {model.name} is in "
                f"{model.units.biomass!r} and {model.units.numbers!r}. Name them with "
                "--biomass-unit and --numbers-unit, such as t and thousands."
            )
        return found


class Census:
    """Effective spawning biomass is taken to be the biomass of mature females."""

    def __init__(self, outlook: Outlook, counting: Counting) -> None:
        weight, shape = outlook.rates["weight"], outlook.numbers.shape
        male, mature, old = np.zeros((3, *shape))
        male[0], mature[:, -1], old[:, :, 1:] = 1, outlook.rates["ogive"][:, 0], 1
        males, females = (
            sex * (mature if sizes is None else sizes)
            for sex, sizes in ((male, counting.mature), (1 - male, counting.mature_female))
        )
        females = females if shape[0] == 2 else np.full(shape, np.nan)
        legal = male * counting.legal
        tallies = {
            "mature_males": males,
            "legal_males": legal,
            "legal_old": legal * old,
            "mature_females": females,
            "legal_weight": legal * weight,
            "esb": females * weight,
            "survey_mmb": male * mature * weight,
            "survey_mature": mature * weight,
        }
        self.names, self.rows = list(tallies), np.array([one.ravel() for one in tallies.values()])
        past = outlook.mature_males if counting.mature is None else outlook.males @ counting.mature
        self.constants = {
            "mature_males_ave": float(past[counting.averaged].mean()),
            "survey_mature_ave": float(outlook.survey_mature[counting.averaged].mean()),
            "tonnes": counting.tonnes,
            "crab": counting.crab,
        }

    def __call__(self, numbers: Any) -> dict[str, Any]:
        """Fields of a `Situation`."""
        counts = (self.rows @ np.asarray(numbers).ravel()).tolist()
        found = dict(zip(self.names, counts, strict=True))
        found["legal_weight"] /= found["legal_males"] or 1.0
        return found | self.constants
