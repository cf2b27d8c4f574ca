"""A model carried on to a horizon, so that one compiled gradient serves every year's refit.

Biology and gear stay as they last were. Each new year has its own recruitment, and its own
capture rate for each fishery. Peeled back to the real last year, it is the real model.
"""

from typing import Any, NamedTuple

from crabjax.errors import InputError
from crabjax.model.editing import monitoring
from crabjax.model.editing.hold import as_years, by_year, frozen, in_force, pinned
from crabjax.model.fleets import Fishing, Fleet
from crabjax.model.observations import YEARLY
from crabjax.model.parameters import Parameter, Prior
from crabjax.model.stock import Model

RECRUITS = "coming_recruitment"
_RATE_SD = 10.0  # only keeps a rate finite where no catch is observed
_PINNED = (
    *("seasons", "recruitment", "natural_mortality", "growth", "molting", "weights"),
    *("mature_biomass", "initial", "fleets", "reference_points", "penalties", *YEARLY),
)


class Padded(NamedTuple):
    model: Model
    rates: dict[str, str]  # the fleet of each new vector of log capture rates


def pad(model: Model, horizon: int, recruitment_sd: float) -> Padded:
    """`recruitment_sd` is for new log recruitments, unless the model's own prior states one."""
    return _Padding(_with_years_pinned(model.resolved()), horizon).padded(recruitment_sd)


def _with_years_pinned(model: Model) -> Model:
    parameters, elements = {}, model.elements()
    for name, parameter in model.parameters.items():
        changes = {"prior": pinned(model, parameter.prior)}
        if parameter.years is not None:
            own = elements[elements["parameter"] == name]
            changes |= {field: tuple(own[field].tolist()) or 0 for field in ("start", "phase")}
            changes["years"] = as_years(own["year"])
        parameters[name] = parameter.model_copy(update=changes)
    settings = {field: pinned(model, getattr(model, field)) for field in _PINNED}
    curves = {name: pinned(model, curve) for name, curve in model.curves.items()}
    return model.model_copy(update={**settings, "parameters": parameters, "curves": curves})


