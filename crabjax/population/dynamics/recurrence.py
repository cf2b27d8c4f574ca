"""Carries a state through the years: one after another on a CPU, and all at once on a GPU.

On a GPU each small operation costs a launch, so a loop over the years is slow. But a year is
affine in the numbers at its start. Its matrix is the year applied to the identity, and pairs of
matrices can be multiplied level by level. That is far more arithmetic in far fewer launches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax import runtime

Step = Callable[[Array, Any], tuple[Array, Any]]
Vectors = Float[Array, "year sex state"]

_LARGEST_STATE = 256  # of one sex; beyond this the matrices would take too much memory
_LAST_LEVEL = 5  # so few steps are taken in turn


def recur(step: Step, first: Array, years: Any, barren: Callable[[Any], Any]) -> Any:
    """What `step` records in each year. The sexes, on the first axis, never mix.

    Each array of `years` has a year axis, of length 1 if it is constant. In a `barren` year
    nothing is added to the state.
    """
    target = runtime.tracing_for()
    loop = partial(in_turn, step, first, years)
    short = partial(all_at_once, step, first, years, barren)
    if first[0].size > _LARGEST_STATE or target in ("cpu", "wide"):  # arithmetic costs the most
        return loop()
    return jax.lax.platform_dependent(cpu=loop, default=short) if target == "any" else short()


def in_turn(step: Step, first: Array, years: Any) -> Any:
    def advance(state: Array, changing: Any) -> tuple[Array, Any]:
        return step(state, jax.tree.map(lambda a, b: a[0] if b is None else b, years, changing))

    changing = jax.tree.map(lambda a: a if len(a) > 1 else None, years)
    return jax.lax.scan(advance, first, changing)[1]


def all_at_once(step: Step, first: Array, years: Any, barren: Callable[[Any], Any]) -> Any:
    count = max(map(len, jax.tree.leaves(years)))
    halvings = next(k for k in range(count) if count <= _LAST_LEVEL * 2**k)
    length, (n_sexes, size) = -(-count // 2**halvings) * 2**halvings, (len(first), first[0].size)

    def whole(by_year: Array) -> Array:
        after = ((0, length - count), *[(0, 0)] * (by_year.ndim - 1))
        return jnp.pad(by_year, after) if len(by_year) > 1 else by_year[0]

    each = jax.vmap(step, (0, jax.tree.map(lambda a: 0 if len(a) > 1 else None, years)))
    years, shape = jax.tree.map(whole, years), (length, *first.shape)

    def moved(states: Array, years: Any, opening: Array) -> Vectors:
        """Where each year's states are a year later, after the `opening` state."""
        return jnp.concatenate([opening[None], each(states.reshape(shape), years)[0][:-1]]).reshape(
            length, n_sexes, size
        )

    def column(unit: Any) -> Vectors:
        states = jnp.broadcast_to(unit.reshape(first.shape[1:]), shape)
        return each(states, barren(years))[0].reshape(length, n_sexes, size)

    levels = [jax.lax.stop_gradient(jax.vmap(column, out_axes=3)(np.eye(size)))]
    for _ in range(halvings):
        earlier, later = _pairs(levels[-1])
        levels.append(later @ earlier)
    states = jax.lax.custom_linear_solve(
        lambda states: states - moved(states, barren(years), jnp.zeros_like(first)),
        moved(jnp.zeros(shape), years, first),
        lambda _, entering: _forwards(levels, entering),
        lambda _, pulls: _backwards(levels, pulls),
    )
    return jax.tree.map(lambda a: a[:count], each(states.reshape(shape), years)[1])


def _pairs(by_year: Array) -> tuple[Array, ...]:
    return jnp.unstack(by_year.reshape(-1, 2, *by_year.shape[1:]), axis=1)


def _joined(earlier: Array, later: Array) -> Vectors:
    return jnp.stack([earlier, later], 1).reshape(-1, *earlier.shape[1:])


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[..., None, :]).sum(-1)


def _transposed_times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[..., None]).sum(-2)


def _forwards(levels: list[Array], entering: Vectors) -> Vectors:
    """Solves x[t] = A[t-1] x[t-1] + entering[t]: first for every other year, then between them."""
    if len(levels) == 1:
        found = [entering[0]]
        for matrix, own in zip(levels[0][:-1], entering[1:], strict=True):
            found.append(_times(matrix, found[-1]) + own)
        return jnp.stack(found)
    (earlier, later), (even, odd) = _pairs(levels[0]), _pairs(entering)
    carried = jnp.pad(_times(later, odd)[:-1], ((1, 0), (0, 0), (0, 0)))
    even = _forwards(levels[1:], even + carried)
    return _joined(even, _times(earlier, even) + odd)


def _backwards(levels: list[Array], pulls: Vectors) -> Vectors:
    """Solves y[t] = A[t]' y[t+1] + pulls[t], which is what the gradient needs."""
    if len(levels) == 1:
        found = [pulls[-1]]
        for matrix, own in zip(levels[0][:-1][::-1], pulls[:-1][::-1], strict=True):
            found.append(_transposed_times(matrix, found[-1]) + own)
        return jnp.stack(found[::-1])
    (earlier, later), (even, odd) = _pairs(levels[0]), _pairs(pulls)
    even = _backwards(levels[1:], even + _transposed_times(earlier, odd))
    following = jnp.pad(even[1:], ((0, 1), (0, 0), (0, 0)))
    return _joined(even, _transposed_times(later, following) + odd)
