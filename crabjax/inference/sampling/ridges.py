"""Metropolis moves along the ridge of one parameter, which NUTS would cross only slowly.

The ridge is where the other parameters lie best, given this leader. It may bend, pass through
several optima, or end at a cliff. A move gives the leader a new value and carries the others
along, each keeping its offset from the ridge. The offsets of its closest partners are rescaled
too, since the ridge may narrow. A move can be undone, so no ridge changes the target.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from crabjax.inference.execution.batch import Steps

_CELLS = 256
_TEMPERING = 0.7  # heights only approximate the marginal density, so proposals are wider


@dataclass(frozen=True, eq=False)
class Ridge:
    leader: int  # its position in the problem's table, as for the next two
    index: Int[np.ndarray, " moved"]
    partners: Int[np.ndarray, " partner"]  # positions in `index`
    knots: Float[np.ndarray, " knot"]  # the leader's values, rising
    heights: Float[np.ndarray, " knot"]  # about minus its log marginal density
    centres: Float[np.ndarray, "knot moved"]
    spreads: Float[np.ndarray, "knot moved partner"]  # the partners' rows are lower triangular

    @cached_property
    def _path(self) -> Callable[[float], np.ndarray]:
        """It is linear in the centres, so that zero sums hold between the knots too."""
        from scipy.interpolate import CubicHermiteSpline  # slow to import, and seldom needed

        slopes = np.gradient(self.centres, self.knots, axis=0)
        return CubicHermiteSpline(self.knots, self.centres, slopes)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their edges, log densities and cumulative probabilities."""
        places = np.linspace(0, len(self.knots) - 1, _CELLS + 1)
        edges = np.interp(places, np.arange(len(self.knots)), self.knots)
        heights = np.interp((edges[1:] + edges[:-1]) / 2, self.knots, self.heights)
        density = -_TEMPERING * (heights - heights.min())
        mass = np.append(0, np.cumsum(np.exp(density) * np.diff(edges)))
        return edges, density, mass / mass[-1]

    @cached_property
    def sd(self) -> float:
        edges, _, mass = self._cells
        return float(np.interp(np.linspace(0.01, 0.99, 99), mass, edges).std())

    @property
    def abruptness(self) -> float:
        """How far it would rise in one sd, at its steeper end. A Gaussian's is about 5."""
        slopes = np.diff(self.heights) / np.diff(self.knots)
        return float(max(-slopes[0], slopes[-1]) * self.sd)

    def _frame(self, value: float) -> tuple[np.ndarray, np.ndarray]:
        """Beyond its ends, the ridge stays where it stopped."""
        place = np.interp(value, self.knots, np.arange(len(self.knots)))
        low = min(int(place), len(self.knots) - 2)
        spread = self.spreads[low] + (place - low) * (self.spreads[low + 1] - self.spreads[low])
        return self._path(min(max(value, self.knots[0]), self.knots[-1])), spread

    def carry(self, x: np.ndarray, value: float) -> tuple[np.ndarray, float]:
        """The point with its leader at `value`, and the log Jacobian."""
        (centre, spread), (new_centre, new_spread) = map(self._frame, (x[self.leader], value))
        before, after = spread[self.partners], new_spread[self.partners]
        standard = np.linalg.solve(before, (x[self.index] - centre)[self.partners])
        moved = x.copy()
        moved[self.index] += new_centre - centre + (new_spread - spread) @ standard
        moved[self.leader] = value
        return moved, float(np.log(np.diag(after) / np.diag(before)).sum())

    def propose(self, value: float, rng: np.random.Generator) -> tuple[float, float]:
        """A jump to anywhere on the ridge, or a step that may leave it; and the Hastings ratio."""
        if rng.random() < 0.5:
            return value + self.sd * rng.choice([0.4, 1.0]) * rng.normal(), 0.0
        edges, density, mass = self._cells
        new = float(np.interp(rng.random(), mass, edges))
        if not edges[0] < value < edges[-1]:
            return new, -np.inf
        here, there = np.clip(np.searchsorted(edges, [value, new]) - 1, 0, _CELLS - 1)
        return new, density[here] - density[there]


def sweep(
    ridges: list[tuple[Ridge, int]],
    x: np.ndarray,
    objective: Callable[[np.ndarray], Steps[float]],
    rng: np.random.Generator,
) -> Steps[np.ndarray]:
    """So many attempts on each ridge. It gives `x` itself if none succeeds."""
    value = yield from objective(x)
    for ridge, attempts in ridges:
        for _ in range(attempts):
            target, hastings = ridge.propose(x[ridge.leader], rng)
            moved, log_jacobian = ridge.carry(x, target)
            new_value = yield from objective(moved)
            if -rng.exponential() < value - new_value + log_jacobian + hastings:
                x, value = moved, new_value
    return x
