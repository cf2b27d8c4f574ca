"""A year beyond the data, at average rates and a chosen directed F."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from crabjax.population.dynamics.molt import Molt, Numbers
from crabjax.population.dynamics.mortality import season_mortality
from crabjax.population.dynamics.year import (
    Calendar,
    Growth,
    Year,
    equilibrium,
    mature_biomass,
    pass_year,
)
from crabjax.population.reference.averages import MeanFishing

Scalar = Float[Array, ""]


class Outcome(NamedTuple):
    numbers: Numbers  # at the start of the next year
    mature_biomass: Scalar  # at mating, with the sexes weighted as the stock is managed
    retained: Float[Array, "fishery sex"]  # biomass
    killed: Float[Array, "fishery sex"]  # retained crab and dead discards
    starts: tuple[Numbers, ...]  # at the start of each season
    exposure: tuple[Array, ...]  # by season; the catch is numbers * rate * exposure


class Future(NamedTuple):
    calendar: Calendar
    recapture: tuple[bool, ...]  # by season
    swapped_catch_equation: Array
    growth: Growth
    molt: Molt
    recruits: Float[Array, "sex size"]
    natural: Float[Array, "season sex maturity shell size"]
    fishing: MeanFishing
    directed: Array  # by fishery
    mean_f: Scalar  # the directed F at the average rates
    seasons: Float[Array, "season fishery"]  # 1 where a fishery is open
    weight: Numbers
    ogive: Float[Array, "sex 1 1 size"]
    sex_weight: Float[Array, " sex"]

    def scaling(self, f: Scalar | float) -> Float[Array, "season fishery"]:
        """What multiplies each average rate when the directed F is `f`."""
        return self.seasons * jnp.where(self.directed, f / self.mean_f, 1.0)

    def pass_year(self, numbers: Numbers, scaling: Array) -> Outcome:
        year, exposure = self._year(scaling)
        following, starts = pass_year(self.calendar, self.growth, numbers, year)
        exposed = jnp.stack([n * e * self.weight for n, e in zip(starts, exposure, strict=True)])
        retained, killed = (
            jnp.einsum("jf,fxmsz,jxmsz->fx", scaling, rates, exposed)
            for rates in (self.fishing.retaining, self.fishing.killing)
        )
        by_sex = mature_biomass(starts[self.calendar.mating], self.weight, self.ogive)
        return Outcome(following, by_sex @ self.sex_weight, retained, killed, starts, (*exposure,))

    def at_equilibrium(self, scaling: Array, spin_up: int | None = None) -> Outcome:
        shape = self.fishing.killing.shape[1:]
        numbers = equilibrium(self.calendar, self.growth, self._year(scaling)[0], shape, spin_up)
        return self.pass_year(numbers, scaling)

    def _year(self, scaling: Array) -> tuple[Year, list[Array]]:
        killing = jnp.tensordot(scaling, self.fishing.killing, 1)
        capturing = jnp.tensordot(scaling, self.fishing.capturing, 1)
        again, once = (season_mortality(self.natural, killing, c) for c in (None, capturing))
        survival = tuple((again if r else once).survival[j] for j, r in enumerate(self.recapture))
        exposure = [
            jnp.where(self.swapped_catch_equation != r, again.exposure[j], once.exposure[j])
            for j, r in enumerate(self.recapture)
        ]
        return Year(survival, self.molt, self.recruits), exposure
