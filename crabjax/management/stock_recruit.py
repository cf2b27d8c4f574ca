"""Stock-recruit curves, and the maximum sustainable yield (MSY) that follows from one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

# The range within which steepness is estimated.
STEEPNESS = {"beverton-holt": (0.21, 0.99), "ricker": (0.21, 5.0)}
MOST_F = 20.0


class Curve(NamedTuple):
    """Mean recruitment: a S / (1 + b S) for Beverton-Holt, and a S exp(-b S) for Ricker."""

    form: str
    a: float
    b: float
    sd: float  # of log recruitment about it
    unfished_per_recruit: float  # spawning biomass
    at_limit: bool = False  # the data pushed an estimate to the end of its range

    def __call__(self, spawners: Any, xp: Any = np) -> Any:
        return self.a * spawners * xp.exp(-_crowding(self.form, self.b * spawners, xp))

    @classmethod
    def through(
        cls, form: str, unfished: Any, steepness: Any, per_recruit: Any, xp: Any = np
    ) -> "Curve":
        """The curve on which an unfished stock has `unfished` recruits."""
        replacement = _replacement(form, steepness)
        b = _crowding_for(form, replacement, xp) / (unfished * per_recruit)
        return cls(form, replacement / per_recruit, b, math.nan, per_recruit)

    @property
    def steepness(self) -> float:
        """Recruitment at a fifth of unfished biomass, as a share of unfished recruitment."""
        replacement = self.a * self.unfished_per_recruit
        return replacement**0.8 / 5 if self.form == "ricker" else replacement / (4 + replacement)

    def steady_recruits(self, per_recruit: float) -> float:
        """The recruitment that replaces itself, at this spawning biomass per recruit."""
        return float(self.balance(per_recruit)) if self.a * per_recruit > 1 else 0.0

    def balance(self, per_recruit: Any, xp: Any = np) -> Any:
        """The same, but it goes smoothly below zero where the stock cannot replace itself."""
        return _crowding_for(self.form, self.a * per_recruit, xp) / (self.b * per_recruit)


class Yield(NamedTuple):
    """In equilibrium, for one recruit or for the stock."""

    spawners: float
    retained: float
    killed: float


def fit_curve(
    form: str,
    spawners: np.ndarray,
    recruits: np.ndarray,
    unfished_per_recruit: float,
    steepness: float | None = None,
) -> Curve:
    """Maximum likelihood, with lognormal errors whose mean is the curve.

    At a given b the best a and sd have closed forms, which leaves a search in one dimension.
    """
    limits = STEEPNESS[form] if steepness is None else (steepness, steepness)
    low, high = (math.log(_replacement(form, h) / unfished_per_recruit) for h in limits)
    log_survival = np.log(recruits / spawners)

    def profile(log_b: float) -> tuple[float, float, float]:
        uncrowded = log_survival + _crowding(form, math.exp(log_b) * spawners)
        log_a = min(max(uncrowded.mean() + uncrowded.var() / 2, low), high)
        residuals = uncrowded - log_a
        squares = max(float(np.mean(residuals**2)), 1e-20)
        variance = 2 * squares / (math.sqrt(1 + squares) + 1)
        cost = math.log(variance) + squares / variance + residuals.mean() + variance / 4
        return cost, log_a, variance

    grid = np.linspace(math.log(1e-3), math.log(1e5), 41) - math.log(spawners.mean())
    log_b = lowest(lambda value: profile(value)[0], grid)
    _, log_a, variance = profile(log_b)
    at_limit = log_b in grid[[0, -1]] or (steepness is None and log_a in (low, high))
    estimates = (math.exp(log_a), math.exp(log_b), math.sqrt(variance))
    return Curve(form, *estimates, unfished_per_recruit, bool(at_limit))


def maximum_yield(curve: Curve, per_recruit: Callable[[float], Yield]) -> tuple[float, Yield]:
    """The directed F with the largest retained catch, and the stock there.

    It is `MOST_F` if the catch is still rising, as it can be where small males mature.
    """

    def steady(f: float) -> Yield:
        one = per_recruit(f)
        return Yield(*(curve.steady_recruits(one.spawners) * value for value in one))

    f_msy = lowest(lambda f: -steady(f).retained, np.append(0, np.geomspace(2e-3, MOST_F, 19)))
    return f_msy, steady(f_msy)


def relative_recruits(form: str, steepness: float, spr: Any) -> Any:
    """Steady recruitment as a share of the unfished. Both forms start at Beverton-Holt's slope."""
    slope = _replacement("beverton-holt", steepness)
    curve = Curve(form, slope, _crowding_for(form, slope, np), math.nan, 1.0)
    return curve.balance(np.maximum(spr, 1 / slope))


def _crowding(form: str, density: Any, xp: Any = np) -> Any:
    return density if form == "ricker" else xp.log1p(density)


def _crowding_for(form: str, replacement: Any, xp: Any) -> Any:
    """b S, when the stock just replaces itself."""
    return xp.log(replacement) if form == "ricker" else replacement - 1


def _replacement(form: str, steepness: float) -> float:
    """Recruits per unfished recruit, when the stock is very small."""
    return (5 * steepness) ** 1.25 if form == "ricker" else 4 * steepness / (1 - steepness)


def lowest(cost: Callable[[float], float], grid: np.ndarray) -> float:
    """Refines the best point of a grid. An end that nothing beats is returned exactly."""
    costs = [cost(value) for value in grid]
    best = int(np.argmin(costs))
    around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(cost, bounds=around, method="bounded", options={"xatol": 1e-10})
    return float(found.x if found.fun < costs[best] else grid[best])
