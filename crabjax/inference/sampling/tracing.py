"""Find a parameter's ridge, by refitting the others at one value of it after another.

A logarithmic barrier keeps the others off their bounds, about as far as their draws would be.
Each descent hands its inverse Hessian on to the next, so a knot costs some tens of gradients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.points import GRADIENT, at_point, on_device
from crabjax.inference.optima.basin import Basin
from crabjax.inference.optimise.bfgs import descend
from crabjax.inference.sampling.ridges import Ridge

_HIGHEST = 11.0  # the rise in the objective at which a ridge ends
_STEEPEST = 5.0  # between one knot and the next
_MISS = 1.5  # the fall from a straight guess to the ridge, at which steps aim
_MOST_KNOTS = 24  # on each side of an optimum
_PARTNERS = 3
_PROBES = 24  # by which the partners are chosen
_TILT = 0.7  # standard deviations by which a partner is pulled
_TOLERANCE, _LONGEST = 1e-4, 80  # of a descent


class _Knot(NamedTuple):
    value: float  # of the leader
    height: float
    others: np.ndarray


@dataclass
class _Slice:
    """The objective as a function of the others, which are `x[index]`."""

    basin: Basin
    leader: int
    index: np.ndarray

    def __post_init__(self) -> None:
        self.data = on_device(self.basin.problem.data)
        self.box = self.basin.problem.parameters.box(self.basin.x, self.index)

    def _gaps(self, others: np.ndarray) -> np.ndarray:
        return np.array([others - self.box.lower, self.box.upper - others])

    def barrier(self, others: np.ndarray) -> float:
        gaps = self._gaps(others)
        return -np.log(gaps[np.isfinite(gaps) & (gaps > 0)]).sum()

    def height(
        self, value: float, others: np.ndarray, pull: np.ndarray | float = 0.0
    ) -> Steps[tuple[float, np.ndarray]]:
        """With the barrier, and any `pull`; and its gradient."""
        gaps = self._gaps(others)
        if not (gaps > 0).all():
            return np.inf, np.zeros(len(others))
        x = self.basin.x.copy()
        x[self.index], x[self.leader] = others, value
        terms, gradient = yield from at_point(GRADIENT, self.basin.problem, x, self.data)
        height = terms.sum() + self.barrier(others) - np.sum(pull * others)
        slope = gradient[self.index] + 1 / gaps[1] - 1 / gaps[0] - pull
        return (height if np.isfinite(height + slope.sum()) else np.inf), slope

    def settle(
        self, value: float, others: np.ndarray, inverse: np.ndarray, pull: np.ndarray | float = 0.0
    ) -> Steps[_Knot]:
        def objective(others: np.ndarray) -> Steps[tuple[float, np.ndarray]]:
            return self.height(value, others, pull)

        end = yield from descend(objective, others, self.box, inverse, _TOLERANCE, _LONGEST)
        return _Knot(value, end[1] - self.barrier(end[0]), end[0])

    def towards(self, others: np.ndarray, step: np.ndarray) -> np.ndarray:
        room = 0.8 * np.array([self.box.lower - others, self.box.upper - others])
        return others + np.clip(step, *room)

    def given_leader(self, basin: Basin) -> tuple[np.ndarray, np.ndarray, float]:
        """The others' covariance, their slope on the leader, and its own spread."""
        rest, own = np.searchsorted(basin.index, self.index), basin.index == self.leader
        variance, column = basin.covariance[own, own].item(), basin.covariance[rest][:, own][:, 0]
        covariance = basin.covariance[np.ix_(rest, rest)] - np.outer(column, column) / variance
        return covariance, column / variance, variance**0.5


def trace(basins: Sequence[Basin], leader: int, sampled: np.ndarray) -> Steps[Ridge | None]:
    """From the first optimum, and each other that it misses. None if it is only a point."""
    view, paths = _Slice(basins[0], leader, sampled[sampled != leader]), list[list[_Knot]]()
    for basin in basins:
        covariance = view.given_leader(basin)[0]
        first = yield from view.settle(basin.x[leader], basin.inside[view.index], covariance)
        known = min((_height_on(path, first.value) for path in paths), default=np.inf)
        if first.height < known - 2:
            below = yield from _follow(view, basin, first, -1)
            above = yield from _follow(view, basin, first, 1)
            paths.append([*below[::-1], first, *above])
    lowest = {
        knot.value: knot
        for path in paths
        for knot in path
        if all(knot.height <= _height_on(other, knot.value) for other in paths if other is not path)
    }
    knots = [lowest[value] for value in sorted(lowest)]
    return (yield from _with_partners(view, knots)) if len(knots) > 1 else None


