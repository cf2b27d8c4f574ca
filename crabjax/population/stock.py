"""The stock through the model's years: every process, put together."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.population.curves import CurveList, Curves
from crabjax.population.first_year import FirstYear
from crabjax.population.fishing import CaptureRates
from crabjax.population.gear import FateCurves, gear_of
from crabjax.population.growth import GrowthMatrices
from crabjax.population.molt import Molting, probability_curves
from crabjax.population.mortality import Mortality, SeasonMortality
from crabjax.population.recruitment import Recruitment
from crabjax.population.scope import Scope, squeezed
from crabjax.population.tape import ONE, Values
from crabjax.population.year import Calendar, Growth, Year, history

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
        gear, rates = list(builder.gear.values()), list(builder.rates.values())
        self.mortality = Mortality(scope, gear, rates, self.fates)
        self.first_year = FirstYear(scope)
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
        first = self.first_year(values, self.calendar, growth, years, self.mortality, sizes)
        numbers = history(self.calendar, growth, first, years)
        weight, ogive = values(self.weight), curves(self.ogive)[:, :, None, None]
        return State(
            values, curves, fates, growth, years, recruits, sizes, mortality, numbers, weight, ogive
        )


def mature_biomass(numbers: Array, weight: Array, ogive: Array) -> Float[Array, "... sex"]:
    """The last maturity class is the mature one, or the only one."""
    return jnp.sum((numbers * weight * ogive)[..., -1, :, :], axis=(-2, -1))
