"""Molting and maturing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Numbers = Float[Array, "sex maturity shell size"]


class Molt(NamedTuple):
    """One year's molt. Over many years, each array has a year axis in front."""

    p_molt: Float[Array, "sex size"]
    p_mature: Float[Array, "sex new_size"]
    period: Float[Array, " period"]  # 1 for the growth period in force, else 0


def molt(
    numbers: Numbers,
    year: Molt,
    growth: Float[Array, "period sex size new_size"],
    terminal: bool,
    by_old_size: bool = False,
) -> Numbers:
    """Molting crab grow and become new shell; the rest become old shell.

    The chance of maturing depends on the size after the molt, unless `by_old_size`. Immature
    crab come first on the maturity axis, and after a terminal molt only they grow.
    """

    def grow(molting: Array) -> Array:
        if len(growth) == 1:
            return jnp.einsum("xij,xmi->xmj", growth[0], molting)
        in_period = year.period[:, None, None, None] * molting
        return jnp.einsum("pxij,pxmi->pxmj", growth, in_period).sum(0)

    _, n_maturities, n_shells, _ = numbers.shape
    present = numbers.sum(2)
    n_growing = 1 if terminal else n_maturities
    molting = present[:, :n_growing] * year.p_molt[:, None]
    grown, rest = grow(molting), ((0, 0), (0, n_maturities - n_growing), (0, 0))
    new, old = jnp.pad(grown, rest), present - jnp.pad(molting, rest)
    if n_maturities == 2:
        p_mature = year.p_mature[:, None]
        matured = grow(p_mature * molting[:, :1]) if by_old_size else p_mature * grown[:, :1]
        new += matured * np.array([[-1.0], [1.0]])
    return jnp.stack([new, old], 2) if n_shells == 2 else (new + old)[:, :, None]
