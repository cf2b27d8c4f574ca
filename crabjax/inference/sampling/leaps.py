"""Metropolis leaps, in which several slow parameters take new values at once.

A ridge serves one parameter. Where several bend round one another, their new values are drawn
together from a smoothed copy of the draws so far, or take a step of its local shape. The others
follow by regression. But some, such as a year's F, are pinned too tightly by their own data for
that. Each of those keeps its offset from where Newton's method puts it. That place depends only on
the parameters that are not pinned, so a leap keeps volume, and no poor fit changes the target.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from crabjax.inference.execution.batch import Steps
from crabjax.inference.optimise.bfgs import positive_root

_CLUMPS, _OUTLYING = 36, 10  # of the smoothed copy
_NEIGHBOURS = 0.07  # the share of the draws that shapes each
_WIDE = 12  # one clump in so many has three times that share, which covers gaps and tails
_TAILS = 6.0  # a clump's degrees of freedom
_STEP = 0.5  # of a clump's spread, to an unseen centre and again from it
_NEWTON_STEPS = 4
EVALUATIONS = 2 * _NEWTON_STEPS  # about, for each proposal from anywhere

Points = Float[np.ndarray, "row parameter"]
Proposals = tuple[Float[np.ndarray, "row k"], Float[np.ndarray, " row"]]
Slopes = Callable[[Points], Steps[tuple[np.ndarray, Points]]]
"""The objective and its gradient at each row. The first is infinite outside the bounds."""


@dataclass(frozen=True, eq=False)
class Cloud:
    """An equal mixture of t distributions."""

    centres: Float[np.ndarray, "clump k"]
    roots: Float[np.ndarray, "clump k k"]
    inverses: Float[np.ndarray, "clump k k"]

    @classmethod
    def through(cls, values: Float[np.ndarray, "draw k"], seeds: np.ndarray) -> "Cloud":
        sd, count = values.std(0), max(int(_NEIGHBOURS * len(values)), 4 * values.shape[1])
        centres, roots = [], []
        for rank, seed in enumerate(seeds):
            near = values[np.argsort(np.linalg.norm((values - seed) / sd, axis=1))]
            near = near[: count if rank % _WIDE else 3 * count]
            centres.append((seed + near.mean(0)) / 2)
            spread = (near - centres[-1]).T @ (near - centres[-1]) / len(near)
            roots.append(np.linalg.cholesky(spread + np.diag(1e-6 * sd**2)))
        return cls(np.array(centres), np.array(roots), np.linalg.inv(roots))

    def near(self, value: np.ndarray, count: int, rng: np.random.Generator) -> Proposals:
        """The value and so many steps from it, and what each adds to its log weight.

        They are all spread alike round one unseen centre, in one clump's shape.
        """
        clump = (self.log_densities(value[None])[0] + rng.gumbel(size=len(self.centres))).argmax()
        steps = _STEP * rng.normal(size=(1 + count, len(value))) @ self.roots[clump].T
        values = np.vstack([value, value + steps[0] + steps[1:]])
        densities = self.log_densities(values)
        return values, densities[:, clump] - np.logaddexp.reduce(densities, axis=1)

    def anywhere(self, value: np.ndarray, count: int, rng: np.random.Generator) -> Proposals:
        """The same, for draws that take no notice of the value."""
        clumps, k = rng.integers(len(self.centres), size=count), self.centres.shape[1]
        steps = rng.normal(size=(count, k)) * np.sqrt(_TAILS / rng.chisquare(_TAILS, (count, 1)))
        drawn = self.centres[clumps] + np.einsum("rij,rj->ri", self.roots[clumps], steps)
        values = np.vstack([value, drawn])
        return values, -np.logaddexp.reduce(self.log_densities(values), axis=1)

    def log_densities(self, values: np.ndarray) -> Float[np.ndarray, "row clump"]:
        """Up to a constant that they share."""
        standard = np.einsum("cij,rcj->rci", self.inverses, values[:, None] - self.centres)
        scales = np.log(np.diagonal(self.inverses, axis1=1, axis2=2)).sum(1)
        return scales - (_TAILS + values.shape[1]) / 2 * np.log1p((standard**2).sum(2) / _TAILS)


class Group(NamedTuple):
    """Parameters that leap together."""

    block: Int[np.ndarray, " k"]  # positions in the problem's table
    cloud: Cloud
    slopes: Float[np.ndarray, "k loose"]


@dataclass(frozen=True, eq=False)
class Leap:
    """The first group is the knot. Any other holds parameters that drift on their own."""

    groups: tuple[Group, ...]
    loose: Int[np.ndarray, " loose"]  # all that are not pinned, the groups too
    pinned: Int[np.ndarray, " pinned"]
    seeds: Float[np.ndarray, "clump parameter"]
    guess: Float[np.ndarray, "loose pinned"]  # slopes, from which Newton's method starts
    inverses: Float[np.ndarray, "clump pinned pinned"]  # of their Hessian

    @classmethod
    def learnt(
        cls,
        points: Points,
        blocks: Sequence[np.ndarray],
        loose: np.ndarray,
        pinned: np.ndarray,
        seeds: Points,
        inverses: np.ndarray,
    ) -> "Leap":
        """Each clump lies round one of the `seeds`, at which `inverse_at` gave its matrix."""
        offsets, sd = points - points.mean(0), points.std(0) + 1e-300
        slopes = np.linalg.lstsq(offsets[:, np.concatenate(blocks)], offsets[:, loose])[0]
        each = zip(blocks, np.split(slopes, np.cumsum([len(one) for one in blocks])), strict=False)
        groups = [Group(i, Cloud.through(points[:, i], seeds[:, i]), own) for i, own in each]
        scores = (offsets / sd)[:, loose]
        squares = scores.T @ scores + 1e-4 * len(points) * np.eye(len(loose))
        guess = np.linalg.solve(squares, scores.T @ offsets[:, pinned]) / sd[loose, None]
        return cls(tuple(groups), loose, pinned, seeds, guess, inverses)

    @property
    def block(self) -> np.ndarray:
        return np.concatenate([group.block for group in self.groups])

    def attempt(
        self, x: np.ndarray, count: int, slopes: Slopes, rng: np.random.Generator
    ) -> Steps[np.ndarray]:
        """The knot gets so many proposals from anywhere. It may give x itself."""
        (knot, *others), few = self.groups, 1 + count // 8
        moves = [(knot, knot.cloud.anywhere, count), (knot, knot.cloud.near, few)]
        for group, propose, n in (*moves, *((one, one.cloud.anywhere, few) for one in others)):
            x = yield from self.choose(x, group, propose(x[group.block], n, rng), slopes, rng)
        return x

    def choose(
        self,
        x: np.ndarray,
        group: Group,
        among: Proposals,
        slopes: Slopes,
        rng: np.random.Generator,
    ) -> Steps[np.ndarray]:
        """One of a group's values, by its importance weight. The first is that of x."""
        (values, log_weights), rows = among, np.tile(x, (len(among[0]), 1))
        rows[:, self.loose] += (values - x[group.block]) @ group.slopes
        rows[:, group.block] = values
        settled = yield from self._settled(rows, slopes)
        rows[:, self.pinned] += settled - settled[0]
        chosen = (log_weights - (yield from slopes(rows))[0] + rng.gumbel(size=len(rows))).argmax()
        return rows[chosen] if chosen else x

    def _settled(self, rows: Points, slopes: Slopes) -> Steps[np.ndarray]:
        """Anderson's acceleration makes up for a Hessian that is of another place."""
        rows, ends, steps = rows.copy(), list[np.ndarray](), list[np.ndarray]()
        clumps = self.groups[0].cloud.log_densities(rows[:, self.groups[0].block]).argmax(1)
        seeds = self.seeds[clumps]
        place = seeds[:, self.pinned] + (rows - seeds)[:, self.loose] @ self.guess
        for _ in range(_NEWTON_STEPS if len(self.pinned) else 0):
            rows[:, self.pinned] = place
            gradients = np.nan_to_num((yield from slopes(rows))[1][:, self.pinned]).clip(-1e9, 1e9)
            each = zip(clumps, gradients, strict=True)
            steps.append(np.clip([-self.inverses[clump] @ own for clump, own in each], -1, 1))
            ends.append(place + steps[-1])
            changes, moves = (np.diff(one, axis=0).transpose(1, 2, 0) for one in (steps, ends))
            place = ends[-1] - (moves @ (np.linalg.pinv(changes) @ steps[-1][..., None]))[..., 0]
        return place