def _height_on(path: list[_Knot], value: float) -> float:
    values, heights = [knot.value for knot in path], [knot.height for knot in path]
    return float(np.interp(value, values, heights, left=np.inf, right=np.inf))


def _follow(view: _Slice, basin: Basin, first: _Knot, side: int) -> Steps[list[_Knot]]:
    """Steps are shorter where the ridge bends or climbs."""
    table, knots = basin.problem.parameters, [first]
    inverse, slope, step = view.given_leader(basin)
    lower, upper = table.lower[view.leader], table.upper[view.leader]
    for _ in range(2 * _MOST_KNOTS):
        last, step = knots[-1], min(step, (upper - lower) / 6)
        value = float(np.clip(last.value + side * step, lower, upper))
        climbed = last.height - min(knot.height for knot in knots)
        if value == last.value or climbed > _HIGHEST or len(knots) > _MOST_KNOTS:
            break
        step = abs(value - last.value)
        guess = view.towards(last.others, slope * (value - last.value))
        guessed = (yield from view.height(value, guess))[0] - view.barrier(guess)
        if guessed < last.height + 10 * _STEEPEST:
            knot = yield from view.settle(value, guess, inverse)
            missed = max(guessed - knot.height, 1e-3)
            if knot.height < last.height + _STEEPEST + climbed and missed < 3 * _MISS:
                slope = (knot.others - last.others) / (value - last.value)
                step *= np.clip((_MISS / missed) ** 0.25, 0.7, 1.6)
                knots.append(knot)
                continue
        step /= 2.5
    return knots[1:]


def _with_partners(view: _Slice, knots: list[_Knot]) -> Steps[Ridge]:
    """Pulling a partner each way shows its spread, and what follows it."""
    values, heights, centres = (np.array(column) for column in zip(*knots, strict=True))
    inverse = view.given_leader(view.basin)[0]
    weights = np.exp((heights.min() - heights) / 2) * np.gradient(values)
    weights /= weights.sum()
    partners = yield from _partners(view, knots, weights, inverse)
    spreads, middle = np.zeros((*centres.shape, len(partners))), int(weights.argmax())
    for rank, partner in enumerate(partners):
        for side in (range(middle, len(knots)), range(middle - 1, -1, -1)):
            own = inverse.copy()
            column = own[partner] / np.sqrt(own[partner, partner])
            for k in side:
                here, pull = knots[k].others, np.zeros(len(column))
                pull[partner], ends = _TILT / column[partner], []
                for sign in (1, -1):
                    start = view.towards(here, sign * _TILT * column)
                    ends.append((yield from view.settle(values[k], start, own, sign * pull)).others)
                change = (ends[0] - ends[1]) / (2 * pull[partner])
                if change[partner] > 0:
                    column = change / np.sqrt(change[partner])
                spreads[k, :, rank] = column
        heights -= np.log(spreads[:, partner, rank])
        inverse = _holding(inverse, partner)
    return Ridge(
        view.leader, view.index, np.array(partners, int), values, heights, centres, spreads
    )


def _partners(
    view: _Slice, knots: list[_Knot], weights: np.ndarray, covariance: np.ndarray
) -> Steps[list[int]]:
    """Those whose best value changes most, when the same small offset is made at two knots."""
    rng, sd, changes = np.random.default_rng(0), np.sqrt(np.diag(covariance)), []
    spreads, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    root = sd[:, None] * axes * np.sqrt(np.abs(spreads))
    for _ in range(_PROBES):
        offset, responses = 1e-3 * root @ rng.normal(size=len(sd)), []
        for k in rng.choice(len(knots), 2, replace=False, p=weights):
            value, _, here = knots[k]
            there = view.towards(here, offset)
            responses.append(
                (yield from view.height(value, there))[1] - (yield from view.height(value, here))[1]
            )
        changes.append(responses[0] - responses[1])
    sizes = np.linalg.norm(np.array(changes) @ root, axis=1, keepdims=True)
    steps = np.array(changes) / np.sqrt(sizes + 1e-300) @ covariance  # no one probe may decide
    return np.argsort(-np.abs(steps).mean(0) / sd)[:_PARTNERS].tolist()


def _holding(covariance: np.ndarray, held: int) -> np.ndarray:
    given = covariance - np.outer(covariance[held], covariance[held] / covariance[held, held])
    given[held], given[:, held] = 0.0, 0.0
    return given
