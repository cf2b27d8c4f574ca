"""How recruits divide between the sexes and the size bins."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.population.dynamics import gamma

_POINTS = 40


def by_sex(
    total: Float[Array, "..."], male_share: Float[Array, "..."], n_sexes: int
) -> Float[Array, "... sex"]:
    if n_sexes == 1:
        return total[..., None]
    return jnp.stack([total * male_share, total * (1 - male_share)], -1)


def size_shares(
    form: str, edges: np.ndarray, last_bin: np.ndarray, arguments: Array
) -> Float[Array, "shape size"]:
    """`arguments` are the shares themselves, or a gamma's shape and scale as two columns."""
    bins, last = np.arange(1, len(edges)), last_bin[:, None]
    if form == "by_size":
        shares = arguments * (bins <= last)
        return shares / shares.sum(1, keepdims=True)
    shape, scale = arguments
    if form == "gamma":
        n = last_bin.max()
        lower, upper = edges[:n], edges[1 : n + 1]
        bulk = jnp.clip(shape * scale, max(lower[0], upper[0] / 2), edges[last])
        level = gamma.log_kernel(shape, scale, bulk)
        shares = gamma.kernel_between(shape, scale, lower, upper, _POINTS, level)
        shares = jnp.where(bins[:n] <= last, shares, 0.0)
        shares /= shares.sum(1, keepdims=True)
        return jnp.pad(shares, ((0, 0), (0, len(bins) - n)))
    above_first_edge = (edges[:-1] + edges[1:]) / 2 - edges[0]
    shares = jax.nn.softmax((shape - 1) * np.log(above_first_edge) - above_first_edge / scale)
    tail = (shares * (bins >= last)).sum(1, keepdims=True)
    return shares * (bins < last) + tail * (bins == last)
