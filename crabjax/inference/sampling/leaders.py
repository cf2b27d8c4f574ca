"""Which parameters lead moves of their own, and how often.

A leader is a parameter that separates two optima, that drifts, or that meets a wall. NUTS would
diverge at a wall, so it holds such a leader still, and leaves it to the moves along its ridge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from crabjax.inference.execution.batch import Runner
from crabjax.inference.execution.points import TERMS, at_points
from crabjax.inference.optima.basin import Basin
from crabjax.inference.sampling.chain import Target
from crabjax.inference.sampling.nuts import MOST_HELD, Square
from crabjax.inference.sampling.ridges import Ridge
from crabjax.inference.sampling.tracing import trace

MOST_RIDGES, _MOST_NEW = 24, 6
_PROBE = 3.0  # standard deviations
# Rises in the objective there, where a Gaussian's is 4.5. A mere wall counts if draws diverge.
WALL, CLIFF = 60.0, 2e4
_SNAG, _MOST_SNAGS = 200.0, 4  # a rise within 1 standard deviation; the draws that are examined
_ABRUPT = 30.0  # as in `Ridge.abruptness`
_AS_ONE = 0.99  # a correlation
LAG, _LASTING = 4, 0.35  # a parameter drifts if so much of its variance outlasts so many draws
_FIRST_ATTEMPTS, _MOST_ATTEMPTS = 2, 8  # on a ridge, after each iteration of NUTS


@dataclass
class Leaders:
    """Parameters are known by their places in z."""

    target: Target
    basins: list[Basin]  # the first is the one that the coordinates were made for
    runner: Runner
    ridges: dict[int, Ridge] = field(default_factory=dict)
    held: list[int] = field(default_factory=list)
    attempts: dict[int, int] = field(default_factory=dict)
    _traced: dict[int, Ridge | None] = field(default_factory=dict)

    @cached_property
    def eligible(self) -> Bool[np.ndarray, " sampled"]:
        """Refitting with an SD free would send it to zero, and an exact Laplace fit hides them."""
        problem = self.target.problem
        named = problem.integration != "exact"
        return named & ~np.isin(self.target.coordinates.index, problem.random.variances)

    @cached_property
    def _slopes(self) -> Square:
        """Of each parameter in z, at the fit."""
        index = self.target.coordinates.index
        steps = self.target.points(np.vstack([np.zeros(len(index)), 1e-4 * np.eye(len(index))]))
        return (steps[1:] - steps[0])[:, index].T

    def _ridges_of(self, wanted: Sequence[int]) -> dict[int, Ridge]:
        index, best = self.target.coordinates.index, self.basins[0]
        new = [one for one in dict.fromkeys(wanted) if one not in self._traced]

        def optima(leader: int) -> list[Basin]:
            sd = best.sd[best.index == leader]
            return [best, *(one for one in self.basins if abs(one.x - best.x)[leader] > sd)]

        moved = np.sort(index[self.eligible])
        found = self.runner.run([partial(trace, optima(index[i]), index[i], moved) for i in new])
        self._traced |= zip(new, found, strict=True)
        usable = [(i, ridge) for i in wanted if (ridge := self._traced[i])]
        return dict(usable[: MOST_RIDGES - len(self.ridges)])

    def join_optima(self, switches: Sequence[int]) -> None:
        best, index = self.basins[0], self.target.coordinates.index
        apart = [i for one in self.basins[1:] for i in best.separating(one.x, 1, one.sd)]
        wanted = np.isin(index, [*best.index[apart], *switches[: MOST_RIDGES // 3]])
        self.ridges |= self._ridges_of(np.flatnonzero(wanted & self.eligible).tolist())

    def find_walls(self, metric: Square, least: float) -> bool:
        """Hold any parameter whose ridge from the fit ends abruptly. True if there was one."""
        traced = self._ridges_of(self._steep(metric, np.zeros(len(metric)), _PROBE, least))
        return self._hold({i: ridge for i, ridge in traced.items() if ridge.abruptness > _ABRUPT})

    def find_snags(self, metric: Square, values: Float[np.ndarray, "draw sampled"]) -> bool:
        """The same for any that meets a cliff just beside one of these draws, which diverged."""
        before, x = len(self.held), np.array(self.target.coordinates.x)
        for own in values[:: max(len(values) // _MOST_SNAGS, 1)]:
            x[self.target.coordinates.index] = own
            self._hold(self._ridges_of(self._steep(metric, self.target.locate(x), 1.0, _SNAG)[:1]))
        return len(self.held) > before

    def _steep(self, metric: Square, z: np.ndarray, distance: float, least: float) -> list[int]:
        """Push each parameter out both ways, as NUTS could. These raise the objective most."""
        target, most, held = self.target, self._most_held - len(self.held), self.held_in(metric)
        if most <= 0:
            return []
        directions = self._slopes @ metric
        directions -= directions @ held @ held.T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        probes = z + distance * np.vstack([0 * z, directions, -directions]) @ metric
        task = partial(at_points, TERMS, target.problem, target.points(probes), target.data)
        values = np.nan_to_num(Runner().run([task])[0].sum(1), nan=1e300, posinf=1e300)
        rises, found = (values[1:] - values[0]).reshape(2, -1).max(0) * self.eligible, list[int]()
        rises[self.held] = 0
        while len(found) < most and rises.max() > least:
            found.append(int(rises.argmax()))
            # A direction that lies along those before it meets the same walls.
            rises *= np.linalg.norm(directions @ np.linalg.qr(directions[found].T)[0], axis=1) < 0.5
        return found

    def find_ties(self, values: Float[np.ndarray, "chain draw sampled"]) -> bool:
        """Hold any that move as one until some meet a bound, as a mean and deviations can."""
        flat, table = values.reshape(-1, values.shape[-1]), self.target.problem.parameters
        index, sd = self.target.coordinates.index, flat.std(0) + 1e-300
        gaps = np.minimum(flat - table.lower[index], table.upper[index] - flat).min(0)
        scores = (flat - flat.mean(0)) / sd
        twins = np.abs(scores.T @ scores) > _AS_ONE * len(flat)
        tied = ((twins & (gaps < sd)).sum(1) > 1) & self.eligible & ~twins[self.held].any(0)
        leading = [int(i) for i in np.flatnonzero(tied) if not (twins[i] & tied)[:i].any()]
        return self._hold(self._ridges_of(leading[: self._most_held - len(self.held)]))

    @property
    def _most_held(self) -> int:
        return min(int(self.eligible.sum()) // 8, MOST_HELD)

    def _hold(self, ridges: dict[int, Ridge]) -> bool:
        self.ridges |= ridges
        self.held += list(ridges)
        return bool(ridges)

    def find_drift(self, values: Float[np.ndarray, "chain draw sampled"]) -> None:
        """The slowest parameters, once the drift that follows each earlier one is taken out."""
        scores = _scores(values)
        known, new, lag = list(self.ridges), list[int](), max(LAG, values.shape[1] // 100)
        while len(new) < _MOST_NEW:
            terms = np.hstack([scores[:, known + new] ** power for power in (1, 2, 3)])
            terms = np.hstack([np.ones((len(scores), 1)), terms])
            left = (scores - terms @ np.linalg.lstsq(terms, scores)[0]).reshape(values.shape)
            lasting = (left[:, lag:] * left[:, :-lag]).mean((0, 1)) * self.eligible
            if lasting.max() < _LASTING * (LAG / lag) ** 0.5:
                break
            new.append(int(lasting.argmax()))
        self.ridges |= self._ridges_of(new)

    def held_in(self, metric: Square) -> np.ndarray:
        """Orthonormal columns in w, padded with zeros so that the program keeps one shape."""
        columns = np.zeros((len(metric), MOST_HELD))
        if self.held:
            columns[:, : len(self.held)] = np.linalg.qr(metric @ self._slopes[self.held].T)[0]
        return columns

    @property
    def sweep(self) -> list[tuple[Ridge, int]]:
        return [(ridge, self.attempts.get(i, _FIRST_ATTEMPTS)) for i, ridge in self.ridges.items()]

    def share_attempts(self, values: Float[np.ndarray, "chain draw sampled"]) -> None:
        """More for a leader that still drifts, and fewer for one that is far from it."""
        if not self.ridges or values.shape[1] <= LAG:
            return
        lasting = lasting_share(values[..., list(self.ridges)])
        for leader, (_, count), own in zip(self.ridges, self.sweep, lasting, strict=True):
            self.attempts[leader] = attempts_for(own, count)


def lasting_share(values: Float[np.ndarray, "chain draw k"]) -> Float[np.ndarray, " k"]:
    scores = _scores(values).reshape(values.shape)
    return (scores[:, LAG:] * scores[:, :-LAG]).mean((0, 1))


def attempts_for(lasting: float, before: int, most: int = _MOST_ATTEMPTS) -> int:
    count = 2 * before if lasting > _LASTING else before // 2 if lasting < _LASTING / 2 else before
    return int(np.clip(count, 1, most))


def _scores(values: Float[np.ndarray, "chain draw k"]) -> Float[np.ndarray, "all k"]:
    """Normal scores of the ranks, over all chains."""
    flat = values.reshape(-1, values.shape[-1])
    return ndtri((flat.argsort(0, kind="stable").argsort(0) + 0.5) / len(flat))
