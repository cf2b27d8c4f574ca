"""Natural and fishing mortality within a season."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

# Any axis may have length 1, and there may be a year axis in front.
Rate = Float[Array, "... sex maturity shell size"]


class SeasonMortality(NamedTuple):
    survival: Rate
    removal: Rate  # the rate at which crab stop being available to the gear
    exposure: Rate  # the mean share available over the season: catch is N * F * exposure


def season_mortality(
    natural: Rate, killing: Rate, capturing: Rate | None = None
) -> SeasonMortality:
    """The Baranov equations. With `capturing`, a crab is caught at most once in the season."""
    total = natural + killing
    if capturing is None:
        survival = jnp.exp(-total)
        return SeasonMortality(survival, total, _mean_survival(total, survival))
    removal = natural + capturing
    exposure = _mean_survival(removal, jnp.exp(-removal))
    return SeasonMortality(1 - total * exposure, removal, exposure)


def _mean_survival(rate: Rate, survival: Rate) -> Rate:
    """(1 - e^-z) / z, by its series where the difference would lose digits."""
    small = rate < 1e-3
    series = 1 - rate * (1 / 2 - rate * (1 / 6 - rate / 24))
    return jnp.where(small, series, (1 - survival) / jnp.where(small, 1.0, rate))
