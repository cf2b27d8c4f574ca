"""The Hessian by differences of the compiled gradient, and what it says about each direction."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.points import GRADIENT, at_points
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.problem import Data, Problem

Matrix = Float[np.ndarray, "free free"]

NO_EFFECT = 1e-6
"""A direction is flat if a long step along it changes the objective by less than this."""
ROUNDING = 1e-10
"""Eigenvalues of the Hessian, scaled to a unit diagonal, are not resolved below this."""


def differences(
    problem: Problem,
    data: Data,
    x: np.ndarray,
    index: np.ndarray,
    box: Box,
    gradient: np.ndarray,
    rough: Matrix | None = None,
    only: np.ndarray | None = None,
) -> Steps[Matrix]:
    """The Hessian of `x[index]`, never stepping outside the bounds.

    Forward differences are good enough to precondition with. Given such a `rough` Hessian to
    size the steps by, the differences are central, which is what standard errors need.
    If `only` some parameters are moved, the block between the others is left at zero.
    """
    moved = np.ones(len(index), bool) if only is None else only
    here, box = x[index[moved]], Box(*(field[moved] for field in box))

    def gradients_at(values: np.ndarray) -> Steps[tuple[np.ndarray, np.ndarray]]:
        """`values` has a row for each side that is wanted."""
        points = np.tile(x, (*values.shape, 1))
        points[:, np.arange(len(here)), index[moved]] = values
        found = yield from at_points(GRADIENT, problem, points.reshape(-1, len(x)), data)
        rows = found[1][:, index].reshape(*values.shape, len(index))
        # Where the model is undefined on one side, the difference is taken on the other.
        defined = np.isfinite(rows).all(axis=2)
        return np.where(defined, values, here), np.where(defined[..., None], rows, gradient)

    if rough is None:
        step = 1e-7 * np.maximum(box.reach, 1e-2 * np.abs(here))
        side = np.where(here + step > box.upper, here - step, here + step)
        (up,), (above,) = yield from gradients_at(side[None])
        down, below = here, gradient[None]
    else:
        width = 1 / np.sqrt(np.maximum(np.abs(np.diag(rough)), 1e-100))
        step = np.maximum(np.minimum(1e-5 * box.reach, 1e-4 * width), 1e-11 * np.abs(here))
        sides = np.clip([here + step, here - step], box.lower, box.upper)
        (up, down), (above, below) = yield from gradients_at(sides)
    hessian = np.zeros((len(index), len(index)))
    hessian[moved] = (above - below) / np.where(up == down, 1, up - down)[:, None]
    return (hessian + hessian.T) / np.where(np.outer(moved, moved), 2, 1)


@dataclass(frozen=True, eq=False)
class Curvature:
    """The directions around a point, sorted into those that curve up, lie flat and curve down."""

    factor: Float[np.ndarray, "free direction"]  # the covariance is factor @ factor.T
    flat: Float[np.ndarray, "free direction"]  # each a long step
    falling: Float[np.ndarray, "free direction"]  # likewise; the steepest first
    held: Bool[np.ndarray, " free"]  # one parameter for each flat direction
    uninformed: Bool[np.ndarray, " free"]  # every parameter that a flat direction moves


def analyse(hessian: Matrix, reach: np.ndarray, on_bound: np.ndarray) -> Curvature:
    """Sort the directions of the parameters that are not pressed against a bound."""
    size = len(reach)
    in_steps = hessian * np.outer(reach, reach)
    scale = np.sqrt(np.maximum(np.abs(np.diag(in_steps)), NO_EFFECT))
    scaled = in_steps / np.outer(scale, scale)

    def directions(moving: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(scaled[np.ix_(moving, moving)])
        steps = np.zeros((size, len(values)))
        steps[moving] = vectors / scale[moving, None]
        longest = np.abs(steps).max(axis=0, initial=0)
        is_flat = (np.abs(values) < ROUNDING) | (np.abs(values) < NO_EFFECT * longest**2)
        return values / longest**2, steps / longest, is_flat

    # Single parameters come first, since eigenvectors would mix them with one another.
    coupling = np.abs(in_steps / np.maximum(scale, 1))[:, ~on_bound].max(axis=1, initial=0)
    held = ~on_bound & (np.abs(np.diag(in_steps)) < NO_EFFECT) & (coupling < NO_EFFECT**0.5)
    flat = np.eye(size)[:, held]
    values, steps, is_flat = directions(~on_bound & ~held)
    while is_flat.any():
        pivots = scipy.linalg.qr(steps[:, is_flat].T, mode="r", pivoting=True)[1]
        held[pivots[: is_flat.sum()]] = True
        flat = np.hstack([flat, steps[:, is_flat]])
        values, steps, is_flat = directions(~on_bound & ~held)

    rising = values > 0
    steps = steps * reach[:, None]
    return Curvature(
        factor=steps[:, rising] / np.sqrt(values[rising]),
        flat=flat * reach[:, None],
        falling=steps[:, ~rising][:, np.argsort(values[~rising])],
        held=held,
        uninformed=np.abs(flat).max(axis=1, initial=0) > 1e-3,
    )
