"""Coordinates for sampling random deviations together with their SD, without a funnel.

Deviations that the data fix should be sampled as they are, and those that only their density
holds should be divided by the SD (Papaspiliopoulos, Roberts and Sköld 2007). Most lie between.
So each process is split into combinations that are independent both before and after the data.
One that keeps a share s of its prior variance at the fit has, at r times the fitted SD, its mean
and variance multiplied by 1 / (1 - s + s/r²). The map follows that, with its Jacobian.
"""

from typing import Any, NamedTuple

import numpy as np

from crabjax.inference.result import Solution
from crabjax.inference.sampling.whitening import Whitening, whiten


class Scaling(NamedTuple):
    """A row for each combination of the deviations."""

    sd: Any  # picks its log SD from what is placed before the deviations
    fitted: Any  # that log SD at the fit
    share: Any  # of its prior variance that the data leave
    mean: Any
    reading: Any  # its offset from that mean, given the second block's coordinates
    writing: Any  # the inverse

    def factor(self, earlier: Any, xp: Any = np) -> Any:
        ratio = xp.exp(2 * (self.sd @ earlier - self.fitted))
        return 1 / (1 - self.share + self.share / ratio)


class Unfunnelled(NamedTuple):
    """A Whitening whose first block holds the variances, and whose second the deviations."""

    x: Any
    index: Any
    whole: Whitening
    scaling: Scaling
    is_sd: Any  # of everything up to the second block

    def place(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """As `Whitening.place`, but with a density that is flat in each SD, not in its log."""
        whole, own = self.whole, self.scaling
        first, last = len(self.is_sd), len(self.is_sd) + len(own.share)
        earlier = whole._replace(blocks=whole.blocks[:1]).place(z[:first], xp)[0]
        factor = own.factor(earlier, xp)
        moved = (factor - 1) * own.mean + xp.sqrt(factor) * (own.reading @ z[first:last])
        z = xp.concatenate([z[:first], own.writing @ moved, z[last:]])
        values, log_jacobian = whole.place(z, xp)
        return values, log_jacobian + xp.log(factor).sum() / 2 + self.is_sd @ earlier

    def locate(self, values: np.ndarray) -> np.ndarray:
        z, own = self.whole.locate(values), self.scaling
        deviations = slice(len(self.is_sd), len(self.is_sd) + len(own.share))
        factor = own.factor(values[: len(self.is_sd)])
        moved = own.reading @ z[deviations]
        z[deviations] = own.writing @ ((moved - (factor - 1) * own.mean) / np.sqrt(factor))
        return z


Coordinates = Whitening | Unfunnelled


def coordinates(solution: Solution) -> Coordinates:
    """The plain whitening, unless some process has an estimated variance."""
    problem, x = solution.problem, solution.x
    processes = problem.random.processes
    variances = np.intersect1d(problem.random.variances, solution.index).astype(int)
    if not variances.size:
        return whiten(solution)
    members = np.concatenate([np.intersect1d(p.members, solution.index) for p in processes])
    plain = whiten(solution, leading=(variances, members))
    first, second, *rest = plain.blocks
    before = len(variances) + (0 if plain.amounts is None else len(plain.amounts.sd))
    earlier, members = np.split(plain.index[: before + len(members)], [before])
    is_sd = 1.0 * np.isin(earlier, [process.log_sd for process in processes])

    rows = []
    for process in processes:
        kept = np.isin(process.members, members)
        standardiser = process.standardiser(x)[np.ix_(kept, kept)]
        innovations = standardiser @ (process.members[kept, None] == members)
        axes, lengths, _ = np.linalg.svd(innovations @ second.factor, full_matrices=False)
        mean = axes.T @ standardiser @ (x[process.members[kept]] - process.centre(x))
        sd = np.tile(1.0 * (earlier == process.log_sd), (len(mean), 1))
        reading = axes.T @ innovations @ second.factor
        rows.append((sd, sd @ x[earlier], np.minimum(lengths**2, 1), mean, reading))
    columns = [np.concatenate(column) for column in zip(*rows, strict=True)]
    # The scaling takes the place of the deviations' straight line in each log SD.
    regression = second.regression.copy()
    regression[:, -before:] *= 1 - is_sd
    plain = plain._replace(blocks=(first, second._replace(regression=regression), *rest))
    scaling = Scaling._make([*columns, np.linalg.inv(columns[-1])])
    return Unfunnelled(plain.x, plain.index, plain, scaling, is_sd)
