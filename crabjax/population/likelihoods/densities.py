"""Negative log densities of priors and penalties, with their constants."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def normal_kernel(x: Array, mean: Array, sd: Array) -> Array:
    return jnp.log(sd) + 0.5 * ((x - mean) / sd) ** 2


def gamma(x: Array, shape: Array, rate: Array) -> Array:
    return gammaln(shape) - shape * jnp.log(rate) - (shape - 1) * jnp.log(x) + rate * x


def inverse_gamma(x: Array, shape: Array, scale: Array) -> Array:
    return gamma(1 / x, shape, scale) + 2 * jnp.log(x)


def _student_constant(df: Array) -> Array:
    return gammaln(df / 2) - gammaln((df + 1) / 2) + 0.5 * jnp.log(df * math.pi)


DENSITIES: dict[str, Callable[..., Array]] = {
    "squares": lambda x: x**2,
    "negative_wall": lambda x: 0.01 * jnp.maximum(1 - 100 * x, 0.0) ** 9,
    "negative_exponential": lambda x: jnp.exp(-10 * x),
    "linear": lambda x: x,
    "normal": normal_kernel,
    "lognormal": lambda x, median, sd: normal_kernel(jnp.log(x), jnp.log(median), sd) + jnp.log(x),
    "cauchy": lambda x, median, scale: (
        jnp.log(math.pi * scale) + jnp.log1p(((x - median) / scale) ** 2)
    ),
    "beta": lambda x, a, b: betaln(a, b) - (a - 1) * jnp.log(x) - (b - 1) * jnp.log1p(-x),
    "gamma": gamma,
    "exponential": lambda x, rate: rate * x - jnp.log(rate),
    "inverse_gamma": inverse_gamma,
    "inverse_chi_square": lambda x, df: inverse_gamma(x, df / 2, jnp.asarray(0.5)),
    "scaled_inverse_chi_square": lambda x, df, scale: inverse_gamma(x, df / 2, df * scale**2 / 2),
    "inverse_gaussian": lambda x, mean, shape: (
        0.5 * jnp.log(2 * math.pi * x**3 / shape) + shape * (x / mean - 1) ** 2 / (2 * x)
    ),
    "student_t": lambda x, df: _student_constant(df) + (df + 1) / 2 * jnp.log1p(x**2 / df),
}

# The forms that the convention "misstated_priors" uses instead.
MISSTATED: dict[str, Callable[..., Array]] = {
    "exponential": lambda x, rate: rate * x + jnp.log(rate),
    "inverse_gamma": lambda x, shape, scale: gamma(1 / x, shape, scale),
    "inverse_chi_square": lambda x, df: gamma(1 / x, df / 2, jnp.asarray(0.5)),
    "student_t": lambda x, df: _student_constant(df) - (df + 1) / 2 * jnp.log1p(x**2 / 2),
}
