"""A Hessian of dense blocks: a chain in which each meets the next, and a shared one meeting all.

It is factored as L D Lᵀ, block by block along the chain. D is kept as its inverse, so that
solving and inverting are only products. Time and memory are linear in the chain's length.
A vector is flat: the chain's blocks in turn, and then the shared one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from crabjax import runtime

Vector = Float[Array, " entry"]
_LEAST_HALF = 50


class Blocks(NamedTuple):
    """Of a symmetric matrix. The chain, or the shared block, may be empty."""

    own: Float[Array, "link m m"]
    next: Float[Array, "link m m"] | None  # with the following link; None if links never meet
    border: Float[Array, "link m shared"]
    shared: Float[Array, "shared shared"]


class Factor(NamedTuple):
    """`own` and `shared` are blocks of D⁻¹, and the others blocks of Lᵀ."""

    blocks: Blocks
    log_det: Array  # not finite unless the matrix is positive definite


def factor(matrix: Blocks) -> Factor:
    def eliminate(own: Array, border: Array) -> tuple[Array, ...]:
        inverse, log_det = _unbatched(_inverted)(own)
        return inverse, inverse @ border, border, log_det

    def link(removed: tuple[Array, Array], rows: tuple[Array, ...]) -> tuple:
        own, following, border = rows
        found = eliminate(own - removed[0], border - removed[1])
        onward = found[0] @ following
        return (following.T @ onward, following.T @ found[1]), (onward, found)

    onward: Any
    if matrix.next is None:
        onward, found = None, jax.vmap(eliminate)(matrix.own, matrix.border)
    else:
        nothing = tuple(jnp.zeros(a.shape[1:]) for a in (matrix.own, matrix.border))
        onward, found = jax.lax.scan(link, nothing, matrix[:3])[1]  # type: ignore[arg-type]
    inverses, outward, borders, log_dets = found
    left = matrix.shared - jnp.einsum("tij,tik->jk", borders, outward)
    shared, log_det = _unbatched(_inverted)(left)
    return Factor(Blocks(inverses, onward, outward, shared), log_dets.sum() + log_det)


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
    chain, last = _split(factored, noise)
    root = _unbatched(jnp.linalg.cholesky)
    own, shared = jax.vmap(root)(factored.blocks.own), root(factored.blocks.shared)
    return _substituted(factored, jnp.einsum("tij,tj->ti", own, chain), shared @ last)


def inverse(factored: Factor) -> Blocks:
    """The blocks of the inverse where the matrix has its own, by Takahashi's recursion."""
    own, onward, outward, shared = factored.blocks
    if onward is None:
        border = -outward @ shared
        return Blocks(own - border @ outward.mT, None, border, shared)

    def link(later: tuple[Array, Array], rows: tuple[Array, ...]) -> tuple:
        (later_own, later_border), (own, onward, outward) = later, rows
        border = -onward @ later_border - outward @ shared
        following = -onward @ later_own - outward @ later_border.T
        own = own - onward @ following.T - outward @ border.T
        return (own, border), (own, following, border)

    nothing = jnp.zeros(own.shape[1:]), jnp.zeros(outward.shape[1:])
    found: Any = jax.lax.scan(link, nothing, (own, onward, outward), reverse=True)[1]
    return Blocks._make((*found, shared))


def trace(one: Blocks, other: Blocks) -> Array:
    """Of their product. A block off the diagonal stands for its mirror image too."""
    pairs: Any = zip(one, other, (1, 2, 2, 1), strict=True)
    return jnp.asarray(sum(count * (a * b).sum() for a, b, count in pairs if a is not None))


def _unbatched(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """On a CPU, two batched calls to LAPACK at once can wait for each other's threads for ever."""
    if runtime.tracing_for() != "cpu":
        return function
    return jax.custom_batching.sequential_vmap(lambda matrix: function(matrix))


def _inverted(matrix: Array) -> tuple[Array, Array]:
    """With its log determinant. A CPU is faster by halves, which turns most of it into products."""
    if runtime.tracing_for() == "cpu" and (half := len(matrix) // 2) >= _LEAST_HALF:
        first, of_first = _inverted(matrix[:half, :half])
        across = matrix[half:, :half] @ first
        last, of_last = _inverted(matrix[half:, half:] - across @ matrix[half:, :half].T)
        corner = -last @ across
        whole = jnp.block([[first - across.T @ corner, corner.T], [corner, last]])
        return (whole + whole.T) / 2, of_first + of_last
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    back = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
    return back.T @ back, 2 * jnp.log(jnp.diag(root)).sum()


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
