"""Where a search looks next: scattered starts, and hops from the best optimum so far.

A stock's optima mostly differ in a few small blocks of parameters, each of which has two or
three settings. So a hop changes one block, and a short descent tells whether that is a gain.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.points import GRADIENT, at_points, on_device
from crabjax.inference.optima.basin import Basin
from crabjax.inference.optimise.search import estimated
from crabjax.inference.problem import Problem

FRACTION = 0.3
_BLOCKS = 12  # borrowed from each other optimum
_KICK, _FOLLOWING = 7.0, 3.0  # standard deviations


class Hop(NamedTuple):
    key: Hashable  # hops with the same key are much the same
    x: np.ndarray


def jittered(
    problem: Problem, movable: Bool[np.ndarray, " parameter"], fraction: float, seed: int, run: int
) -> Problem:
    """The problem from other start values, which depend only on the seed and the run's number.

    As in Stock Synthesis, a normal deviate with sd `fraction` is added to the probit of a
    parameter's place between its bounds. Wide or absent bounds would scatter it absurdly, so
    they are first drawn in to within four times its size, or four, of its start.
    """
    table = problem.parameters
    index = estimated(table)
    index = index[movable[index] & ~table.random[index]]
    here = np.clip(table.start, table.lower, table.upper)[index]
    room = 4 * np.maximum(np.abs(here), 1)
    lower = np.maximum(table.lower[index], here - room)
    span = np.minimum(table.upper[index], here + room) - lower
    place = ndtri(np.clip((here - lower) / span, 0.01, 0.99))
    deviates = np.random.default_rng([seed, run]).normal(size=len(index))
    start = table.start.copy()
    start[index] = lower + span * ndtr(place + fraction * deviates)
    return problem.starting_at(start)


def borrowed(best: Basin, others: Sequence[Basin | np.ndarray]) -> Iterator[Hop]:
    """The best optimum with one block of another's values."""
    for other in others:
        x, shape = (other.x, other) if isinstance(other, Basin) else (other, best)
        for leader in best.separating(x, _BLOCKS, shape.sd):
            block, start = best.index[best.block(leader) | shape.block(leader)], best.x.copy()
            start[block] = x[block]
            yield Hop(("borrow", leader, round(x[best.index[leader]] / best.sd[leader] / 3)), start)


def reset(best: Basin, initial: np.ndarray) -> Iterator[Hop]:
    """Put one parameter back, of those that went far or that ended where nothing holds them."""
    home, count = initial[best.index], len(best.index) // 10 + 4
    gone = np.abs(best.x[best.index] - home)
    far = best.leaders(gone / best.problem.parameters.box(initial, best.index).reach, count)
    loose = best.leaders(best.sd / best.box.reach * (gone > 0), count)
    for leader in (one for pair in zip(far, loose, strict=False) for one in pair):
        yield Hop(("reset", leader), _moved(best, best.x, leader, home[leader]))


def lopsidedness(best: Basin) -> Steps[Float[np.ndarray, " estimated"]]:
    """How much more gently the objective rises above each parameter than below it, from -1 to 1."""
    steps, box = best.covariance / best.sd[:, None], best.box
    points = np.tile(best.x, (2 * len(steps), 1))
    points[:, best.index] = np.clip(best.x[best.index] + np.vstack([steps, -steps]), *box[:2])
    terms = yield from at_points(GRADIENT, best.problem, points, on_device(best.problem.data))
    up, down = np.nan_to_num(terms[0].sum(1) - best.value, nan=1e6, posinf=1e6).reshape(2, -1)
    gentler = (down - up) / (np.abs(up) + np.abs(down) + 1e-9)
    room = np.where(gentler > 0, box.upper - best.x[best.index], best.x[best.index] - box.lower)
    return gentler * (room > best.sd)


def kicked(best: Basin, lopsided: np.ndarray) -> Iterator[Hop]:
    """Push one parameter over to its gentle side, where another optimum is likeliest."""
    for leader in best.leaders(np.abs(lopsided), len(best.index) // 8 + 6):
        side = np.sign(lopsided[leader])
        target = best.x[best.index[leader]] + side * _KICK * best.sd[leader]
        yield Hop(("kick", leader, side), _moved(best, best.x, leader, target))


def shaken(best: Basin, lopsided: np.ndarray, rng: np.random.Generator) -> Iterator[Hop]:
    """Several kicks together, of any size and mostly to the gentle side. They never run out."""
    weights = lopsided**2 + 1e-4
    while True:
        x = best.x
        for leader in rng.choice(len(weights), rng.integers(1, 6), p=weights / weights.sum()):
            side = np.copysign(1, lopsided[leader]) * rng.choice([1, -1], p=[0.8, 0.2])
            length = _KICK * np.exp(rng.normal(0, 0.7)) * best.sd[leader]
            x = _moved(best, x, leader, x[best.index[leader]] + side * length)
        yield Hop(("shake", rng.random()), x)


def _moved(best: Basin, x: np.ndarray, leader: int, target: float) -> np.ndarray:
    """The other parameters follow, for as far as the covariance can be believed."""
    x, box, sd = x.copy(), best.box, best.sd[leader]
    target = np.clip(target, box.lower[leader], box.upper[leader])
    change = np.clip((target - x[best.index[leader]]) / sd, -_FOLLOWING, _FOLLOWING)
    x[best.index] = np.clip(x[best.index] + change * best.covariance[leader] / sd, *box[:2])
    x[best.index[leader]] = target
    return x
