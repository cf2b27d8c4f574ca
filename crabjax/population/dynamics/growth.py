"""Growth matrices: the chance that a molting crab of one size bin ends in another."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Float

from crabjax.population.dynamics import gamma

# Keeps a gamma's shape positive where the optimiser tries a mean that shrinks crab.
_SMALLEST_INCREMENT = 1e-8
# Less than this is the quadrature's error, which would send a few of the smallest crab to the
# top bin, where a fleet that catches only large ones would notice them.
_ROUNDING = 1e-12
_POINTS_IN_A_BIN, _POINTS_IN_K = 32, 16

Band = Float[Array, "matrix size step"]


def post_molt_size(
    size: Array | np.ndarray, a: Array, b: Array, reference: Array, exponent: Array
) -> Array:
    return a + b * jnp.exp(exponent * (jnp.log(size) - jnp.log(reference)))


def steps_up(
    distribution: str,
    edges: np.ndarray,
    reach: int,
    increment: Float[Array, "matrix size"],
    scale: Float[Array, "matrix 1"],
    last_bin: np.ndarray,
    points: int,
) -> Band:
    """The chance of each step up from each bin: 0 bins, 1 bin, and so on to the reach."""
    n_bins = len(edges) - 1
    sizes = ((edges[:-1] + edges[1:]) / 2)[:, None]
    target = np.arange(n_bins)[:, None] + np.arange(reach)
    landing = np.minimum(target, n_bins - 1)
    lower, upper = edges[landing], edges[landing + 1]
    if distribution in ("normal_increment", "polynomial_normal"):
        normal = polynomial_normal if distribution == "polynomial_normal" else ndtr
        below = normal((upper - sizes - increment[..., None]) / scale[..., None])
        return _with_plus_group(jnp.diff(below, prepend=0.0), target)
    increment, scale = increment[..., None], scale[..., None]
    if distribution == "gamma_size":
        shape = (sizes + increment) / scale
        level = gamma.log_kernel(shape, scale, jnp.clip(sizes + increment, sizes, upper.max()))
        kernel = gamma.kernel_between(shape, scale, lower, upper, points, level)
        allowed = (target < last_bin[:, None, None]) | (np.arange(reach) == 0)
        return kernel * allowed / (kernel * allowed).sum(-1, keepdims=True)
    increment = jnp.maximum(increment, _SMALLEST_INCREMENT)
    if distribution == "gamma_density":
        half_bin = sizes - lower[:, :1]
        rise = (lower + upper) / 2 - lower[:, :1]
        log_density = ((increment + half_bin) / scale - 1) * np.log(rise) - rise / scale
        return jax.nn.softmax(log_density, where=target < n_bins)
    shape = increment / scale
    stay = gamma.probability_below(shape, (upper[:, :1] - sizes) / scale, 4 * points)
    # Only moves that end below the top bin are integrated, which halves a wide band.
    moves = (target < n_bins - 1) & (np.arange(reach) > 0)
    if not moves.any():
        return _with_plus_group(stay * np.ones(reach), target)
    origin, low, high = np.nonzero(moves)[0], (lower - sizes)[moves], (upper - sizes)[moves]
    move = gamma.probability_between(shape[..., 0], scale[..., 0], origin, low, high, points)
    place = np.cumsum(moves).reshape(moves.shape) - 1
    return _with_plus_group(jnp.where(moves, move[:, place], stay), target)


def individual_steps_up(
    distribution: str, edges: np.ndarray, reach: int, parameters: Array
) -> Band:
    """Von Bertalanffy growth, where the asymptote, k or both are lognormal among crab.

    Crab are spread evenly over their bin, and none has an asymptote below its own size.
    `parameters` are the two medians, and then the SDs of their logarithms.
    """
    n_bins = len(edges) - 1
    target = np.arange(n_bins)[:, None] + np.arange(reach)
    places, weights = np.polynomial.legendre.leggauss(_POINTS_IN_A_BIN)
    size = (edges[:-1, None] + np.diff(edges)[:, None] * (places + 1) / 2)[:, None]
    rise = edges[np.minimum(target, n_bins - 1) + 1, None] - size  # to each bin's upper edge
    asymptote, k, asymptote_sd, k_sd = parameters[..., None, None]

    def by_asymptote(k: Array) -> Array:
        above = (
            log_ndtr(jnp.log(asymptote / z) / asymptote_sd)
            for z in (size - rise / jnp.expm1(-k), size)
        )
        return -jnp.expm1(next(above) - next(above))

    if distribution == "varying_k":
        reaches = rise < asymptote - size
        needed = -jnp.log1p(-rise / jnp.where(reaches, asymptote - size, 2 * rise))
        below = jnp.where(reaches, ndtr(jnp.log(needed / k) / k_sd), 1.0)
    elif distribution == "varying_asymptote":
        below = by_asymptote(k)
    else:
        deviates, chances = np.polynomial.hermite_e.hermegauss(_POINTS_IN_K)
        each = jax.vmap(lambda deviate: by_asymptote(k * jnp.exp(k_sd * deviate)))(deviates)
        below = jnp.tensordot(chances / chances.sum(), each, 1)
    return _with_plus_group(jnp.diff(below @ (weights / 2), prepend=0.0), target)


def polynomial_normal(x: Array) -> Array:
    """The normal distribution function by formula 26.2.17 of Abramowitz and Stegun (1964)."""
    t = 1 / (1 + 0.2316419 * jnp.abs(x))
    powers = np.array([1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530, 0.0])
    tail = 0.3989422804 * jnp.exp(-0.5 * x**2) * jnp.polyval(powers, t, unroll=6)
    return jnp.where(x >= 0, 1 - tail, tail)


def _with_plus_group(band: Band, target: np.ndarray) -> Band:
    """Give the top bin what remains, if it is within reach, and rescale to sum to 1."""
    top = len(target) - 1
    band = band * (target < top)
    remainder = 1 - band.sum(-1, keepdims=True)
    remainder = jnp.where(remainder > _ROUNDING, remainder, 0.0)
    band = band + remainder * (target == top)
    return band / band.sum(-1, keepdims=True)


def unband(band: Band) -> Float[Array, "matrix size new_size"]:
    """Shift row j right by j places, by reading padded rows back at a shorter length."""
    count, n_bins, reach = band.shape
    padded = jnp.pad(band, ((0, 0), (0, 0), (0, n_bins + 1))).reshape(count, -1)
    return padded[:, : n_bins * (n_bins + reach)].reshape(count, n_bins, -1)[..., :n_bins]


def fold(matrices: Array, last_bin: np.ndarray) -> Array:
    """Growth beyond a sex's last bin ends in that bin."""
    bins, last = np.arange(1, matrices.shape[-1] + 1), last_bin[:, None, None]
    if (last_bin == len(bins)).all():
        return matrices
    beyond = (matrices * (bins >= last)).sum(-1, keepdims=True)
    return (matrices * (bins < last) + beyond * (bins == last)) * (bins[:, None] <= last)


def cut(matrices: Array, reach: int, beyond: str) -> Array:
    """Keep each molt within `reach` bins, its own included. Empty rows stay empty."""
    bins = np.arange(matrices.shape[-1])
    steps = bins - bins[:, None]
    kept = matrices * (steps < reach)
    if beyond == "gathered":
        return kept + (matrices - kept).sum(-1, keepdims=True) * (steps == reach - 1)
    total = kept.sum(-1, keepdims=True)
    return kept / jnp.where(total > 0, total, 1.0)
