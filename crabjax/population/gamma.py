"""Gamma probabilities of size bins, smooth in the shape to any order.

JAX's incomplete gamma function is slow and has no second derivative in its shape.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float


def quadrature_points(width: float, sd: float) -> int:
    """Enough Gauss-Legendre points for ten digits over a bin, in coarse steps."""
    needed = 3 * width / sd + 3 if sd > 0 else 0
    return next((points for points in (10, 20, 40) if needed <= points), 80)


def log_kernel_at_points(
    shape: Float[Array, "..."],
    scale: Float[Array, "..."],
    lower: Float[np.ndarray, "..."],
    upper: Float[np.ndarray, "..."],
    points: int,
) -> Float[Array, "... point"]:
    """The log of each quadrature term of x^(shape-1) e^(-x/scale) between two positive limits."""
    places, weights = np.polynomial.legendre.leggauss(points)
    half = ((upper - lower) / 2)[..., None]
    x = lower[..., None] + half * (places + 1)
    return (shape - 1)[..., None] * np.log(x) - x * (1 / scale)[..., None] + np.log(half * weights)


def probability_between(
    shape: Float[Array, "..."],
    scale: Float[Array, "..."],
    lower: Float[np.ndarray, "..."],
    upper: Float[np.ndarray, "..."],
    points: int,
) -> Float[Array, "..."]:
    log_constant = gammaln(shape) + shape * jnp.log(scale)
    terms = log_kernel_at_points(shape, scale, lower, upper, points) - log_constant[..., None]
    return jnp.exp(terms).sum(-1)


def probability_below(
    shape: Float[Array, "..."], x: Float[Array, "..."], terms: int
) -> Float[Array, "..."]:
    """The regularised lower incomplete gamma function, by its series."""
    log_ratios = jnp.log(x[..., None] / (shape[..., None] + np.arange(1, terms)))
    log_terms = log_ratios @ np.triu(np.ones((terms - 1, terms)), 1)
    log_first = shape * jnp.log(x) - x - gammaln(shape + 1)
    return jnp.exp(log_first[..., None] + log_terms).sum(-1)
