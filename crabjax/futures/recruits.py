"""Recruitment in the years ahead."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from crabjax.errors import InputError
from crabjax.futures.outlook import Outlook
from crabjax.management.stock_recruit import STEEPNESS, Curve, fit_curve
from crabjax.model.ranges import check_ranges, expand

FORMS = ("resample", "lognormal", "mean", *STEEPNESS, "model")
LAG = 5
_FEWEST_PAIRS = 5

Recruits = Callable[[int, Sequence[float]], float]
"""The recruits of the nth year ahead, given MMB in all the years before it."""


def stream(seed: int, replicate: int, *purpose: int) -> np.random.Generator:
    """Random numbers that depend on nothing else, so that rules and workers share them."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate, *purpose)))


def rows_of(ranges: str, first: int, last: int, what: str) -> np.ndarray:
    """The positions, among a model's years, of those in a set."""
    try:
        years = expand(check_ranges(str(ranges)), first, last)
    except ValueError as error:
        raise InputError(f"The {what}: {error}.") from None
    rows = np.array(sorted(year - first for year in years if first <= year <= last), int)
    if not rows.size:
        raise InputError(f"The {what}, '{ranges}', hold none of the model's, {first} to {last}.")
    return rows


@dataclass(frozen=True)
class Recruitment:
    """How recruits are drawn. `years` are those whose estimates it is based on."""

    form: str = "resample"
    years: str = "all"
    steepness: float | None = None  # estimated unless given
    lag: int = LAG  # from mating to the model year of the recruits
    own_curve: bool = False  # the one inside the model, and not one fitted to its estimates

    def __post_init__(self) -> None:
        if self.form not in FORMS:
            raise InputError(f"There is no recruitment {self.form!r}. Choose {', '.join(FORMS)}.")
        if self.steepness is not None:
            if not self.has_curve:
                raise InputError("Steepness belongs to a ricker or beverton-holt curve.")
            highest = 1.0 if self.form == "beverton-holt" else 20.0
            if not 0.2 < self.steepness < highest:
                raise InputError(
                    f"The steepness of a {self.form} curve lies between 0.2 and {highest:g}, "
                    f"not {self.steepness}."
                )
        if self.lag < 1:
            raise InputError(f"The lag to recruitment is at least 1 year, not {self.lag}.")

    @property
    def has_curve(self) -> bool:
        return self.form in STEEPNESS

    def rows(self, first: int, last: int) -> np.ndarray:
        return rows_of(self.years, first, last, "recruitment years")

    def pairs(self, outlook: Outlook) -> np.ndarray:
        """The positions of the recruitments whose parents the model knows."""
        rows = self.rows(*outlook.years[[0, -1]].tolist())
        rows = rows[rows >= self.lag]
        rows = rows[(outlook.mmb[rows - self.lag] > 0) & (outlook.recruitment[rows] > 0)]
        if len(rows) < _FEWEST_PAIRS:
            raise InputError(
                f"A lag of {self.lag} years leaves {len(rows)} pairs of spawners and recruits, "
                f"and a curve needs {_FEWEST_PAIRS}. Use more years or a shorter lag."
            )
        return rows

    def curve(self, outlook: Outlook, rng: np.random.Generator | None = None) -> Curve | None:
        """With `rng`, it is fitted to a bootstrap sample, which adds the curve's own error."""
        if not self.has_curve:
            return None
        rows = self.pairs(outlook)
        rows = rows if rng is None else rng.choice(rows, len(rows))
        per_recruit = outlook.b100 / outlook.rates["recruits"].sum()
        pairs = outlook.mmb[rows - self.lag], outlook.recruitment[rows]
        if self.own_curve:
            curve = Curve(self.form, *outlook.curve.tolist(), math.nan, per_recruit)  # type: ignore[call-arg,arg-type]
            return curve._replace(sd=float(np.log(pairs[1] / curve(pairs[0])).std()))
        return fit_curve(self.form, *pairs, per_recruit, self.steepness)

    def draw(
        self, outlook: Outlook, curve: Curve | None, years: int, rng: np.random.Generator
    ) -> Recruits:
        if curve is not None:
            noise = np.exp(curve.sd * rng.standard_normal(years) - curve.sd**2 / 2)
            return lambda ahead, mmb: float(curve(mmb[-self.lag]) * noise[ahead])
        past = outlook.recruitment[self.rows(*outlook.years[[0, -1]].tolist())]
        drawn = np.full(years, past.mean())
        if self.form == "resample":
            drawn = past[(rng.random(years) * len(past)).astype(int)]
        elif self.form == "lognormal":
            if len(past) < 2 or not (past > 0).all():
                raise InputError(
                    "Lognormal recruitment needs two or more years, all with recruits."
                )
            logs = np.log(past)
            drawn = np.exp(logs.mean() + logs.std(ddof=1) * rng.standard_normal(years))
        return lambda ahead, mmb: float(drawn[ahead])


def log_sd(recruitment: np.ndarray) -> float:
    """The spread of the estimates, kept wide enough that a refit can follow new data."""
    logs = np.log(recruitment[recruitment > 0])
    return max(float(logs.std(ddof=1)), 0.3) if len(logs) > 1 else math.log(2)
