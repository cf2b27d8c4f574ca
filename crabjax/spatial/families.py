"""The distribution of a haul's catch, given its linear predictors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float
from scipy import special, stats

Predictors = Float[Array, "... predictor"]
_TERMS = 96  # of Tweedie's series
_TABLED = 8192  # terms whose gamma functions the hauls share, since those are most of the cost
_POINTS = 400  # of the same, for a distribution function


class Shape(NamedTuple):
    phi: Any  # Tweedie's dispersion, or the gamma's shape
    power: Any = None


class Tweedie:
    """Gamma amounts in a Poisson number, with mean μ and variance φ μ^p."""

    groups, width = 1, 1  # independent sets of fields, and the predictors in each

    def kernel(self, eta: Predictors, y: Array, offset: Array, shape: Shape) -> Array:
        """The part of minus the log density that depends on the predictors."""
        log_mean, (phi, p) = eta[..., 0] + offset, shape
        rate = jnp.exp((2 - p) * log_mean) / (phi * (2 - p))
        return rate + y * jnp.exp((1 - p) * log_mean) / (phi * (p - 1))

    def constant(self, y: Array, shape: Shape) -> Array:
        """The rest, for a catch above zero (Dunn and Smyth 2005)."""
        phi, p = shape
        alpha = (2 - p) / (p - 1)
        log_z = alpha * jnp.log(y / (phi * (p - 1))) - jnp.log(phi * (2 - p))
        return jnp.log(y) - _log_series(log_z, alpha)

    def density(self, eta: Predictors) -> Array:
        """Of crab, per unit of area."""
        return jnp.exp(eta[..., 0])

    def below(self, eta: Any, y: Any, offset: Any, shape: Shape) -> tuple[Any, Any]:
        """The chance of a zero, and that of a catch of at most y."""
        rate, alpha, scale = self._parts(eta, offset, shape)
        stride = np.ceil(20 * np.sqrt(rate + 1) / _POINTS)[:, None]
        k = np.maximum(np.round(rate)[:, None] - stride * _POINTS // 2, 1) + stride * np.arange(
            _POINTS
        )
        chances = stride * stats.poisson.pmf(k, rate[:, None])
        haul, term = np.nonzero((chances > 1e-17) & (y > 0)[:, None])  # few, and the rest are slow
        amounts = chances[haul, term] * special.gammainc(k[haul, term] * alpha, (y / scale)[haul])
        return np.exp(-rate), np.exp(-rate) + np.bincount(haul, amounts, len(y))

    def draw(self, eta: Any, offset: Any, shape: Shape, rng: np.random.Generator) -> np.ndarray:
        rate, alpha, scale = self._parts(eta, offset, shape)
        return rng.gamma(alpha * rng.poisson(rate), scale)

    def _parts(self, eta: Any, offset: Any, shape: Shape) -> tuple[Any, ...]:
        mean, phi, p = np.exp(eta[:, 0] + offset), float(shape.phi), float(shape.power)
        return mean ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)


def _series(log_z: Float[Array, " haul"], alpha: Array) -> tuple[Array, Array, Array]:
    """ln Σ z^k / (k! Γ(k alpha)), and its slopes in ln z and in alpha.

    It is summed about its peak. Where that is wide, every so-many-th term gives the sum to
    rounding, so the cost is the same for any catch.
    """
    peak = jnp.exp((log_z - alpha * jnp.log(alpha)) / (1 + alpha))
    stride = jnp.maximum(jnp.floor(jnp.sqrt(peak / (1 + alpha)) / 2.5), 1)
    middle = jnp.maximum(jnp.round(peak), 1)
    first = jnp.maximum(middle - stride * _TERMS // 2, 1)

    def gammas(k: Array) -> tuple[Array, ...]:
        return gammaln(k + 1) + gammaln(k * alpha), -k * digamma(k * alpha)

    def summed(gammas: Callable[[Array], tuple[Array, ...]]) -> tuple[Array, Array, Array]:
        top = middle * log_z - gammas(middle)[0]

        def add(number: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            below, slope = gammas(k := first + stride * number)
            share = jnp.exp(k * log_z - below - top)
            return sums[0] + share, sums[1] + share * k, sums[2] + share * slope

        total, by_z, by_alpha = jax.lax.fori_loop(0, _TERMS, add, (jnp.zeros_like(top),) * 3)
        return top + jnp.log(stride * total), by_z / total, by_alpha / total

    def tabled(k: Array) -> tuple[Array, ...]:
        return tuple(one.at[k.astype(jnp.int32) - 1].get(mode="promise_in_bounds") for one in table)

    table, within = gammas(jnp.arange(1.0, _TABLED + 1)), (first + stride * _TERMS).max() <= _TABLED
    return jax.lax.cond(within, lambda: summed(tabled), lambda: summed(gammas))


@jax.custom_jvp
def _log_series(log_z: Float[Array, " haul"], alpha: Array) -> Array:
    return _series(log_z, alpha)[0]


@_log_series.defjvp
def _(given: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    """Automatic derivatives would keep every term, at many times the cost."""
    total, by_z, by_alpha = _series(*given)
    return total, by_z * changes[0] + by_alpha * changes[1]


class DeltaGamma:
    """A logistic chance of any catch, and a gamma catch whose mean follows the area swept."""

    groups, width = 2, 1

    def logs(self, eta: Predictors, offset: Array) -> tuple[Array, Array, Array]:
        """Of the chances of no catch and of some, and of the mean of a catch that is not zero."""
        chances = jax.nn.log_sigmoid(-eta[..., 0]), jax.nn.log_sigmoid(eta[..., 0])
        return *chances, eta[..., 1] + offset

    def kernel(self, eta: Predictors, y: Array, offset: Array, shape: Shape) -> Array:
        none, some, log_mean = self.logs(eta, offset)
        return jnp.where(y > 0, shape.phi * (log_mean + y * jnp.exp(-log_mean)) - some, -none)

    def constant(self, y: Array, shape: Shape) -> Array:
        return gammaln(shape.phi) - shape.phi * jnp.log(shape.phi * y) + jnp.log(y)

    def density(self, eta: Predictors) -> Array:
        return jax.nn.sigmoid(eta[..., 0]) * jnp.exp(eta[..., 1])

    def below(self, eta: Any, y: Any, offset: Any, shape: Shape) -> tuple[Any, Any]:
        (none, some, mean), phi = np.exp(self.logs(eta, offset)), float(shape.phi)
        return none, none + some * special.gammainc(phi, phi * y / mean)

    def draw(self, eta: Any, offset: Any, shape: Shape, rng: np.random.Generator) -> np.ndarray:
        (_, some, mean), phi = np.exp(self.logs(eta, offset)), float(shape.phi)
        return (rng.uniform(size=len(some)) < some) * rng.gamma(phi, mean / phi)


class PoissonLink(DeltaGamma):
    """The predictors are the logs of the density of groups, and of their weight (Thorson 2018)."""

    groups, width = 1, 2

    def logs(self, eta: Predictors, offset: Array) -> tuple[Array, Array, Array]:
        count = jnp.exp(eta[..., 0] + offset)
        some = jnp.log(-jnp.expm1(-count))
        return -count, some, eta.sum(-1) + offset - some

    def density(self, eta: Predictors) -> Array:
        return jnp.exp(eta.sum(-1))


FAMILIES: dict[str, Tweedie | DeltaGamma] = {
    "tweedie": Tweedie(),
    "delta-gamma": DeltaGamma(),
    "poisson-link-delta-gamma": PoissonLink(),
}
