"""A Problem's terms, gradient and derived quantities at given points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from crabjax import runtime
from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.calls import Call, Kernel, joined
from crabjax.inference.problem import Data, Problem

Points = Float[np.ndarray, "point parameter"]
_MOST_ROWS = 2048  # in one call, between which Ctrl-C is heard


def terms_and_gradient(problem: Problem) -> Callable[..., Any]:
    def total(x: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
        terms = problem.terms(x, data)
        return terms.sum(), terms

    return lambda x, data: jax.grad(total, has_aux=True)(x, data)[::-1]


def _terms(problem: Problem) -> Callable[..., Any]:
    return problem.terms


def _derived(problem: Problem) -> Callable[..., Any]:
    return problem.derived


TERMS = Kernel(_terms, rows_of="terms")
GRADIENT = Kernel(terms_and_gradient, rows_of="terms")  # gives (terms, gradient)
DERIVED = Kernel(_derived, rows_of="derived")


def on_device(data: Data) -> Data:
    """Move data once, rather than at every evaluation. Problems with equal arrays share them."""
    device = runtime.devices()[0]
    with jax.enable_x64(True):
        arrays = jax.tree.map(np.asarray, data)
        return jax.tree.map(lambda a: _held(a.tobytes(), a.shape, a.dtype, device), arrays)


@functools.lru_cache(maxsize=1024)
def _held(content: bytes, shape: tuple[int, ...], kind: np.dtype, device: Any) -> jax.Array:
    return jax.device_put(np.frombuffer(content, kind).reshape(shape))


def at_points(kernel: Kernel, problem: Problem, points: Points, data: Data) -> Steps[Any]:
    """The kernel's outputs, each with a leading axis for the points."""
    padded = np.zeros((len(points), max(points.shape[1], problem.room.parameters)))
    padded[:, : points.shape[1]] = points
    pieces = []
    for first in range(0, len(points), _MOST_ROWS):
        pieces.append((yield Call(kernel, problem, (padded[first : first + _MOST_ROWS], data))))
    found = pieces[0] if len(pieces) == 1 else joined(pieces)
    return (found[0], found[1][:, : points.shape[1]]) if kernel is GRADIENT else found


def at_point(kernel: Kernel, problem: Problem, x: np.ndarray, data: Data) -> Steps[Any]:
    answer = yield from at_points(kernel, problem, x[None], data)
    return jax.tree.map(lambda leaf: leaf[0], answer)
