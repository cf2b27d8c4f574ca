"""The stock through the model's years: every process, put together."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.management.stock_recruit import Curve
from crabjax.model.biology import Probability
from crabjax.population.dynamics.molt import Molt
from crabjax.population.dynamics.mortality import SeasonMortality
from crabjax.population.dynamics.year import (
    Calendar,
    Growth,
    Year,
    history,
    mature_biomass,
    recruits_from,
)
from crabjax.population.indexing.curves import CurveList, Curves
from crabjax.population.indexing.first_year import FirstYear
from crabjax.population.indexing.fishing import CaptureRates
from crabjax.population.indexing.formulas import ONE, ZERO, Values
from crabjax.population.indexing.gear import FateCurves, gear_of
from crabjax.population.indexing.growth import GrowthMatrices
from crabjax.population.indexing.mortality import Mortality
from crabjax.population.indexing.recruitment import Recruitment
from crabjax.population.indexing.rules import Scope, squeezed
from crabjax.population.indexing.stock_recruit import Spawning, spawners

ByClass = Float[Array, "#year sex maturity shell size"]


class Builder:
    """What the parts of a model share while they are being built."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.model, self.tape = scope, scope.model, scope.tape
        self.curves = CurveList(scope)
        self.fates = FateCurves()
        self.gear = {fleet.name: gear_of(self.curves, fleet) for fleet in self.model.fleets}
        self.rates = {fleet.name: CaptureRates(scope, fleet) for fleet in self.model.fleets}
        self.survey_lead = self.model.survey_lead()
        self.term_names: list[str] = []
        self.stock = Stock(self)

    def term(self, name: str) -> int:
        """The position of a named term of the objective."""
        if name not in self.term_names:
            self.term_names.append(name)
        return self.term_names.index(name)


class State(NamedTuple):
    """Everything about the stock at one parameter vector."""

    values: Values
    curves: Curves
    fates: Float[Array, "row size"]
    growth: Growth
    years: Year
    recruits: Float[Array, "year sex"]
    recruit_sizes: Float[Array, "#year sex size"]
    mortality: list[SeasonMortality]
    numbers: tuple[ByClass, ...]  # at the start of each season
    weight: ByClass
    ogive: Float[Array, "#year sex 1 1 size"]
    curve: Curve | None = None  # from spawners to recruits
    earlier_spawners: Array | None = None  # before the first year, where there is a curve


