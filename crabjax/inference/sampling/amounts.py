"""Coordinates for parameters that are logarithms of amounts which the data see added together.

Sizes say little about which year a crab recruited in, so data fix sums of neighbouring
recruitments. In their logarithms that is a curved ridge with a long tail, along which a sampler
with a fixed metric crawls. So the data are taken to be Gaussian in exp(offset) - 1, which is
the offset plus a `bend`, and the priors to be Gaussian in the offset itself. The parameters are
placed one at a time, each given the earlier ones, so that the map stays triangular.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

MOST_BENT = 0.9  # keeps the map invertible however far a recruitment falls
_NEWTON_STEPS = 8


def bend(offset: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """About exp(offset) - 1 - offset, and its slope, which levels off at 2 instead of soaring."""
    grown = xp.logaddexp(0, 1.5 * offset - xp.log(2))
    return 2 * (grown - xp.log(1.5)) - offset, 2 - 3 * xp.exp(-grown)


def within_bounds(u: Any, lower: Any, upper: Any, softness: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """`u` itself, except near a bound; and the logarithm of the slope, up to a constant."""
    lift = xp.logaddexp(0, (lower - u) / softness)
    drop = xp.logaddexp(0, (u - upper) / softness)
    return u + softness * (lift - drop), -lift - drop


def without_bounds(placed: np.ndarray, lower: Any, upper: Any, softness: Any) -> np.ndarray:
    """The inverse of `within_bounds`."""
    gaps = np.maximum(np.array([placed - lower, upper - placed]) / softness, 1e-300)
    lift, drop = np.log(-np.expm1(-gaps))
    return placed + softness * (lift - drop)


class Amounts(NamedTuple):
    """Every field has a row for each parameter. Offsets and bounds are from the fit."""

    on_offsets: Any  # the regression on the earlier parameters' offsets
    on_bends: Any  # and on their bends
    own_bend: Any
    sd: Any  # given the earlier parameters
    lower: Any
    upper: Any

    def place(self, z: Array) -> tuple[Array, Array, Array]:
        """The offsets, their bends, and the log Jacobian up to a constant."""

        def place_one(pending: Array, row: tuple[Any, ...]) -> tuple[Array, tuple[Array, ...]]:
            position, z, (of_offset, of_bend, own, sd, lower, upper) = row
            free = _unbend(pending[position] + sd * z, own)
            offset, log_slope = within_bounds(free, lower, upper, sd / 2)
            bent = bend(offset)[0]
            log_slope -= jnp.log1p(own * bend(free)[1])
            return pending + of_offset * offset + of_bend * bent, (offset, bent, log_slope)

        columns = (self.on_offsets.T, self.on_bends.T, *self[2:])
        rows = (jnp.arange(len(z)), z, columns)
        offsets, bends, log_slopes = jax.lax.scan(place_one, jnp.zeros_like(z), rows)[1]
        return offsets, bends, log_slopes.sum()

    def locate(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The z that `place` puts at these offsets, and their bends."""
        free, bends = (
            without_bounds(offsets, self.lower, self.upper, self.sd / 2),
            bend(offsets, np)[0],
        )
        expected = self.on_offsets @ offsets + self.on_bends @ bends
        return (free + self.own_bend * bend(free, np)[0] - expected) / self.sd, bends


def _unbend(target: Array, share: Array) -> Array:
    """Solve offset + share * bend(offset) = target. It is convex, so Newton's method is safe."""

    def improve(offset: Array, target: Array) -> Array:
        bent, slope = bend(offset)
        return offset - (offset + share * bent - target) / (1 + share * slope)

    known = jax.lax.stop_gradient(target)
    root = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, offset: improve(offset, known), known)
    return improve(root, target)  # one more step, from the root, has the root's derivative
