"""Correct the fit's metric from warm-up draws, where the posterior is not the fit's quadratic."""

import numpy as np
from jaxtyping import Float

Square = Float[np.ndarray, "sampled sampled"]


def stretch(
    draws: Float[np.ndarray, "draw sampled"], gradients: Float[np.ndarray, "draw sampled"]
) -> Square:
    """The symmetric root of the geometric mean of cov(draws) and the inverse of cov(gradients).

    For a Gaussian target the sampling errors of the two cancel, so this works with far fewer
    draws than parameters. Directions that the draws leave out keep the fit's metric.
    """
    count, size = draws.shape
    ridge = np.eye(size) * np.clip(0.1 * size / count, 0.01, 1)
    spread, steepness = (np.atleast_2d(np.cov(rows.T)) + ridge for rows in (draws, gradients))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    return _power(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root, 0.5)


def _power(matrix: Square, exponent: float) -> Square:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T
