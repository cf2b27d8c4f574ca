"""The optima that a search found: what separates them, and which of them a point is in."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float, Int

from crabjax.inference.execution.batch import Runner, Steps
from crabjax.inference.optima.basin import Basin
from crabjax.inference.optimise.search import relax
from crabjax.inference.result import Solution

SAME_OPTIMUM = 1e-4  # fits whose objectives differ by less are one, unless they lie far apart
NEAR = 6.0  # in the objective: the optima that could have a share of the posterior
_FAR_APART = 3.0  # standard errors
_MOST_LEADERS = 4
_WAYPOINTS = 11
MOST_DESCRIBED = 8  # the lowest optima, which are given a barrier and a share of the posterior


def distances(best: Solution, other: Solution) -> Float[np.ndarray, " parameter"]:
    """How far each parameter lies from the best fit's, in the smaller of their standard errors.

    It is NaN where neither has a standard error, unless they lie on opposite bounds.
    """
    change, table = other.x - best.x, best.problem.parameters
    across = table.free & (change != 0) & (np.abs(change) == table.upper - table.lower)
    se = np.fmin(best.parameter_se, other.parameter_se)
    return np.where(across, np.copysign(np.inf, change), change / se)


def group_optima(solutions: Sequence[Solution]) -> list[list[int]]:
    """The positions of the converged solutions, grouped by optimum, from the lowest up."""

    def same(a: Solution, b: Solution) -> bool:
        if abs(a.objective - b.objective) >= SAME_OPTIMUM:
            return False
        return not (
            np.abs(a.x - b.x) > _FAR_APART * np.maximum(a.parameter_se, b.parameter_se)
        ).any()

    groups: list[list[int]] = []
    converged = (i for i, one in enumerate(solutions) if one.converged)
    for i in sorted(converged, key=lambda i: solutions[i].objective):
        own = next((g for g in groups if same(solutions[g[0]], solutions[i])), None)
        if own is None:
            groups.append([i])
        else:
            own.append(i)
    # Among equals, the first fit's optimum leads, so that rounding never displaces it.
    level = [
        g
        for g in groups
        if solutions[g[0]].objective < solutions[groups[0][0]].objective + SAME_OPTIMUM
    ]
    return sorted(level, key=min) + groups[len(level) :]


@dataclass(frozen=True, eq=False)
class Optima:
    """Every whole fit that a search made."""

    first: Solution
    runs: tuple[Solution, ...]  # from scattered starts
    hopped: tuple[Solution, ...] = ()
    better: Solution | None = None  # with standard errors, if the first was beaten
    gradients: int = 0  # besides the first fit's
    arrivals: tuple[int, ...] = ()  # of hops, at the optimum of each of `fits`
    seen: tuple[float, ...] = ()  # above the best: every optimum that a hop or a fit ended in
    switches: tuple[int, ...] = ()  # the parameters that separate those near the best
    hops_from_best: int = 0
    gains: tuple[tuple[int, float], ...] = ()  # the gradients spent, and the sum of terms reached

    @property
    def best(self) -> Solution:
        return self.better or self.first

    @property
    def fits(self) -> tuple[Solution, ...]:
        return (self.first, *self.runs, *self.hopped)

    @cached_property
    def groups(self) -> list[list[int]]:
        return group_optima(self.fits)

    @property
    def distinct(self) -> list[Solution]:
        """One fit of each optimum, from the lowest up."""
        return [self.fits[group[0]] for group in self.groups]

    @property
    def times_found(self) -> list[int]:
        """By a fit, or by a hop from another optimum."""
        hops = self.arrivals or [0] * len(self.fits)
        return [
            max(sum(i <= len(self.runs) for i in group) + max(hops[i] for i in group), 1)
            for group in self.groups
        ]

    @property
    def chance_of_better(self) -> float:
        """The expected share of the leading optima still unseen, of which any could be the best.

        After w in n tries it is (w + 1) / (n - 1) (Boender and Rinnooy Kan 1987). Those within 1
        of the best count. The tries should be independent. Hops are not, so ten count as one.
        """
        tries = sum(one.converged for one in (self.first, *self.runs)) + self.hops_from_best / 10
        return min((self.within(1.0) + 1) / max(tries - 1, 1), 1.0)

    def within(self, gap: float) -> int:
        """How many optima are known to be so near the best, in the objective."""
        fitted = sum(one.objective < self.best.objective + gap for one in self.distinct)
        return max(fitted, sum(rise < gap for rise in self.seen))

    @property
    def rivals(self) -> list[Solution]:
        """The other optima that could have a share of the posterior."""
        lowest = self.distinct[1:MOST_DESCRIBED]
        return [one for one in lowest if one.objective < self.best.objective + NEAR]

    @cached_property
    def _basins(self) -> list[Basin]:
        usable = () if self.first.problem.integration else self.distinct[:MOST_DESCRIBED]
        return [Basin.of(one) for one in usable]

    @cached_property
    def leaders(self) -> list[list[int]]:
        """For each of the lowest optima, the estimated parameters that set it apart most."""
        best = self._basins[:1]
        return [best[0].separating(one.x, _MOST_LEADERS, one.sd) for one in self._basins]

    def barriers(self) -> list[float]:
        """How far above the best the objective rises, on a path to each of the lowest optima."""
        ends = zip(self._basins[1:], self.leaders[1:], strict=True)
        return [0.0, *Runner().run([partial(_barrier, self._basins[0], *end) for end in ends])]

    def nearest(self, points: Float[np.ndarray, "point parameter"]) -> Int[np.ndarray, " point"]:
        """Which of the best and its rivals each point is likeliest under, by their leaders."""
        count = 1 + len(self.rivals)
        leaders = np.unique(np.concatenate([[], *self.leaders[:count]])).astype(int)
        misfits = [
            (((points - one.x)[:, one.index[leaders]] / one.sd[leaders]) ** 2).sum(1) / 2
            + np.log(one.sd[leaders]).sum()
            for one in self._basins[:count]
        ]
        return np.argmin(misfits or [np.zeros(len(points))], axis=0)


def _barrier(best: Basin, other: Basin, leaders: list[int]) -> Steps[float]:
    """The leaders go straight from one optimum to the other, and the rest are refitted."""
    leaders = leaders or [int(np.argmax(np.abs(other.x - best.x)[best.index] / best.sd))]
    free, highest = ~np.isin(np.arange(len(best.index)), leaders), other.value
    for share in np.arange(1, _WAYPOINTS + 1) / (_WAYPOINTS + 1):
        x, hessian = best.x + share * (other.x - best.x), (other if share > 0.5 else best).hessian
        rest = yield from relax(
            best.problem, x, best.index[free], hessian[np.ix_(free, free)], 1e-3, 150
        )
        highest = max(highest, rest.value)
    return highest - best.value
