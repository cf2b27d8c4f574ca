"""Numbers at the start of the first year, and the steady years that may lie behind them."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from crabjax.population.dynamics.molt import Numbers
from crabjax.population.dynamics.recruitment import by_sex
from crabjax.population.dynamics.year import Calendar, Growth, Year, equilibrium
from crabjax.population.indexing.formulas import ZERO, Values
from crabjax.population.indexing.gear import FateCurves, Gear
from crabjax.population.indexing.mortality import Mortality
from crabjax.population.indexing.rules import Scope


class FirstYear:
    def __init__(self, scope: Scope, gear: Mapping[str, Gear], fates: FateCurves) -> None:
        model, settings = scope.model, scope.model.initial
        self.form, self.spin_up = settings.form, settings.spin_up
        self.shape = (*scope.classes, len(scope.sizes))
        self.numbers = scope.by_class_and_size(settings.numbers or (), "numbers")[0]
        share = model.recruitment.male_share if settings.male_share is None else settings.male_share
        self.male_share = np.array(scope.term(share, model.first_year).node)
        total = settings.recruitment if self.form == "equilibrium" else settings.total
        self.total = None if total is None else np.array(scope.term(total, model.first_year).node)
        if self.form == "equilibrium" or model.recruitment.stock_recruit:
            rates = np.full((len(gear), len(model.seasons), 1, *scope.classes), ZERO)
            ignored = "initial_fishing_ignored" in model.conventions
            for rule in () if ignored else settings.fishing or ():
                season = model.season_of(rule.fleet, rule.season, model.first_year)
                cells = (list(gear).index(rule.fleet), season, 0, *scope.cells(rule))
                rates[cells] = scope.term(rule.rate, model.first_year).node
            self.fished = Mortality(scope, list(gear.values()), list(rates), fates, slice(1))
            self.unfished = Mortality(scope, [], [], fates, slice(1))

    def steady_year(
        self, values: Values, fates: Array, years: Year, recruit_sizes: Array, fished: bool
    ) -> Year:
        """At the first year's rates, with one recruit."""
        seasons = (self.fished if fished else self.unfished)(values, fates)
        recruits = by_sex(jnp.ones(()), values(self.male_share), self.shape[0])
        return Year(
            tuple(season.survival[0] for season in seasons),
            jax.tree.map(lambda by_year: by_year[0], years.molt),
            recruits[:, None] * recruit_sizes[0],
        )

    def per_recruit(self, calendar: Calendar, growth: Growth, year: Year) -> Numbers:
        return equilibrium(calendar, growth, year, self.shape, self.spin_up)

    def given(self, values: Values) -> Numbers:
        given = jnp.broadcast_to(values(self.numbers), self.shape)
        return given if self.total is None else given * (values(self.total) / given.sum())
