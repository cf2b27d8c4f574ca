"""A Problem's terms, gradient and derived quantities at given points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from crabjax.inference.execution.batch import Call, Kernel, Steps
from crabjax.inference.execution.programs import Builder, compiled_for_edits
from crabjax.inference.problem import Data, Problem

Points = Float[np.ndarray, "point parameter"]
ROWS = 64  # points in one call


def terms_and_gradient(problem: Problem) -> Callable[..., Any]:
    def total(x: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
        terms = problem.terms(x, data)
        return terms.sum(), terms

    return lambda x, data: jax.grad(total, has_aux=True)(x, data)[::-1]


def _terms(problem: Problem) -> Callable[..., Any]:
    return problem.terms


def _derived(problem: Problem) -> Callable[..., Any]:
    return problem.derived


def _over_rows(build: Builder, reads: str) -> Kernel:
    def build_loop(problem: Problem) -> Callable[..., Any]:
        function = jax.jit(build(problem))

        def loop(points: jax.Array, count: jax.Array, data: Data) -> Any:
            def fill(row: jax.Array, rows: Any) -> Any:
                return jax.tree.map(
                    lambda a, b: a.at[row].set(b), rows, function(points[row], data)
                )

            shapes = jax.eval_shape(function, points[0], data)
            empty = jax.tree.map(lambda a: jnp.zeros((ROWS, *a.shape), a.dtype), shapes)
            return jax.lax.fori_loop(0, count, fill, empty)

        return loop

    def stepwise(problem: Problem, points: Points, count: np.ndarray, data: Data) -> Any:
        function = compiled_for_edits(problem, build, reads, (points[0], data))
        rows = [function(x, data) for x in points[: int(count)]]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)

    return Kernel(build_loop, stepwise)


TERMS = _over_rows(_terms, "terms")
GRADIENT = _over_rows(terms_and_gradient, "terms")  # gives (terms, gradient)
DERIVED = _over_rows(_derived, "derived")


def on_device(data: Data) -> Data:
    """Move data once, rather than at every evaluation."""
    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(np.asarray, data))


def at_points(kernel: Kernel, problem: Problem, points: Points, data: Data) -> Steps[Any]:
    """The kernel's outputs, each with a leading axis for the points."""
    pieces = []
    for first in range(0, len(points), ROWS):
        rows = points[first : first + ROWS]
        padded = np.zeros((ROWS, max(points.shape[1], problem.room.parameters)))
        padded[: len(rows), : points.shape[1]] = rows
        answer = yield Call(kernel, problem, (padded, np.asarray(len(rows)), data))
        leaves, tree = jax.tree.flatten(answer)
        pieces.append(jax.tree.unflatten(tree, [leaf[: len(rows)] for leaf in leaves]))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)


def at_point(kernel: Kernel, problem: Problem, x: np.ndarray, data: Data) -> Steps[Any]:
    answer = yield from at_points(kernel, problem, x[None], data)
    return jax.tree.map(lambda leaf: leaf[0], answer)
