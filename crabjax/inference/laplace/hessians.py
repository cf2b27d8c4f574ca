"""The Hessian of the random parameters, banded or dense, behind one set of operations.

Random parameters are laid out as (chain, position), and different chains never meet in
the Hessian. It is found from its products with a few `probes`. For any change dH,
tr(H⁻¹ dH) is the sum over probes of weight · (dH probe), which gives the derivative of
the log determinant without differentiating a factorisation.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Vector = Float[Array, "chain position"]
Probes = Float[Array, "probe chain position"]
Diagonals = Float[Array, "position offset chain"]
"""Entry (position + offset, position) of each chain's symmetric or triangular matrix."""


@dataclass(frozen=True)
class Banded:
    """Entries vanish more than `width` from the diagonal, so every step is linear in size."""

    width: int

    def probes(self, chains: int, length: int) -> Probes:
        # Columns this far apart share no row, so one product recovers them all.
        period = 2 * self.width + 1
        comb = np.arange(length) % period == np.arange(period)[:, None]
        return jnp.broadcast_to(jnp.asarray(comb, float)[:, None], (period, chains, length))

    def factor_shape(self, chains: int, length: int) -> tuple[int, ...]:
        return length, self.width + 1, chains

    def factor(self, products: Probes, ridge: Vector) -> Diagonals:
        """H + ridge = L D Lᵀ, with D in place of the unit diagonal of L."""
        _, chains, length = products.shape
        band = products[self._probe_of(length), :, np.arange(length)[:, None]]
        band = band + _pad(ridge.T[:, None], (0, self.width, 0))

        def eliminate(removed: Array, column: Array) -> tuple[Array, Array]:
            column = column - _pad(removed[:, 0], (1, 0))
            below = column[1:] / column[:1]
            removed = _pad(removed[1:, 1:], (1, 1, 0)) + below[:, None] * column[None, 1:]
            return removed, jnp.concatenate([column[:1], below])

        return jax.lax.scan(eliminate, jnp.zeros((self.width, self.width, chains)), band)[1]

    def log_det(self, factor: Diagonals) -> Array:
        """Not finite unless the matrix is positive definite."""
        return jnp.log(factor[:, 0]).sum()

    def solve(self, factor: Diagonals, right: Vector) -> Vector:
        def forward(removed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            column, value = row
            value = value - removed[0]
            return _pad(removed[1:], (1, 0)) + column[1:] * value[None], value / column[0]

        def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            column, value = row
            value = value - (column[1:] * later).sum(0)
            return jnp.concatenate([value[None], later[:-1]]), value

        none = jnp.zeros((self.width, right.shape[0]))
        halfway = jax.lax.scan(forward, none, (factor, right.T))[1]
        return jax.lax.scan(backward, none, (factor, halfway), reverse=True)[1].T

    def inverse(self, factor: Diagonals) -> Diagonals:
        """The entries of H⁻¹ inside the band, by Takahashi's recursion."""

        def step(later: Array, column: Array) -> tuple[Array, Array]:
            below = -(later * column[None, 1:]).sum(1)
            new = jnp.concatenate([(1 / column[0] - (column[1:] * below).sum(0))[None], below])
            rest = jnp.concatenate([below[:-1, None], later[:-1, :-1]], axis=1)
            return jnp.concatenate([new[None, :-1], rest]), new

        none = jnp.zeros((self.width, self.width, factor.shape[2]))
        return jax.lax.scan(step, none, factor, reverse=True)[1]

    def weights(self, inverse: Diagonals) -> Probes:
        length = inverse.shape[0]
        holds = self._probe_of(length)[None] == np.arange(2 * self.width + 1)[:, None, None]
        # An entry below the diagonal stands for its mirror image too.
        count = holds * np.where(np.arange(self.width + 1) == 0, 1.0, 2.0)
        return (count[..., None] * inverse[None]).sum(2).transpose(0, 2, 1)

    def _probe_of(self, length: int) -> np.ndarray:
        return (np.arange(length)[:, None] + np.arange(self.width + 1)) % (2 * self.width + 1)


@dataclass(frozen=True)
class Dense:
    """One chain with no known zeros: a probe for each random parameter."""

    def probes(self, chains: int, length: int) -> Probes:
        return jnp.eye(length)[:, None]

    def factor_shape(self, chains: int, length: int) -> tuple[int, ...]:
        return length, length

    def factor(self, products: Probes, ridge: Vector) -> Array:
        return jnp.linalg.cholesky(products[:, 0] + jnp.diag(ridge[0]))

    def log_det(self, factor: Array) -> Array:
        return 2 * jnp.log(jnp.diag(factor)).sum()

    def solve(self, factor: Array, right: Vector) -> Vector:
        return jax.scipy.linalg.cho_solve((factor, True), right.T).T

    def inverse(self, factor: Array) -> Array:
        return jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(factor)))

    def weights(self, inverse: Array) -> Probes:
        return inverse[:, None]


def _pad(array: Array, after: tuple[int, ...]) -> Array:
    return jax.lax.pad(array, 0.0, [(0, count, 0) for count in after])
