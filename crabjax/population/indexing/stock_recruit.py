"""A stock-recruit curve inside the model, from its steepness and its unfished recruitment."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from crabjax.management.stock_recruit import Curve
from crabjax.model.biology import StockRecruit
from crabjax.population.dynamics.molt import Numbers
from crabjax.population.dynamics.year import Calendar, Growth, Year, equilibrium, pass_year
from crabjax.population.indexing.formulas import Values
from crabjax.population.indexing.rules import Scope


class Spawning:
    def __init__(self, scope: Scope, settings: StockRecruit) -> None:
        model = scope.model
        self.form, self.lag, self.drives = settings.form, settings.lag, settings.sd is None
        pair = (settings.unfished, settings.steepness)
        self.nodes = np.array([scope.term(value, model.first_year).node for value in pair])
        self.rough = "rough_spawners_per_recruit" in model.conventions

    def curve(
        self, values: Values, calendar: Calendar, growth: Growth, unfished: Year, weight: Numbers
    ) -> Curve:
        """`unfished` has one recruit, and `weight` turns numbers into spawning biomass."""
        if self.rough:
            calendar, unfished = _in_one_step(calendar, unfished, has_shells=weight.shape[2] == 2)
        numbers = equilibrium(calendar, growth, unfished, weight.shape)
        per_recruit = spawners(calendar, growth, numbers, unfished, weight)
        recruits, steepness = values(self.nodes)
        return Curve.through(self.form, recruits, steepness, per_recruit, jnp)


def spawners(
    calendar: Calendar, growth: Growth, numbers: Numbers, year: Year, weight: Numbers
) -> Array:
    return (pass_year(calendar, growth, numbers, year)[1][calendar.mating] * weight).sum()


def _in_one_step(calendar: Calendar, year: Year, has_shells: bool) -> tuple[Calendar, Year]:
    """Mating opens the year and recruits close it. Without shells, all molt and then die."""
    whole = jnp.prod(jnp.stack(jnp.broadcast_arrays(*year.survival)), 0)
    survival = (whole, jnp.ones(())) if has_shells else (jnp.ones(()), whole)
    molt = year.molt if has_shells else year.molt._replace(p_molt=jnp.ones_like(year.molt.p_molt))
    even = year.recruits / year.recruits.sum(1, keepdims=True) / len(year.recruits)
    return calendar._replace(mating=0, molt=0, recruit=1), Year(survival, molt, even)
