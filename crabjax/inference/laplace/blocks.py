"""A Hessian in blocks: a chain in which each meets the next, and a shared one meeting all.

It is factored as L D Lᵀ, block by block along the chain. D is kept as its inverse, so that
solving and inverting are only products. Time and memory are linear in the chain's length.
The matrix is sparse, and only its factor is held dense. A vector is flat: the chain's blocks in
turn, and then the shared one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from crabjax import runtime

Vector = Float[Array, " element"]
_LEAST_HALF = 50


class Blocks(NamedTuple):
    """Of a symmetric matrix. The chain may be empty, and so may the shared block and its border."""

    own: Float[Array, "link *block"]
    next: Float[Array, "link *block"] | None  # with the following link; None if links never meet
    border: Float[Array, "link *block"]
    shared: Float[Array, "*block"]


class Factor(NamedTuple):
    """`own` and `shared` are dense blocks of D⁻¹, and the others of Lᵀ."""

    blocks: Blocks
    log_det: Array  # not finite unless the matrix is positive definite


class Pattern(NamedTuple):
    """Where any block may be other than zero. A sparse block is the list of those entries."""

    places: Int[Array, " entry"]  # in the flattened block
    entries: Int[Array, "m m"]  # for each place; past the last entry where there is none

    def dense(self, sparse: Float[Array, " entry"]) -> Array:
        if not sparse.size:
            return jnp.zeros((len(self.entries), 0))
        return jnp.append(sparse, 0.0).at[self.entries].get(mode="promise_in_bounds")

    def sparse(self, dense: Array) -> Float[Array, " entry"]:
        if not dense.size:
            return jnp.zeros(0)
        return dense.ravel().at[self.places].get(mode="promise_in_bounds")


def pattern_of(present: Bool[np.ndarray, "m m"]) -> tuple[np.ndarray, np.ndarray]:
    """The fields of a `Pattern`, with its entries row by row."""
    places = np.flatnonzero(present).astype(np.int32)
    entries = np.where(present, present.cumsum().reshape(present.shape) - 1, len(places))
    return places, entries.astype(np.int32)


def factor(matrix: Blocks, pattern: Pattern) -> Factor:
    size, linked = len(pattern.entries), matrix.next is not None
    width = size * bool(matrix.shared.size)
    # Blocks below the diagonal are the ones multiplied, as a CPU is slow with a transpose in front.
    below = pattern._replace(entries=pattern.entries.T)

    def link(removed: tuple[Array, Array, Array], rows: tuple[Any, ...]) -> tuple:
        (own, following, border), (of_own, of_border, of_shared) = rows, removed
        inverse, log_det = _inverted(pattern.dense(own) - of_own)
        border = below.dense(border).reshape(width, size) - of_border
        outward, onward = border @ inverse, None
        if linked:
            following = below.dense(following)
            ahead = following @ inverse
            of_own, of_border, onward = ahead @ following.T, outward @ following.T, ahead.T
        removed = of_own, of_border, of_shared + outward @ border.T
        return removed, (inverse, onward, outward.T, log_det)

    # Links that never meet remove nothing from one another, and a GPU takes them all at once.
    shapes = (size, size) * linked, (width, size) * linked, (width, width)
    nothing: Any = tuple(map(jnp.zeros, shapes))
    found: Any
    if linked or runtime.tracing_for() == "cpu":
        (_, _, of_shared), found = jax.lax.scan(link, nothing, matrix[:3])
    else:
        (_, _, by_link), found = jax.vmap(link, (None, 0))(nothing, matrix[:3])
        of_shared = by_link.sum(0)
    shared, log_det = _by_cholesky(pattern.dense(matrix.shared)[:width] - of_shared)
    return Factor(Blocks._make((*found[:3], shared)), found[3].sum() + log_det)


def solve(factored: Factor, right: Vector) -> Vector:
    own, onward, outward, shared = factored.blocks
    chain, last = _split(factored, right)
    if onward is not None:

        def forward(removed: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
            return (rows[1] - removed) @ rows[0], rows[1] - removed

        chain = jax.lax.scan(forward, jnp.zeros(chain.shape[1]), (onward, chain))[1]
    last = shared @ (last - jnp.einsum("ti,tij->j", chain, outward))
    return _substituted(factored, jnp.einsum("tij,tj->ti", own, chain), last)


def draw(factored: Factor, noise: Vector) -> Vector:
    """From standard normal noise, a vector whose covariance is the matrix's inverse."""

    def scaled(block: Array, noise: Array) -> Array:
        return jnp.linalg.cholesky(block) @ noise

    chain, last = _split(factored, noise)
    chain = each(scaled, factored.blocks.own, chain)
    return _substituted(factored, chain, scaled(factored.blocks.shared, last))


