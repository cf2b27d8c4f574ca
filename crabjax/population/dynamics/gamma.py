"""Gamma probabilities of size bins, smooth in the shape to any order.

JAX's incomplete gamma function is slow and has no second derivative in its shape. Its log
gamma also covers negative numbers, at the price of a sine for every element.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from crabjax import runtime

Limits = Float[np.ndarray, "..."]
MOST_POINTS = 80

# Of Stirling's series, in powers of 1/x^2. From x = 10 the next term is below 1e-16.
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def log_gamma(x: Array) -> Array:
    """For positive x, by Stirling's series at x + 10."""
    far, pair, series = x + 10, x * (x + 9), jnp.zeros(())
    for coefficient in _STIRLING:
        series = series * far**-2 + coefficient
    rising = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)  # x (x + 1) ... (x + 9)
    stirling = (far - 0.5) * jnp.log(far) - far + 0.5 * math.log(2 * math.pi) + series / far
    return stirling - jnp.log(rising)


def quadrature_points(width: float, sd: float) -> int:
    """Enough Gauss-Legendre points for ten digits over a bin, in coarse steps."""
    needed = 3 * width / sd + 3 if sd > 0 else 0
    return next((points for points in (10, 20, 40) if needed <= points), MOST_POINTS)


def kernel_between(
    shape: Float[Array, "..."],
    scale: Float[Array, "..."],
    lower: Limits,
    upper: Limits,
    points: int,
    level: Float[Array, "..."],
) -> Float[Array, "..."]:
    """The integral of x^(shape-1) e^(-x/scale - level) between two positive limits."""
    places, weights = np.polynomial.legendre.leggauss(points)
    # The longer of the last two axes goes innermost, where it is vectorised.
    full = np.broadcast_shapes(shape.shape, lower.shape)
    axes = (-1, -2 if full[-2] > full[-1] else -1)
    start, half = (np.broadcast_to(a, full).swapaxes(*axes) for a in (lower, (upper - lower) / 2))
    power, rate, level = (a.swapaxes(*axes) for a in (shape - 1, 1 / scale, level))
    x = start + np.multiply.outer(places + 1, half)
    heights = jnp.exp(power * np.log(x) - x * rate - level)
    return (half * jnp.tensordot(weights, heights, 1)).swapaxes(*axes)


def log_kernel(shape: Array, scale: Array, x: Array | np.ndarray) -> Array:
    """At an x near the bulk, this is a `level` that keeps the kernel in range."""
    return (shape - 1) * jnp.log(x) - x / scale


def probability_between(
    shapes: Float[Array, "row shape"],
    scale: Float[Array, "row 1"],
    which: Int[np.ndarray, " interval"],
    lower: Limits,
    upper: Limits,
    points: int,
) -> Float[Array, "row interval"]:
    """Each interval has the one of a row's `shapes` that `which` names."""
    # The log gamma stays outside the integral, where it would be recomputed at every point.
    level = log_kernel(shapes, scale, (shapes + 1) * scale)
    constant = jnp.exp(level - log_gamma(shapes) - shapes * jnp.log(scale))
    shape, level, constant = jnp.stack([shapes, level, constant])[..., which]
    return constant * kernel_between(shape, scale, lower, upper, points, level)


def probability_below(
    shape: Float[Array, "..."], x: Float[Array, "..."], terms: int
) -> Float[Array, "..."]:
    """The regularised lower incomplete gamma function, by its series."""

    def nest(inner: Array, k: Array) -> tuple[Array, None]:
        return 1 + inner * x / (shape + k), None

    if runtime.tracing_for() == "cpu":
        ones = jnp.ones(jnp.broadcast_shapes(shape.shape, x.shape))
        series = jax.lax.scan(nest, ones, jnp.arange(terms - 1.0, 0, -1))[0]
    else:  # a loop would be a launch for each term, and unrolled it takes a minute to compile
        ratios = jnp.log(x[..., None] / (shape[..., None] + np.arange(1, terms)))
        series = jnp.exp(ratios @ np.triu(np.ones((terms - 1, terms)), 1)).sum(-1)
    return series * jnp.exp(shape * jnp.log(x) - x - log_gamma(shape + 1))
