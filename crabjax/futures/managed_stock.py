"""A stock that is carried forward a year at a time, and what its managers see of it."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from crabjax.errors import InputError
from crabjax.futures.census import Census, Counting
from crabjax.futures.outlook import Outlook
from crabjax.futures.recruits import Recruits, rows_of
from crabjax.futures.step import Harvest, Passed
from crabjax.management.harvest_rules import AVERAGE_YEARS, LARGE_SIZE, Rule
from crabjax.management.situation import Situation
from crabjax.management.state_rules import StateRule
from crabjax.model.ranges import expand
from crabjax.model.stock import Model

BUFFER = 0.2  # for a model that states none
CAPS = ("ofl", "abc")


@dataclass(frozen=True, eq=False)
class Management:
    """The terms under which a harvest rule is applied."""

    large: np.ndarray  # 1 for the size bins of large males
    averaged: np.ndarray  # the positions of the years behind the long-term averages
    buffer: float
    cap: str  # the limit at which the directed fishery stops
    tier: int
    window: str  # the years behind B_MSY
    counting: Mapping[str | None, Counting]  # by the label of a State's rule; None for any other

    @classmethod
    def of(
        cls,
        model: Model,
        large_size: float = LARGE_SIZE,
        average_years: str | None = None,
        buffer: float | None = None,
        cap: str = "ofl",
        rules: Mapping[str, Rule] | None = None,
    ) -> "Management":
        first, last, points = model.first_year, model.last_year, model.reference_points
        if not 0 <= large_size <= model.midpoints[-1]:
            raise InputError(
                f"{model.name} has no size bin with its midpoint at {large_size:g} or more. Give "
                f"the size of a large male, from 0 to {model.midpoints[-1]:g}, as the large size."
            )
        if cap not in CAPS:
            raise InputError(f"The catch is capped at the ofl or the abc, not at {cap!r}.")
        buffer = next(value for value in (buffer, points.buffer, BUFFER) if value is not None)
        if not 0 <= buffer < 1:
            raise InputError(f"The buffer is a share of the OFL, such as 0.2, not {buffer}.")
        counting: dict[str | None, Counting] = {
            name: Counting.for_rule(model, name, rule, average_years)
            for name, rule in (rules or {}).items()
            if isinstance(rule, StateRule)
        }
        if average_years is None:
            usual = any(first <= year <= last for year in expand(AVERAGE_YEARS, first, last))
            average_years = AVERAGE_YEARS if usual else "all"
        averaged = rows_of(average_years, first, last, "years of the long-term average")
        large = 1.0 * (model.midpoints >= large_size)
        counting[None] = Counting.of(model, averaged, large_size)
        window = model.plain(points.recruitment_years)
        return cls(large, averaged, buffer, cap, points.tier, window, counting)

    def counting_for(self, rule: str | None) -> Counting:
        return self.counting.get(rule, self.counting[None])

    def most_killed(self, now: Situation) -> float:
        return now.ofl if self.cap == "ofl" else now.abc


class ManagedStock:
    def __init__(
        self, outlook: Outlook, harvest: Harvest | None = None, rule: str | None = None
    ) -> None:
        """`rule` is the label of the harvest rule that it is managed by."""
        self.outlook, self.harvest, self.rule = outlook, harvest or Harvest(outlook), rule
        self._census: Census | None = None
        self.numbers, self.year = outlook.numbers, int(outlook.years[-1]) + 1
        self.mmb, self.mfb = outlook.mmb.tolist(), float(outlook.mfb[-1])
        self.recruitment = outlook.recruitment.tolist()

    def b_msy(self, terms: Management) -> float:
        """As a faultless assessment would find it now, with the window moved on."""
        first, assessed = self.outlook.years[[0, -1]].tolist()
        series = np.array(self.recruitment if terms.tier == 3 else self.mmb)
        then, now = (series[_window(terms.window, first, y)] for y in (assessed, self.year - 1))
        return self.outlook.b_msy * (now.sum() / len(now)) / (then.sum() / len(then))

    def situation(self, terms: Management, b_msy: float, last_tac: float = math.nan) -> Situation:
        outlook, n = self.outlook, len(terms.averaged)
        limits = self.harvest.limits(self.numbers, terms.large, b_msy, outlook.f_msy)
        self._census = self._census or Census(outlook, terms.counting_for(self.rule))
        return Situation(
            mmb=self.mmb[-1],
            mmb_ave=float(outlook.mmb[terms.averaged].sum()) / n,
            mfb=self.mfb,
            mfb_ave=float(outlook.mfb[terms.averaged].sum()) / n,
            large_new=limits.large_new,
            large_old=limits.large_old,
            ofl=limits.ofl,
            ofl_large_male_share=limits.ofl_large_male_share,
            c_msy=limits.c_msy,
            closed_last_year=outlook.closed if math.isnan(last_tac) else last_tac == 0,
            abc=(1 - terms.buffer) * limits.ofl,
            ofl_retained=limits.ofl_retained,
            b_msy=float(b_msy),
            last_tac=last_tac,
            year=self.year,
            **self._census(self.numbers),
        )

    def pass_year(self, f: float, recruits: Recruits, bycatch: bool = True) -> Passed:
        entering = recruits(len(self.mmb) - len(self.outlook.years), self.mmb)
        passed = self.harvest.pass_year(self.numbers, f, entering, bycatch)
        self.numbers, self.mfb, self.year = passed.numbers, passed.totals.mfb, self.year + 1
        self.mmb.append(passed.totals.mmb)
        self.recruitment.append(entering)
        return passed


@functools.lru_cache(maxsize=4096)
def _window(ranges: str, first: int, last: int) -> np.ndarray:
    """As the reference points read it: years before the first count as the first."""
    return np.unique([max(y - first, 0) for y in expand(ranges, first, last) if y <= last])
