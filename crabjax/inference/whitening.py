"""Coordinates in which the posterior is near a standard normal and has no bounds.

Whitening by the Hessian is the dense metric. A logit for each bound would bend stiff linear
constraints, such as zero sums, and force short steps. So each parameter is straight except
near a bound, and they are placed in blocks, those nearest a bound first. Later blocks follow
the values that earlier ones really took, which keeps the constraints straight. The map is
triangular, so its Jacobian is a product and the target is unchanged.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from crabjax.inference.bounds import Box
from crabjax.inference.solution import Solution

_FAR = 1e100  # stands for an infinite bound, whose gradient would be NaN


class Block(NamedTuple):
    centre: Any
    regression: Any  # on the earlier blocks
    factor: Any  # of the covariance, given the earlier blocks
    lower: Any
    upper: Any
    softness: Any  # the length over which a bound is felt


class Whitening(NamedTuple):
    x: Any  # every parameter; those that are not sampled stay here
    index: Any  # of the sampled parameters, in the blocks' order
    blocks: tuple[Block, ...]

    def place(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """The values of `x[index]`, and the log Jacobian up to a constant."""
        values, offsets, log_jacobian = [], xp.zeros(0), 0.0
        for block in self.blocks:
            own = z[len(offsets) : len(offsets) + len(block.centre)]
            u = block.centre + block.regression @ offsets + block.factor @ own
            below, above = (block.lower - u) / block.softness, (u - block.upper) / block.softness
            lift, drop = xp.logaddexp(0, below), xp.logaddexp(0, above)
            values.append(u + block.softness * (lift - drop))
            offsets = xp.concatenate([offsets, values[-1] - block.centre])
            log_jacobian -= (lift + drop).sum()
        return xp.concatenate(values), log_jacobian


def whiten(solution: Solution, leading: tuple[np.ndarray, ...] = ()) -> Whitening:
    """Flat directions are sampled between their bounds, and held if they have none.

    Each set of `leading` parameters is a block of its own, before the others.
    """
    assert solution.curvature is not None
    table, index = solution.problem.parameters, solution.index
    box = Box.around(solution.x[index], table.lower[index], table.upper[index])
    span = box.upper - box.lower
    hessian = solution.hessian.copy()
    # Against a bound the density falls off at the rate of the gradient, whatever the curvature.
    pressed = np.flatnonzero(solution.pressure)
    own = np.abs(np.diag(hessian)[pressed]) + solution.pressure[pressed] ** 2
    hessian[pressed, pressed] = own
    hessian += np.diag(12 / span**2)  # no wider than a uniform between the bounds

    sampled = ~(solution.curvature.held & np.isinf(span))
    covariance = _inverse(hessian[np.ix_(sampled, sampled)])
    index, lower, upper = index[sampled], box.lower[sampled], box.upper[sampled]
    centre = solution.x[index]
    room = np.minimum(centre - lower, upper - centre) / np.sqrt(np.diag(covariance))
    for place, group in enumerate(leading):
        room[np.isin(index, group)] = place - len(leading)
    order = np.argsort(room, kind="stable")
    factor = np.linalg.cholesky(covariance[np.ix_(order, order)])

    blocks = []
    led = np.cumsum([0, *(np.isin(index, group).sum() for group in leading)])
    shares = np.array([1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])
    edges = np.union1d(led, led[-1] + np.ceil((len(order) - led[-1]) * shares))
    for first, last in pairwise(edges.astype(int)):
        members, own = order[first:last], factor[first:last, first:last]
        regression = scipy.linalg.solve(factor[:first, :first].T, factor[first:last, :first].T).T
        bounds = np.maximum(lower[members], -_FAR), np.minimum(upper[members], _FAR)
        softness = np.linalg.norm(own, axis=1) / 2
        blocks.append(Block(centre[members], regression, own, *bounds, softness))
    return Whitening(solution.x, index[order], tuple(blocks))


def _inverse(hessian: np.ndarray) -> np.ndarray:
    """Positive definite even if, across an active bound, the Hessian is not."""
    scale = np.sqrt(np.abs(np.diag(hessian)))
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    factor = vectors / np.sqrt(np.maximum(np.abs(values), 1e-12)) / scale[:, None]
    return factor @ factor.T