def seeds_among(points: Points, block: np.ndarray) -> Points:
    """Most follow the draws. The rest lie furthest from those, so that rare places have clumps."""
    scores = points[:, block] / points[:, block].std(0)
    chosen = np.linspace(0, len(points) - 1, _CLUMPS - _OUTLYING).astype(int).tolist()
    gaps = np.linalg.norm(scores[:, None] - scores[chosen], axis=2).min(1)
    for _ in range(_OUTLYING):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(scores - scores[chosen[-1]], axis=1))
    return points[chosen]


def inverse_at(
    x: np.ndarray, pinned: np.ndarray, sd: np.ndarray, slopes: Slopes
) -> Steps[np.ndarray]:
    """Of the pinned parameters' Hessian, by differences. No direction is wider than their `sd`."""
    if not len(pinned):
        return np.zeros((0, 0))
    rows = np.tile(x, (1 + len(pinned), 1))
    rows[1 + np.arange(len(pinned)), pinned] += 1e-6 * sd
    gradients = (yield from slopes(rows))[1][:, pinned]
    hessian = np.nan_to_num(gradients[1:] - gradients[0]) / (1e-6 * sd[:, None])
    root = positive_root((hessian + hessian.T) / 2 + np.diag(sd**-2))[0]
    return root @ root.T
