"""Coordinates in which the posterior is near a standard normal and has no bounds.

Whitening by the Hessian is the dense metric. A logit for each bound would bend stiff linear
constraints, such as zero sums, and force short steps. So each parameter is straight except
near a bound, and they are placed in blocks, those nearest a bound first. Later blocks follow
the values that earlier ones really took, which keeps the constraints straight. The map is
triangular, so its Jacobian is a product and the target is unchanged. Logarithms of amounts,
such as recruitments, come before all the blocks: see `amounts`.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from crabjax.inference.execution.batch import Runner
from crabjax.inference.execution.points import GRADIENT, at_points, on_device
from crabjax.inference.optimise.bfgs import positive_root
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.result import Solution
from crabjax.inference.sampling.amounts import MOST_BENT, Amounts, within_bounds

_FAR = 1e100  # stands for an infinite bound, whose gradient would be NaN
_MOST_AMOUNTS = 64
_STRAIGHT = 0.1  # with a smaller relative sd, a logarithm is as good as straight


class Block(NamedTuple):
    """Offsets and bounds are from the fit."""

    regression: Any  # on the amounts' bends, and then on the offsets of everything earlier
    factor: Any  # of the covariance, given everything earlier
    lower: Any
    upper: Any
    softness: Any  # the length over which a bound is felt


class Whitening(NamedTuple):
    x: Any  # every parameter; those that are not sampled stay here
    index: Any  # of the sampled parameters, in the order in which they are placed
    blocks: tuple[Block, ...]
    amounts: Amounts | None = None
    rate: Any = None  # one over the estimate, for a parameter that moves by ratios; else zero

    def place(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """The values of `x[index]`, and the log Jacobian up to a constant."""
        offsets, bends, log_jacobian = xp.zeros(0), xp.zeros(0), xp.zeros(())
        if self.amounts is not None:
            offsets, bends, log_jacobian = self.amounts.place(z[: len(self.amounts.sd)])
        for block in self.blocks:
            own = z[len(offsets) : len(offsets) + len(block.factor)]
            u = block.regression @ xp.concatenate([bends, offsets]) + block.factor @ own
            placed, log_slopes = within_bounds(u, block.lower, block.upper, block.softness, xp)
            offsets = xp.concatenate([offsets, placed])
            log_jacobian += log_slopes.sum()
        centre = self.x[self.index[: len(offsets)]]
        if self.rate is None:
            return centre + offsets, log_jacobian
        rate = self.rate[: len(offsets)]
        log_ratios = rate * offsets
        values = xp.where(rate > 0, centre * xp.exp(log_ratios), centre + offsets)
        return values, log_jacobian + log_ratios.sum()


def within(box: Box, hessian: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """The Hessian of a Gaussian that is no wider than the bounds let the posterior be."""
    # Against a bound the density falls off at the rate of the gradient, whatever the curvature.
    own = np.diag(hessian)
    pressed = np.where(pressure != 0, np.abs(own) - own + pressure**2, 0)
    return hessian + np.diag(pressed + 12 / (box.upper - box.lower) ** 2)


def whiten(solution: Solution, leading: tuple[np.ndarray, ...] = ()) -> Whitening:
    """Flat directions are sampled between their bounds, and held if they have none.

    Each set of `leading` parameters is a block of its own, before the other blocks. The caller
    then shapes those itself, and their parameters stay on the stored scale.
    """
    assert solution.curvature is not None
    table, index = solution.problem.parameters, solution.index
    box = table.box(solution.x, index)
    span, hessian = box.upper - box.lower, within(box, solution.hessian, solution.pressure)
    sampled = ~(solution.curvature.held & np.isinf(span))
    root = positive_root(hessian[np.ix_(sampled, sampled)])[0]  # it may not be, across a bound
    covariance = root @ root.T
    index, sd = index[sampled], np.sqrt(np.diag(covariance))
    centre, lower, upper = solution.x[index], table.lower[index], table.upper[index]
    # Vague positive parameters trade off in products, as a curve's slope and midpoint do.
    ordinary = ~np.isin(index, np.concatenate([[], *leading]))
    informed = ordinary & (sd < 0.75 * (upper - lower) / 12**0.5)
    by_ratio = (lower >= 0) & informed & (sd > _STRAIGHT * centre) & (2 * sd < centre)
    with np.errstate(divide="ignore", invalid="ignore"):
        rate = np.where(by_ratio, 1 / centre, 0)
        ends = np.where(by_ratio, np.log([lower, upper] * rate) / rate, [lower, upper] - centre)
    lower, upper = np.clip(ends, -_FAR, _FAR)
    room = np.minimum(-lower, upper) / sd
    bent, shares = _data_shares(solution, index, covariance, (room > 1) & ordinary)
    for place, group in enumerate(leading):
        room[np.isin(index, group)] = place - len(leading)
    others = np.setdiff1d(np.arange(len(index)), bent)
    order = np.concatenate([bent, others[np.argsort(room[others], kind="stable")]])
    lower, upper, shares, k = lower[order], upper[order], shares[order], len(bent)
    factor = np.linalg.cholesky(covariance[np.ix_(order, order)])
    inverse = scipy.linalg.solve_triangular(factor, np.eye(len(order)), lower=True)

    # What is whitened is offsets + shares @ bends, less any effect of a later bend.
    sd = np.diag(factor)[:k]
    of_offsets, of_bends = sd[:, None] * inverse[:k, :k], sd[:, None] * (inverse[:k] @ shares)
    own_bend = np.clip(np.diag(of_bends), 0, MOST_BENT)
    regressions = -np.tril(of_offsets, -1), -np.tril(of_bends, -1)
    amounts = Amounts(*regressions, own_bend, sd, lower[:k], upper[:k]) if k else None

    blocks = []
    led = np.cumsum([k, *(np.isin(index, group).sum() for group in leading)])
    parts = np.array([1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])
    edges = np.union1d(led, led[-1] + np.ceil((len(order) - led[-1]) * parts))
    for first, last in pairwise(edges.astype(int)):
        own, rows = factor[first:last, first:last], inverse[first:last]
        regression = -own @ np.hstack([rows @ shares, rows[:, :first]])
        softness = np.linalg.norm(own, axis=1) / 2
        blocks.append(Block(regression, own, lower[first:last], upper[first:last], softness))
    return Whitening(solution.x, index[order], tuple(blocks), amounts, rate[order])


def _data_shares(
    solution: Solution, index: np.ndarray, covariance: np.ndarray, eligible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The amounts worth bending, widest first, and how each bend moves every parameter.

    That is the covariance times the data's part of the Hessian: the identity, were there no priors.
    """
    problem, sd = solution.problem, np.sqrt(np.diag(covariance))
    amounts = np.isin(index, problem.hints.log_amounts)
    (bent,) = np.nonzero(amounts & (sd > _STRAIGHT) & eligible)
    if not len(bent):
        return bent, np.zeros((len(index), 0))
    weights = problem.data["term_weights"] * problem.hints.is_prior
    data = on_device({**problem.data, "term_weights": weights})
    points, step = np.tile(solution.x, (1 + len(bent), 1)), 1e-6 * sd[bent]
    points[1 + np.arange(len(bent)), index[bent]] += step
    gradients = Runner().run([partial(at_points, GRADIENT, problem, points, data)])[0][1][:, index]
    priors = (gradients[1:] - gradients[0]).T / step
    shares = np.eye(len(index))[:, bent] - covariance @ priors
    size = sd[bent] * np.clip(shares[bent, np.arange(len(bent))], 0, 1)
    chosen = np.argsort(-size)[: min(_MOST_AMOUNTS, (size > _STRAIGHT).sum())]
    chosen = chosen[np.argsort(-sd[bent[chosen]])]
    return bent[chosen], shares[:, chosen]