class _Padding:
    def __init__(self, model: Model, horizon: int) -> None:
        self.model, self.horizon, self.last = model, horizon, model.last_year
        self.coming = f"{self.last + 1}:{horizon}"
        self.parameters = dict(model.parameters)
        self.rates: dict[str, str] = {}

    def padded(self, recruitment_sd: float) -> Padded:
        model, last, rules = self.model, self.last, self._rules
        molting, mature, points = model.molting, model.mature_biomass, model.reference_points
        series: dict[str, list[Any]] = {kind: [] for kind in YEARLY}
        for one, year in monitoring.series_years(model):
            given = (field for field in monitoring.SERIES_VALUES if hasattr(one, field))
            changes = {field: self._value(getattr(one, field), year) for field in given}
            series[one.table].append(one.but(**changes))
        settings = {
            "seasons": [
                season.but(mortality_share=self._value(season.mortality_share, last))
                for season in model.seasons
            ],
            "recruitment": self._recruitment(recruitment_sd),
            "natural_mortality": rules(model.natural_mortality, last),
            "growth": rules(model.growth, last, small_increment_penalty=None),
            "molting": molting.but(
                probability=rules(molting.probability, last), maturing=rules(molting.maturing, last)
            ),
            "weights": rules(model.weights, last + model.survey_lead()),
            "mature_biomass": mature.but(ogive=rules(mature.ogive, last)),
            "fleets": [self._fleet(fleet) for fleet in model.fleets],
            "reference_points": points.but(
                natural_mortality=frozen(model, points.natural_mortality, last)
            ),
            "tables": monitoring.fitted_rows(model),
            "conventions": tuple(dict.fromkeys((*model.conventions, "peel_keeps_next_survey"))),
        }
        rest = {"parameters": self.parameters, "corrections": {}, "origin": None}
        longer = model.but(last_year=self.horizon, **settings, **series, **rest)
        return Padded(longer.with_rows(**monitoring.coming_rows(model, self.horizon)), self.rates)

    def _after(self, year: int) -> str:
        return f"{max(year, self.last) + 1}:{self.horizon + 1}"

    def _rules(self, rules: tuple[Any, ...], year: int, **changes: Any) -> tuple[Any, ...]:
        """The rules, and after them those of `year` again for the years to come."""
        active = (rule for rule in rules if year in self.model.years_in(rule.years))
        again = (frozen(self.model, rule, year) for rule in active)
        return (*rules, *(rule.but(years=self._after(year), **changes) for rule in again))

    def _value(self, value: Any, year: int, then: Any = None) -> Any:
        then = frozen(self.model, value, year) if then is None else then
        if then == value:
            return value
        past = value if isinstance(value, dict) else {"all": value}
        return {**past, self._after(year): then}

    def _deviations(self, name: str, sd: Any) -> str:
        if name in self.model.parameters:
            raise InputError(f"{self.model.name}: refits need the name {name}. Rename it.")
        prior = Prior(distribution="normal", mean=0.0, sd=sd)
        self.parameters[name] = Parameter(years=self.coming, lower=-35, upper=35, prior=prior)
        return name

    def _recruitment(self, sd: Any) -> Any:
        """New recruitments vary about the geometric mean of the old, at their mean sex ratio."""
        model, settings, last = self.model, self.model.recruitment, self.last
        numbers, share = (in_force(model, v, last) for v in (settings.numbers, settings.male_share))
        priors = [model.parameters[n].prior for n in by_year(model, numbers) if n != "year"]
        if len(priors) == 1 and (own := priors[0]) is not None:
            plain = (own.distribution, own.of, own.differences, own.weight)
            sd = frozen(model, own.sd, last) if plain == ("normal", "value", 0, 1.0) else sd
        level = f"mean(log({numbers}))" if by_year(model, numbers) else f"log({numbers})"
        coming = f"exp({level} + {self._deviations(RECRUITS, sd)})"
        return settings.but(
            numbers=self._value(settings.numbers, last, coming),
            male_share=self._value(
                settings.male_share, last, f"mean({share})" if by_year(model, share) else share
            ),
            sizes=self._rules(settings.sizes, last),
        )

    def _fleet(self, fleet: Fleet) -> Fleet:
        year, average = monitoring.gear_year(self.model, fleet), fleet.average
        seasons = monitoring.future_seasons(self.model, fleet)
        return fleet.but(
            gear=self._rules(fleet.gear, year),
            fishing=(*fleet.fishing, *(r for s in seasons for r in self._fishing(fleet, s))),
            average=average.but(
                handling_mortality=self._value(average.handling_mortality, year),
                female_ratio=frozen(self.model, average.female_ratio, self.last),
            ),
        )

    def _fishing(self, fleet: Fleet, season: str) -> list[Fishing]:
        """The last rates, times new deviations. Rules that shared deviations go on sharing."""
        model = self.model
        rated = [r for r in fleet.fishing if r.rate is not None and monitoring.open_years(model, r)]
        rated = [rule for rule in rated if rule.season == season] or rated
        year = max(
            (year for rule in rated for year in monitoring.open_years(model, rule)), default=0
        )
        names: dict[tuple[str, ...], str] = {}
        coming = []
        for rule in (rule for rule in rated if year in monitoring.open_years(model, rule)):
            shared = by_year(model, in_force(model, rule.rate, year))
            if shared not in names:
                names[shared] = self._deviations(f"coming_rate_{len(self.rates) + 1}", _RATE_SD)
                self.rates[names[shared]] = fleet.name
            rate = f"({frozen(model, rule.rate, year)}) * exp({names[shared]})"
            coming.append(rule.but(years=self.coming, season=season, rate=rate))
        return coming
