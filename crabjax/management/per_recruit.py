"""The fishing rates that follow from yield and spawning biomass per recruit.

Equilibria are found only at `RATES`. A Chebyshev series in log F through those gives any other
to about twelve digits, and its slope too, so that one small program serves every reference rate.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev
from scipy.optimize import brentq

from crabjax.management.stock_recruit import lowest, relative_recruits

HIGHEST_F = 1000.0
_KNEE = 0.05  # the F at which the scale turns logarithmic
_HALF_WIDTH = math.log1p(HIGHEST_F / _KNEE) / 2
_NODES, _SEARCHED = chebyshev.chebpts2(96), np.linspace(-1, 1, 801)
_FLAT = 1e-9  # a share of the greatest yield


def _rate(place: Any) -> Any:
    return _KNEE * np.expm1(_HALF_WIDTH * (place + 1))


def _place(rate: Any) -> Any:
    return np.log1p(rate / _KNEE) / _HALF_WIDTH - 1


RATES = _rate(_NODES)
Scenario = tuple[int, str, float]
"""A currency's position, a form of stock-recruit curve and its steepness."""


class Equilibria:
    """Rates that lie beyond `HIGHEST_F` are NaN."""

    def __init__(self, values: Float[np.ndarray, "rate column"]) -> None:
        """The first column is retained yield, and the others the SPR of each currency."""
        self._series = chebyshev.chebfit(_NODES, values, len(_NODES) - 1)

    def at(self, f: Any) -> np.ndarray:
        """Each column, with any axis of `f` last."""
        return self._columns(_place(np.asarray(f, float)))

    def _columns(self, place: Any, series: np.ndarray | None = None) -> np.ndarray:
        series = self._series if series is None else series
        angles = np.multiply.outer(np.arange(len(series)), np.arccos(np.clip(place, -1, 1)))
        return series.T @ np.cos(angles)

    def f_at_spr(self, currency: int, spr: float) -> float:
        """Zero if bycatch alone takes the stock below it."""
        return _first_fall(lambda place: self._columns(place)[1 + currency] - spr)

    @property
    def f01(self) -> float:
        """Where yield rises at a tenth of its first slope."""
        slope = chebyshev.chebder(self._series[:, 0])

        def gain(place: Any) -> Any:
            return self._columns(place, slope) / (_rate(place) + _KNEE)

        return _first_fall(lambda place: gain(place) - 0.1 * gain(-1.0))

    @cached_property
    def f_max(self) -> float:
        place = _highest(lambda place: self._columns(place)[0])
        falls = self._columns(1.0)[0] < (1 - _FLAT) * self._columns(place)[0]
        return float(_rate(place)) if falls else math.nan

    def maximin(self, scenarios: Sequence[Scenario]) -> tuple[float, np.ndarray]:
        """The F whose least yield, as a share of that scenario's best, is greatest; and those."""

        def yields(place: Any, chosen: Sequence[Scenario]) -> np.ndarray:
            retained, *spr = self._columns(place)
            return np.array([retained * relative_recruits(k, h, spr[c]) for c, k, h in chosen])

        def best(one: Scenario) -> float:
            return float(yields(_highest(lambda place: yields(place, [one])[0]), [one])[0])

        most = np.array([best(one) for one in scenarios])
        if most.min() <= _FLAT * self._columns(_SEARCHED)[0].max():  # bycatch alone is too much
            return math.nan, np.full(len(most), math.nan)
        place = _highest(lambda place: (yields(place, scenarios).T / most).min(-1))
        return float(_rate(place)), yields(place, scenarios) / most


def _first_fall(function: Callable[[Any], Any]) -> float:
    below = function(_SEARCHED) <= 0
    if (first := int(below.argmax())) == 0:
        return 0.0 if below[0] else math.nan
    return float(_rate(brentq(function, _SEARCHED[first - 1], _SEARCHED[first], xtol=1e-14)))


def _highest(function: Callable[[Any], Any]) -> float:
    near = int(function(_SEARCHED).argmax())
    return lowest(lambda place: -function(place), _SEARCHED[max(near - 1, 0) : near + 2])
