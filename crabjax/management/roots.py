"""Scalar roots, solved to convergence and differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]

_TOLERANCE = 1e-13
MOST_STEPS = 200


def falling_root(
    f: Callable[[Scalar], Scalar],
    guess: Scalar | float,
    upper: Scalar | float = jnp.inf,
    steps: Array | int = MOST_STEPS,
) -> Scalar:
    """The x in [0, upper] at which the falling function `f` is zero.

    Newton steps are kept inside a shrinking bracket. Where `f` is negative
    throughout, the answer is 0; where it never reaches zero, NaN. Given fewer `steps`, it
    stops after that many, to reproduce a program that does.
    """

    def solve(g: Callable[[Scalar], Scalar], start: Scalar) -> Scalar:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, _, count = state
            value, slope = jax.jvp(g, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
            newton = x - value / slope
            halved = jnp.where(jnp.isfinite(high), (low + high) / 2, 2 * x + 1)
            new = jnp.where(
                jnp.isfinite(newton) & (newton >= low) & (newton <= high), newton, halved
            )
            new = jnp.where(jnp.isnan(value), jnp.nan, new)
            return new, low, high, jnp.abs(new - x), count + 1

        def unfinished(state: tuple[Array, ...]) -> Array:
            x, _, _, change, count = state
            return (change > _TOLERANCE * (1 + x)) & (count < steps)

        high = jax.lax.stop_gradient(jnp.asarray(upper, float))
        first: tuple[Array, ...] = (
            start,
            jnp.zeros_like(start),
            high,
            jnp.full_like(start, jnp.inf),
            jnp.asarray(0),
        )
        x, _, _, _, count = jax.lax.while_loop(unfinished, step, first)
        return jnp.where(count < MOST_STEPS, x, jnp.nan)

    start = jax.lax.stop_gradient(jnp.asarray(guess, float))
    return jax.lax.custom_root(f, start, solve, lambda slope, y: y / slope(jnp.ones_like(y)))
