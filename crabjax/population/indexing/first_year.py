"""Numbers at the start of the first year."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from crabjax.population.dynamics.molt import Numbers
from crabjax.population.dynamics.recruitment import by_sex
from crabjax.population.dynamics.year import Calendar, Growth, Year, equilibrium
from crabjax.population.indexing.formulas import Values
from crabjax.population.indexing.mortality import Mortality
from crabjax.population.indexing.rules import Scope


class FirstYear:
    def __init__(self, scope: Scope) -> None:
        model, settings = scope.model, scope.model.initial
        self.form, self.spin_up = settings.form, settings.spin_up
        self.shape = (*scope.classes, len(scope.sizes))
        self.numbers = scope.by_class_and_size(settings.numbers or (), "numbers")[0]
        share = model.recruitment.male_share if settings.male_share is None else settings.male_share
        self.male_share = np.array(scope.term(share, model.first_year).node)
        total = settings.recruitment if self.form == "equilibrium" else settings.total
        self.total = None if total is None else np.array(scope.term(total, model.first_year).node)

    def __call__(
        self,
        values: Values,
        calendar: Calendar,
        growth: Growth,
        years: Year,
        mortality: Mortality,
        recruit_sizes: Array,
    ) -> Numbers:
        given = jnp.broadcast_to(values(self.numbers), self.shape)
        if self.total is None:
            return given
        if self.form == "given":
            return given * (values(self.total) / given.sum())
        natural = values(mortality.natural[0])
        recruits = by_sex(values(self.total), values(self.male_share), self.shape[0])
        unfished = Year(
            tuple(jnp.exp(-share * natural) for share in values(mortality.shares[:, 0])),
            jax.tree.map(lambda by_year: by_year[0], years.molt),
            recruits[:, None] * recruit_sizes[0],
        )
        return equilibrium(calendar, growth, unfished, self.shape, self.spin_up)
