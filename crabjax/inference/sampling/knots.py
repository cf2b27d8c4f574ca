"""Which parameters are knotted together, so that they leap as one, and how often they try."""

from dataclasses import dataclass, field
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Bool, Float

from crabjax.inference.execution.batch import Runner, Steps
from crabjax.inference.result import Solution
from crabjax.inference.sampling.chain import Target
from crabjax.inference.sampling.leaders import LAG, attempts_for, lasting_share
from crabjax.inference.sampling.leaps import Leap, inverse_at, seeds_among

_MOST_KNOTTED = 8
_FEWEST_DRAWS = 100  # in each chain
# Shares of a parameter's variance that outlast a few draws: to start a knot, and to join one.
_STUCK, _LASTING = 0.6, 0.3
_TIED, _BENT = 0.6, 0.25  # a correlation, and the share of a residual that squares explain
_EXPLAINED = 0.05  # a share of the variance that is too little to matter
_PINNED = 0.5  # a parameter's spread given all the others, as a share of its own
_TRIALS, _FEWEST_ACCEPTED = 200, 16
_FIRST_ATTEMPTS, _MOST_ATTEMPTS = 6, 12
_STILL_STUCK = 0.45


@dataclass
class Knot:
    """Parameters are known by their places in z."""

    target: Target
    fit: Solution
    eligible: Bool[np.ndarray, " sampled"]
    runner: Runner
    members: list[int] = field(default_factory=list)
    leap: tuple[Leap, int] | None = None  # with its attempts in each iteration
    stuck: bool = False  # whether a chain lately stayed where the leap served it poorly
    _seen: list[np.ndarray] = field(default_factory=list)

    def learn(self, latest: Float[np.ndarray, "chain draw sampled"]) -> None:
        """From these draws and all before. If the first give no leap, no later ones are tried."""
        if self._seen and not self.leap:
            return
        self._seen.append(latest)
        if self.stuck or len(self._seen).bit_count() == 1:  # ever more seldom, so that it settles
            self._renew(np.concatenate(self._seen, axis=1), latest)

    def _renew(self, values: np.ndarray, latest: np.ndarray) -> None:
        index, sd = self.target.coordinates.index, values.std((0, 1))
        stiffness = np.diag(self.fit.hessian)[np.searchsorted(self.fit.index, index)]
        hinted = np.isin(index, self.target.problem.hints.pinned)
        pinned = hinted & (stiffness * (_PINNED * sd) ** 2 > 1)
        pinned[self.members] = False
        if values.shape[1] < _FEWEST_DRAWS or not self._gather(latest, pinned):
            return
        points = self.fit.moved(index, values)
        block = self._block(points[:, index], self.eligible & ~pinned)
        blocks = [index[one] for one in (block, [i for i in self.members if i not in block]) if one]
        seeds = seeds_among(points, blocks[0])
        trials = points[np.linspace(0, len(points) - 1, _TRIALS).astype(int)]
        tasks = [
            partial(inverse_at, x, index[pinned], sd[pinned], self.target.slopes) for x in seeds
        ]
        places = (blocks, index[~pinned], index[pinned])
        leap = Leap.learnt(points, *places, seeds, np.array(self.runner.run(tasks)))
        accepted = self.runner.run(
            [partial(_accepted, self.target, leap, half) for half in (trials[::2], trials[1::2])]
        )
        if sum(accepted) >= _FEWEST_ACCEPTED:
            self.leap = (leap, self.leap[1] if self.leap else _FIRST_ATTEMPTS)

    def _gather(self, values: np.ndarray, pinned: np.ndarray) -> bool:
        """Add those that still drift once the members' straight-line effect is taken out.

        The first must drag a pinned parameter along. Other drift is cheaper to leave to ridges.
        """
        scores = _standardised(values.reshape(-1, len(pinned)))
        drags = (np.abs(scores.T @ scores[:, pinned]) > _TIED * len(scores)).any(1)
        while len(self.members) < _MOST_KNOTTED:
            left = _left(scores, scores[:, self.members]).reshape(values.shape)
            lasting = (left[:, LAG:] * left[:, :-LAG]).mean((0, 1))
            lasting *= (self.eligible & ~pinned) / (left.var((0, 1)) + _EXPLAINED)
            if not self.members and (lasting := lasting * drags).max() < _STUCK:
                break
            if lasting.max() < _LASTING:
                break
            self.members.append(int(lasting.argmax()))
        return bool(self.members)

    def _block(self, values: np.ndarray, eligible: np.ndarray) -> list[int]:
        """The members that are tied to another, and whatever bends round those.

        One that drifts alone would only lower their chance of being accepted, so it leaps apart.
        """
        scores = _standardised(values)
        ties = np.abs(scores[:, self.members].T @ scores[:, self.members]) > _TIED * len(scores)
        block = [i for i, own in zip(self.members, ties, strict=True) if own.sum() > 1]
        block = block or self.members[:1]
        terms = [np.ones(len(scores)), *scores.T[block]]
        curved = [a * b for a, b in combinations_with_replacement(terms, 2)]
        straight, bent = (_left(scores, np.transpose(one)).var(0) for one in (terms, curved))
        bends = (straight - bent) / (straight + _EXPLAINED / 5) * eligible
        return block + [
            int(i) for i in np.argsort(-bends)[: _MOST_KNOTTED - len(block)] if bends[i] > _BENT
        ]

    def share_attempts(self, values: Float[np.ndarray, "chain draw sampled"]) -> None:
        self.stuck = False
        if self.leap and values.shape[1] > LAG:
            leaping = np.isin(self.target.coordinates.index, self.leap[0].block)
            slowest = lasting_share(values[..., leaping]).max()
            self.leap = (self.leap[0], attempts_for(slowest, self.leap[1], _MOST_ATTEMPTS))
            self.stuck = slowest > _STILL_STUCK


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(0)) / (values.std(0) + 1e-300)


def _left(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return values - terms @ np.linalg.lstsq(terms, values)[0]


def _accepted(target: Target, leap: Leap, points: np.ndarray) -> Steps[int]:
    count, knot, rng = 0, leap.groups[0], np.random.default_rng(0)
    for x in points:
        proposed = knot.cloud.anywhere(x[knot.block], 1, rng)
        count += (yield from leap.choose(x, knot, proposed, target.slopes, rng)) is not x
    return count