class Stock:
    def __init__(self, builder: Builder) -> None:
        scope, model = builder.scope, builder.model
        events = ("mating", "molt", "recruit")
        mating, molt, recruit = ([getattr(s, e) for s in model.seasons].index(True) for e in events)
        self.calendar = Calendar(
            mating, molt, recruit, model.molting.terminal, model.molting.maturing_size == "before"
        )
        self.fates = builder.fates
        self.growth = GrowthMatrices(scope)
        self.molting = Molting(builder.curves, self.growth.period)
        self.recruitment = Recruitment(scope)
        gear, rates = list(builder.gear.values()), [one.rates for one in builder.rates.values()]
        self.mortality = Mortality(scope, gear, rates, self.fates)
        self.first_year = FirstYear(scope, builder.gear, self.fates)
        curve = model.recruitment.stock_recruit
        self.spawning = Spawning(scope, curve) if curve else None
        self.weight = squeezed(scope.by_class_and_size(model.weights, "weight"), [0])
        self.ogive = probability_curves(builder.curves, model.mature_biomass.ogive, ONE)
        male, female = model.mature_biomass.male_weight, model.mature_biomass.female_weight
        self.sex_weight = np.array([male, 1 - male if female is None else female])[
            : len(model.sexes)
        ]

    def __call__(self, values: Values, curves: Curves) -> State:
        fates, growth = self.fates(values, curves), self.growth(values)
        mortality = self.mortality(values, fates)
        recruits, sizes = self.recruitment.numbers(values), self.recruitment.sizes(values)
        survival = tuple(season.survival for season in mortality)
        years = Year(survival, self.molting(curves), recruits[..., None] * sizes)
        weight, ogive = values(self.weight), curves(self.ogive)[:, :, None, None]
        steady = partial(self.first_year.steady_year, values, fates, years, sizes)
        mature, curve, earlier = self.spawning_weight(weight, ogive), None, None
        if self.spawning is not None:
            curve = self.spawning.curve(values, self.calendar, growth, steady(False), mature[0])
        first, before = self._first_numbers(values, growth, steady, curve, mature[0])
        if self.spawning is not None and curve is not None:
            earlier = spawners(self.calendar, growth, first, before, mature[0])
            if self.spawning.drives:
                past, law = jnp.full(self.spawning.lag, earlier), partial(curve.__call__, xp=jnp)
                level = recruits_from(self.calendar, growth, first, years, law, past, mature)
                recruits = recruits * level[:, None]
                years = years._replace(recruits=recruits[..., None] * sizes)
        numbers = history(self.calendar, growth, first, years)
        parts = (values, curves, fates, growth, years, recruits, sizes, mortality, numbers)
        return State(*parts, weight, ogive, curve, earlier)

    def at_mating(self, state: State) -> tuple[Float[Array, "year sex"], Float[Array, " year"]]:
        """Mature biomass by sex, and with the sexes weighted as the stock is managed."""
        by_sex = mature_biomass(state.numbers[self.calendar.mating], state.weight, state.ogive)
        return by_sex, by_sex @ self.sex_weight

    def spawning_weight(self, weight: Array, ogive: Array) -> ByClass:
        """What each crab adds to the biomass that is managed."""
        shape = self.first_year.shape
        is_mature = np.zeros(shape)
        is_mature[:, -1] = self.sex_weight[:, None, None]
        return weight * ogive * is_mature

    def _first_numbers(
        self,
        values: Values,
        growth: Growth,
        steady: Callable[[bool], Year],
        curve: Curve | None,
        mature: Array,
    ) -> tuple[Array, Any]:
        """And the year that is taken to have come before, if anything needs it."""
        start = self.first_year
        if start.form != "equilibrium":
            if curve is None:
                return start.given(values), None
            year, total = steady(False), curve.balance(curve.unfished_per_recruit, jnp)
            return start.given(values), year._replace(recruits=total * year.recruits)
        year = steady(True)
        numbers = start.per_recruit(self.calendar, growth, year)
        if start.total is None:
            assert curve is not None
            per_recruit = spawners(self.calendar, growth, numbers, year, mature)
            total = jnp.maximum(curve.balance(per_recruit, jnp), 0.0)
        else:
            total = values(start.total)
        return total * numbers, year._replace(recruits=total * year.recruits)


def probability_curves(curves: CurveList, rules: Iterable[Probability], default: int) -> np.ndarray:
    """[year, sex] curve numbers."""
    scope = curves.scope
    canvas = np.full((len(scope.years), scope.classes[0], 1, 1), default)
    for rule in rules:
        scope.paint(canvas, rule, curves.by_year(rule.probability, rule.years))
    # No molt happens in the year of the last survey, and it would only add distinct curves.
    canvas[scope.end :] = canvas[scope.end - 1]
    return squeezed(canvas[..., 0, 0], [0])


class Molting:
    def __init__(self, curves: CurveList, period: np.ndarray) -> None:
        settings = curves.scope.model.molting
        self.p_molt = probability_curves(curves, settings.probability, ONE)
        self.p_mature = probability_curves(curves, settings.maturing, ZERO)
        self.period = squeezed(np.eye(period.max() + 1)[period], [0])

    def __call__(self, curves: Curves) -> Molt:
        """By year, with a year axis of length 1 for whatever never changes."""
        return Molt(curves(self.p_molt), curves(self.p_mature), jnp.asarray(self.period))
