"""Delta-method standard errors of derived quantities."""

import numpy as np
from jaxtyping import Float

from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.points import DERIVED, at_points
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.problem import Data, Problem, within_years


def spread(
    problem: Problem,
    data: Data,
    x: np.ndarray,
    index: np.ndarray,
    box: Box,
    directions: Float[np.ndarray, "free direction"],
) -> Steps[dict[str, np.ndarray]]:
    """Along the columns of a factor of the covariance, this is each quantity's standard error."""
    found = yield from slopes(problem, data, x, index, box, directions)
    return within_years(
        problem, {name: np.linalg.norm(rows, axis=0) for name, rows in found.items()}
    )


def slopes(
    problem: Problem,
    data: Data,
    x: np.ndarray,
    index: np.ndarray,
    box: Box,
    directions: Float[np.ndarray, "free direction"],
) -> Steps[dict[str, np.ndarray]]:
    """Each quantity's derivatives, with a leading axis for the directions.

    Differences are good to about 1e-5, and cost far less than compiling the roots' derivatives.
    """
    longest = np.abs(directions / box.reach[:, None]).max(axis=0, initial=0)
    lengths = 1e-6 / np.maximum(longest, 1e-3)
    ahead = x[index] + (directions * lengths).T
    lengths[((ahead < box.lower) | (ahead > box.upper)).any(axis=1)] *= -1
    points = np.tile(x, (1 + len(lengths), 1))
    points[1:, index] += (directions * lengths).T
    values = yield from at_points(DERIVED, problem, points, data)
    with np.errstate(invalid="ignore"):  # a quantity that is not finite has no standard error
        changes = {name: rows[1:].astype(float) - rows[0] for name, rows in values.items()}
    return {name: (rows.T / lengths).T for name, rows in changes.items()}
