"""The likelihoods of size compositions, each as a negative log-likelihood per row.

A joined composition has a row for each part. Its proportions sum to 1 over all of them,
and what belongs to the whole is counted in its `first` row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from crabjax.population.dynamics.gamma import log_gamma

Proportions = Float[Array, "row bin"]
Column = Float[Array, "row 1"]


class Layout(NamedTuple):
    real: Bool[np.ndarray, "row bin"]  # False for the padding of a row with fewer bins
    first: Bool[np.ndarray, "row 1"]
    n_bins: Float[np.ndarray, "row 1"]  # of the whole composition
    offset: Float[np.ndarray, "row 1"]


class Likelihood(NamedTuple):
    """`of_data` has no predictions in it, so it is computed once where it can be."""

    of_fit: Callable[[Layout, Proportions, Proportions, Column, Column], Array]
    of_data: Callable[[Layout, Any, Any, Any, Any], Any]  # given NumPy or JAX functions
    smoothed: bool  # whether the offset is first added to both, and they are rescaled


def _multinomial(
    layout: Layout, observed: Proportions, predicted: Proportions, n: Column, _: Column
) -> Array:
    if not layout.offset.all():
        predicted = jnp.where(observed > 0, predicted, 1.0)
    return -(n * observed * jnp.log(predicted + layout.offset)).sum(1)


def _perfect_fit(layout: Layout, observed: Any, n: Any, xp: Any, _: Any) -> Any:
    return (n * observed * xp.log(xp.where(observed > 0, observed + layout.offset, 1.0))).sum(1)


def _multinomial_coefficient(layout: Layout, observed: Any, n: Any, xp: Any, log_gamma: Any) -> Any:
    """Without the usual 1 inside each log gamma."""
    cells = log_gamma(xp.where(observed > 0, n * observed, 1.0)).sum(1)
    return cells - (layout.first * log_gamma(n))[:, 0]


def _robust_variance(layout: Layout, observed: Any) -> Any:
    return observed * (1 - observed) + 0.1 / layout.n_bins


def _robust_normal(
    layout: Layout, observed: Proportions, predicted: Proportions, n: Column, _: Column
) -> Array:
    """Fournier et al. (1990), with the variance taken from the observed proportions."""
    squares = (predicted - observed) ** 2 * (-0.5 * n / _robust_variance(layout, observed))
    return -(layout.real * jnp.log(jnp.exp(squares) + 0.01)).sum(1)


def _robust_scale(layout: Layout, observed: Any, n: Any, xp: Any, _: Any) -> Any:
    return (layout.real * 0.5 * xp.log(_robust_variance(layout, observed) / n)).sum(1)


def _dirichlet(
    layout: Layout, observed: Proportions, predicted: Proportions, n: Column, _: Column
) -> Array:
    alpha = jnp.where(layout.real, n * predicted, 1.0)
    return (log_gamma(alpha) - (alpha - 1) * jnp.log(observed + layout.offset)).sum(1)


def _dirichlet_scale(layout: Layout, observed: Any, n: Any, xp: Any, log_gamma: Any) -> Any:
    return -(layout.first * log_gamma(n))[:, 0]


def _dirichlet_multinomial(
    layout: Layout, observed: Proportions, predicted: Proportions, n: Column, theta: Column
) -> Array:
    """The linear form of Thorson et al. (2017)."""
    possible = predicted > 0
    alpha = jnp.where(possible, theta * n * predicted, 1.0)
    cells = jnp.where(possible, log_gamma(n * observed + alpha) - log_gamma(alpha), 0.0).sum(1)
    return (layout.first * (log_gamma(n + theta * n) - log_gamma(theta * n)))[:, 0] - cells


def _factorials(layout: Layout, observed: Any, n: Any, xp: Any, log_gamma: Any) -> Any:
    return log_gamma(n * observed + 1).sum(1) - (layout.first * log_gamma(n + 1))[:, 0]


LIKELIHOODS = {
    "multinomial": Likelihood(_multinomial, _perfect_fit, False),
    "multinomial_full": Likelihood(_multinomial, _multinomial_coefficient, False),
    "robust_normal": Likelihood(_robust_normal, _robust_scale, True),
    "dirichlet": Likelihood(_dirichlet, _dirichlet_scale, False),
    "dirichlet_multinomial": Likelihood(_dirichlet_multinomial, _factorials, True),
}


def draw_sizes(
    rng: np.random.Generator, likelihood: str, shares: np.ndarray, n: float, theta: float
) -> np.ndarray:
    """The robust normal approximates a multinomial, so that is what it gets."""
    if likelihood.startswith("dirichlet"):
        possible, concentration = shares > 0, n if likelihood == "dirichlet" else n * theta
        shares[possible] = rng.dirichlet(concentration * shares[possible])
    return n * shares if likelihood == "dirichlet" else rng.multinomial(max(round(n), 1), shares)
