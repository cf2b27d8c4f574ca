"""A Hessian that is nearly known, completed from a few costly products with it."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "n n"]
_WEAKEST = 2  # directions that every standard error leans on, and so are always measured
_PROBES = 10
_NEAR = 3  # entries that are fitted in each row
_MISFIT = 1e-3  # in trials, the standard errors were off by under half of the misfit


def completed(rough: Matrix, times: Callable[[np.ndarray], np.ndarray]) -> Matrix:
    """The matrix that `times` multiplies a vector by, given one that is within a few percent.

    Where `rough` is the identity, what it lacks lies nearly all between each parameter and those
    that it is most tied to. A few random directions give those entries, and show how much else
    there is. If that is too much, every direction is measured.
    """
    size, known = len(rough), _WEAKEST + _PROBES
    values, vectors = np.linalg.eigh(rough)
    roots = np.sqrt(np.maximum(np.abs(values), 1e-8))
    whiten, restore = (vectors / roots) @ vectors.T, (vectors * roots) @ vectors.T
    vectors[:, _WEAKEST:] = np.random.default_rng(0).normal(size=vectors[:, _WEAKEST:].shape)
    basis = np.linalg.qr(vectors)[0]

    def lacking(directions: np.ndarray) -> np.ndarray:
        columns = [whiten @ (times(one) - rough @ one) for one in directions.T @ whiten]
        return np.transpose(columns)

    found = lacking(basis[:, :known])
    if size > known:
        weak, probes, rest = np.split(basis, [_WEAKEST, known], 1)
        seen = found[:, _WEAKEST:] - weak @ (weak.T @ found[:, _WEAKEST:])
        guess, misfit = _fitted(rough, probes, seen)
        if misfit <= _MISFIT:
            measured = basis[:, :known] @ (found.T @ rest)
            found = np.hstack([found, measured + rest @ (rest.T @ guess @ rest)])
        else:
            found = np.hstack([found, lacking(rest)])
    whole = rough + restore @ found @ basis.T @ restore
    return (whole + whole.T) / 2


def _fitted(rough: Matrix, probes: np.ndarray, seen: np.ndarray) -> tuple[Matrix, float]:
    """A sparse matrix whose products are those `seen`, and the longest row of what it misses."""
    near = np.argsort(-(rough**2) / np.maximum(np.abs(np.diag(rough)), 1e-8), 1)[:, :_NEAR]
    guess = np.zeros_like(rough)
    np.put_along_axis(guess, near, (seen[:, None] @ np.linalg.pinv(probes[near]))[:, 0], 1)
    missed = ((guess @ probes - seen) ** 2).sum(1).max()
    return guess, np.sqrt(missed * len(rough) / (_PROBES - _NEAR))