def inverse(factored: Factor, pattern: Pattern) -> Blocks:
    """The entries of the inverse where the matrix has its own, by Takahashi's recursion."""
    own, onward, outward, shared = factored.blocks

    def alone(own: Array, outward: Array) -> tuple[Array, None, Array]:
        border = outward @ shared
        return pattern.sparse(own + border @ outward.T), None, -pattern.sparse(border)

    def link(later: tuple[Array, Array], rows: tuple[Array, ...]) -> tuple:
        (later_own, later_border), (own, onward, outward) = later, rows
        border = -(onward @ later_border + outward @ shared)
        following = -(onward @ later_own + outward @ later_border.T)
        own = own - onward @ following.T - outward @ border.T
        return (own, border), tuple(map(pattern.sparse, (own, following, border)))

    found: Any
    if onward is None:
        found = each(alone, own, outward)
    else:
        nothing = jnp.zeros(own.shape[1:]), jnp.zeros(outward.shape[1:])
        found = jax.lax.scan(link, nothing, (own, onward, outward), reverse=True)[1]
    return Blocks._make((*found, pattern.sparse(shared)))


def trace(one: Blocks, other: Blocks) -> Array:
    """Of their product. A block off the diagonal stands for its mirror image too."""
    pairs: Any = zip(one, other, (1, 2, 2, 1), strict=True)
    return jnp.asarray(sum(count * (a * b).sum() for a, b, count in pairs if a is not None))


def each(function: Callable[..., Any], *rows: Any) -> Any:
    """All at once on a GPU. A CPU takes them in turn, so that a block stays in its cache.

    Two batched calls to LAPACK at once can also wait for each other's threads for ever.
    """
    if runtime.tracing_for() != "cpu":
        return jax.vmap(function)(*rows)
    if len(jax.tree.leaves(rows)[0]) == 1:  # a loop would copy its results
        return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], rows)))
    return jax.lax.map(lambda row: function(*row), rows)


def _inverted(matrix: Array, halvings: int = 2) -> tuple[Array, Array]:
    """With its log determinant. A CPU is faster by halves, which turns most of it into products."""
    half = len(matrix) // 2
    if runtime.tracing_for() != "cpu" or half < _LEAST_HALF or not halvings:
        return _by_cholesky(matrix)
    first, of_first = _inverted(matrix[:half, :half], halvings - 1)
    across = matrix[half:, :half] @ first
    last, of_last = _inverted(matrix[half:, half:] - across @ matrix[half:, :half].T, halvings - 1)
    corner = -last @ across
    whole = jnp.block([[first - across.T @ corner, corner.T], [corner, last]])
    return (whole + whole.T) / 2, of_first + of_last


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    back = jax.lax.linalg.triangular_solve(root, jnp.eye(len(root)), lower=True, transpose_a=True)
    return back @ back.T, 2 * jnp.log(jnp.diag(root)).sum()


def _split(factored: Factor, vector: Vector) -> tuple[Array, Array]:
    links, size, _ = factored.blocks.own.shape
    return vector[: links * size].reshape(links, size), vector[links * size :]


def _substituted(factored: Factor, chain: Array, last: Array) -> Vector:
    """Solves Lᵀ x = (chain, last), from the end."""
    onward, chain = factored.blocks.next, chain - factored.blocks.border @ last
    if onward is not None:

        def backward(later: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
            return (rows[1] - rows[0] @ later,) * 2

        chain = jax.lax.scan(backward, jnp.zeros(chain.shape[1]), (onward, chain), reverse=True)[1]
    return jnp.concatenate([chain.ravel(), last])
