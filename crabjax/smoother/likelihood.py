"""The joint negative log-likelihood of the random walks and the indices that see them.

The parameter vector ends with log biomass by year and stratum. The data say where every
other parameter is, so groupings and weights change no compiled code.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from crabjax.inference.problem import Data
from crabjax.model.survey.parameters import NO_EXTRA_CV

TERMS = ("process", "biomass", "cpue", "priors")
FIRST_YEAR_MEAN, FIRST_YEAR_SD = 10.0, 1000.0
_SERIES_TERMS = 160

ByStratum = Float[Array, "year stratum"]


def terms(x: Float[Array, " parameter"], data: Data) -> Float[Array, " term"]:
    state = log_biomass(x, data)
    process = (
        _normal(state[0], FIRST_YEAR_MEAN, np.log(FIRST_YEAR_SD)).sum()
        + _normal(state[1:], state[:-1], x[data["process_error"]][None]).sum()
    )
    biomass = _observations(state, x, data["biomass"])
    cpue = _observations(log_cpue(x, data), x, data["cpue"]) if "cpue" in data else 0.0
    priors = 0.0
    if "prior" in data:
        mean, precision, constant = data["prior"]
        priors = (precision * (x[: len(mean)] - mean) ** 2 / 2 + constant).sum()
    return jnp.array([data["process_weight"] * process, biomass, cpue, priors])


def log_biomass(x: Float[Array, " parameter"], data: Data) -> ByStratum:
    years, strata = data["biomass"]["value"].shape
    return x[-years * strata :].reshape(years, strata)


def log_cpue(x: Float[Array, " parameter"], data: Data) -> ByStratum:
    """Catchability times the summed biomass of each CPUE stratum's members."""
    index = data["cpue"]
    members = log_biomass(x, data)[:, index["members"]]
    if members.shape[2] == 1:
        return x[index["q"]][None] + members[..., 0]
    largest = jax.lax.stop_gradient(members.max(2))
    shares = jnp.exp(members - largest[..., None]) * (index["members"] >= 0)[None]
    return x[index["q"]][None] + largest + jnp.log(shares.sum(2))


def tweedie_power(link: Array) -> Array:
    return 1.05 + 0.95 * jax.nn.sigmoid(link)


def tweedie(value: Array, log_mean: Array, cv: Array, power: Array) -> Array:
    """Minus the log density of a Poisson sum of gammas whose SD is `cv` times its mean."""
    count = 1 / (cv**2 * (2 - power))
    shape = (2 - power) / (power - 1)
    log_value = jnp.log(jnp.where(value > 0, value, 1.0))
    log_ratio = jnp.where(value > 0, log_value - log_mean, 0.0)
    log_scaled = log_ratio - jnp.log(cv**2 * (power - 1))

    # The series is a smooth bell around its largest term. Where it is wide, every few
    # terms stand for those between them, with an error far below rounding.
    peak = jax.lax.stop_gradient(count * jnp.exp((2 - power) * log_ratio))
    stride = jnp.maximum(jnp.floor(jnp.sqrt(peak * jax.lax.stop_gradient(power - 1)) / 4), 1.0)
    first = jnp.maximum(jnp.round(peak) - stride * (_SERIES_TERMS // 2 - 10), 1.0)
    k = first[..., None] + stride[..., None] * np.arange(_SERIES_TERMS)[(None,) * value.ndim]
    log_terms = (
        k * (jnp.log(count) + shape * log_scaled)[..., None] - gammaln(k + 1) - gammaln(k * shape)
    )
    series = jax.nn.logsumexp(log_terms, axis=-1) + jnp.log(stride)
    return count + jnp.where(value > 0, jnp.exp(log_scaled) + log_value - series, 0.0)


def _observations(predicted: ByStratum, x: Array, index: Data) -> Array:
    if "power" in index:
        each = tweedie(index["value"], predicted, index["cv"], tweedie_power(x[index["power"]]))
    else:
        extra = jnp.exp(x[index["extra_cv"]])[None] if "extra_cv" in index else NO_EXTRA_CV
        log_sd = jnp.log(jnp.log1p((index["cv"] + extra) ** 2)) / 2
        each = _normal(jnp.log(index["value"]), predicted, log_sd)
    return (index["weight"] * each).sum()


def _normal(value: Array, mean: Array | float, log_sd: Array | float) -> Array:
    return jnp.square((value - mean) * jnp.exp(-log_sd)) / 2 + log_sd + np.log(2 * np.pi) / 2
