"""Short BFGS descents from a good Hessian, for a Laplace fit's inner searches and for ridges."""

from collections.abc import Callable

import numpy as np

from crabjax.inference.execution.batch import Steps
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.optimise.lbfgs import ROUNDING

Objective = Callable[[np.ndarray], Steps[tuple[float, np.ndarray]]]


def positive_root(hessian: np.ndarray) -> tuple[np.ndarray, bool]:
    """Columns R with R Rᵀ = H⁻¹, once H's eigenvalues are made positive; and whether they were."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-100))
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-12)) / scale[:, None]
    return root, bool((values > 0).all())


def descend(
    objective: Objective,
    x: np.ndarray,
    box: Box,
    inverse: np.ndarray,
    tolerance: float,
    budget: int,
) -> Steps[tuple[np.ndarray, float]]:
    """The point reached and its value. A parameter that meets a bound stays on it.

    `inverse` is that of the Hessian, with zeros for any parameter that is not to move.
    It is updated in place.
    """
    value, gradient = yield from objective(x)
    while budget > 0 and np.isfinite(value):
        step = -inverse @ gradient
        promise = -gradient @ step
        if not promise > tolerance:
            break
        wall = np.where(step > 0, box.upper, box.lower)
        room = np.divide(wall - x, step, out=np.full(len(x), np.inf), where=step != 0)
        first = int(room.argmin())
        length = min(1.0, room[first], 1 / np.max(np.abs(step) / box.reach))
        while length > 0:
            trial = np.clip(x + length * step, box.lower, box.upper)
            if length == room[first]:
                trial[first] = wall[first]
            new_value, new_gradient = yield from objective(trial)
            budget -= 1
            if new_value <= value - 1e-4 * length * promise + ROUNDING * abs(value):
                _update(inverse, trial - x, new_gradient - gradient)
                x, value, gradient = trial, new_value, new_gradient
                break
            if budget <= 0:
                return x, value
            length /= 4
        if x[first] == wall[first]:
            inverse -= np.outer(inverse[first], inverse[first] / inverse[first, first])
            inverse[first], inverse[:, first] = 0.0, 0.0
    return x, value


def _update(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
    curvature, expected = step @ change, inverse @ change
    if curvature > 1e-6 * (change @ expected) > 0:
        other = ((1 + change @ expected / curvature) / 2 * step - expected) / curvature
        inverse += np.stack([step, other], 1) @ np.stack([other, step])
