"""Coordinates in which the posterior is near a standard normal and has no bounds.

Whitening by the Hessian is the dense metric. A logit for each bound would bend stiff linear
constraints, such as zero sums, and force short steps. So each parameter is straight except
near a bound, and they are placed in blocks, those nearest a bound first. Later blocks follow
the values that earlier ones really took, which keeps the constraints straight. The map is
triangular, so its Jacobian is a product and the target is unchanged. Logarithms of amounts,
such as recruitments, come before all the blocks: see `amounts`. The data see such an amount and
not its deviation from a mean, so the sum of the two is what is placed.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from crabjax.inference.execution.batch import Runner
from crabjax.inference.execution.points import GRADIENT, at_points, on_device
from crabjax.inference.optimise.bfgs import positive_root
from crabjax.inference.result import Solution
from crabjax.inference.sampling.amounts import MOST_BENT, Amounts, within_bounds, without_bounds

_FAR = 1e100  # stands for an infinite bound, whose gradient would be NaN
_MOST_AMOUNTS = 64
_ROOMY = 6.0  # standard deviations from a bound, which then need not be softened
_STRAIGHT = 0.1  # with a smaller relative sd, a logarithm is as good as straight


class Block(NamedTuple):
    """Offsets and bounds are from the fit."""

    regression: Any  # on the amounts' bends, and then on the offsets of everything earlier
    factor: Any  # of the covariance, given everything earlier
    lower: Any
    upper: Any
    softness: Any  # the length over which a bound is felt


class Sums(NamedTuple):
    """The deviations that are placed with their mean added. Offsets and bounds are from the fit."""

    mean: Any  # for each parameter, where its mean is placed; past the end, if it has none
    lower: Any
    upper: Any

    def means(self, offsets: Any, xp: Any) -> Any:
        mean = xp.minimum(self.mean[: len(offsets)], len(offsets))
        return xp.concatenate([offsets, xp.zeros(1)])[mean]


class Whitening(NamedTuple):
    x: Any  # every parameter; those that are not sampled stay here
    index: Any  # of the sampled parameters, in the order in which they are placed
    blocks: tuple[Block, ...]
    amounts: Amounts | None
    rate: Any  # one over the estimate, for a parameter that moves by ratios; else zero
    sums: Sums

    def place(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """The values of `x[index]`, and the log Jacobian up to a constant."""
        offsets, bends, log_jacobian = xp.zeros(0), xp.zeros(0), xp.zeros(())
        if self.amounts is not None:
            offsets, bends, log_jacobian = self.amounts.place(z[: len(self.amounts.sd)])
        for block in self.blocks:
            own = z[len(offsets) : len(offsets) + len(block.factor)]
            u = block.regression @ xp.concatenate([bends, offsets]) + block.factor @ own
            own, log_slopes = within_bounds(u, block.lower, block.upper, block.softness, xp)
            offsets = xp.concatenate([offsets, own])
            log_jacobian += log_slopes.sum()
        placed, offsets = slice(len(offsets)), offsets - self.sums.means(offsets, xp)
        inside = (self.sums.lower[placed] <= offsets) & (offsets <= self.sums.upper[placed])
        log_jacobian = xp.where(inside.all(), log_jacobian, -np.inf)
        centre, rate = self.x[self.index[placed]], self.rate[placed]
        log_ratios = rate * offsets
        values = xp.where(rate > 0, centre * xp.exp(log_ratios), centre + offsets)
        return values, log_jacobian + log_ratios.sum()

    def locate(self, values: np.ndarray) -> np.ndarray:
        """The z that `place` puts at these values."""
        centre = self.x[self.index]
        offsets, z, bends = values - centre, np.zeros(0), np.zeros(0)
        by_ratio = self.rate > 0
        offsets[by_ratio] = np.log(values[by_ratio] / centre[by_ratio]) / self.rate[by_ratio]
        offsets += self.sums.means(offsets, np)
        if self.amounts is not None:
            z, bends = self.amounts.locate(offsets[: len(self.amounts.sd)])
        for block in self.blocks:
            u = without_bounds(offsets[len(z) : len(z) + len(block.factor)], *block[2:])
            u -= block.regression @ np.append(bends, offsets[: len(z)])
            own = scipy.linalg.solve_triangular(block.factor, u, lower=True, check_finite=False)
            z = np.append(z, own)
        return z


def whiten(solution: Solution, leading: tuple[np.ndarray, ...] = ()) -> Whitening:
    """Flat directions are sampled between their bounds, and held if they have none.

    Each set of `leading` parameters is a block of its own, before the other blocks. The caller
    then shapes those itself, and their parameters stay on the stored scale.
    """
    assert solution.curvature is not None
    table, index = solution.problem.parameters, solution.index
    box = table.box(solution.x, index)
    span, hessian = box.upper - box.lower, box.confine(solution.hessian, solution.pressure)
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
    adding = _adding_means(solution, index, (room > _ROOMY) & ordinary & ~by_ratio, ~by_ratio)
    summed, limits = adding.sum(1) > 0, np.array([lower, upper])
    lower[summed], upper[summed], to_sums = -_FAR, _FAR, np.eye(len(index)) + adding
    bent, shares = _data_shares(solution, index, covariance, to_sums, (room > 1) & ordinary)
    covariance = to_sums @ covariance @ to_sums.T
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
    means = np.where(summed[order], adding[np.ix_(order, order)].argmax(1), len(order))
    sums = Sums(means, *np.where(summed, limits, [[-np.inf], [np.inf]])[:, order])
    return Whitening(solution.x, index[order], tuple(blocks), amounts, rate[order], sums)


def _adding_means(
    solution: Solution, index: np.ndarray, deviations: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """A matrix that gives each eligible deviation its mean."""
    adding = np.zeros((len(index), len(index)))
    for deviation, mean in solution.problem.hints.levels:
        adding[np.ix_(deviations & (index == deviation), means & (index == mean))] = 1
    return adding


def _data_shares(
    solution: Solution,
    index: np.ndarray,
    covariance: np.ndarray,
    to_sums: np.ndarray,
    eligible: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The amounts worth bending, widest first, and how each bend moves every parameter.

    That is the covariance times the data's part of the Hessian: the identity, were there no priors.
    """
    problem, sd = solution.problem, np.sqrt(np.diag(to_sums @ covariance @ to_sums.T))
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
    shares = np.eye(len(index))[:, bent] - to_sums @ covariance @ priors
    size = sd[bent] * np.clip(shares[bent, np.arange(len(bent))], 0, 1)
    chosen = np.argsort(-size)[: min(_MOST_AMOUNTS, (size > _STRAIGHT).sum())]
    chosen = chosen[np.argsort(-sd[bent[chosen]])]
    return bent[chosen], shares[:, chosen]
