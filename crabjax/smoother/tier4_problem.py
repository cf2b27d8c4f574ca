"""A Tier 4 model as a Problem: the smoother's, with the OFL among its derived quantities."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Array, Float

from crabjax.errors import InputError
from crabjax.inference.problem import Data, Problem
from crabjax.management.tier4 import Tier4, tier4
from crabjax.model.tiers.stocks import Tier4Model
from crabjax.smoother import problem as smoother
from crabjax.smoother.predictions import SurveyPredictions


def tier4_problem(model: Tier4Model, start: Mapping[str, float] | None = None) -> Problem:
    """Its years are the completed ones, so Mohn's rho is that of MMB at mating."""
    survey = smoother.survey_problem(model.survey)
    table, start = survey.parameters, start or {}
    problem = replace(
        survey,
        key=f"tier 4 {survey.key}",
        data={**survey.data, "stock": _stock(model, 0)},
        derived=_derived,
        years=model.survey.years[:-1],
        observations=SurveyPredictions(model.survey, survey),
        peel=functools.partial(_peel, model),
    )
    values = [start.get(name, value) for name, value in zip(table.names, table.start, strict=True)]
    return problem.starting_at(np.array(values))


def _derived(x: Float[Array, " parameter"], data: Data) -> dict[str, Array]:
    return tier4(smoother.derived(x, data)["biomass"], data["stock"])


def _peel(model: Tier4Model, problem: Problem, years: int) -> Problem:
    """The assessment as it stood that many years ago. Later states integrate to one."""
    years += len(model.survey.years) - 1 - len(problem.years)
    end = np.flatnonzero(model.survey.biomass.observed.any(1))[-1] + 1 - years
    data: Data = {**problem.data, "stock": _stock(model, years)}
    for kind in {"biomass", "cpue"} & set(data):
        weight = data[kind]["weight"]
        data[kind] = {**data[kind], "weight": weight * (np.arange(len(weight)) < end)[:, None]}
    if np.count_nonzero(data["biomass"]["weight"], axis=0).min() < 2:
        raise InputError(f"A peel of {years} years leaves fewer than two surveys.")
    return replace(problem, data=data, years=model.survey.years[: -1 - years])


def _stock(model: Tier4Model, peel: int) -> Tier4:
    settings, catch = model.settings, model.mortality()

    def mean_over(years: tuple[int, ...]) -> np.ndarray:
        return np.isin(model.survey.years, years) / len(years)

    stock = Tier4(
        retained=np.append(catch["retained"], 0.0),
        mature_male_discards=np.append(catch["discard_mature_male"], 0.0),
        b_msy_years=mean_over(model.years_in("b_msy_years", peel)),
        discard_years=mean_over(model.years_in("discard_years", peel)),
        assessment_year=mean_over((settings.assessment_year - peel,)),
        mature_male_share=model.mature_male_share(peel),
        natural_mortality=settings.natural_mortality,
        survey_to_fishery=settings.survey_to_fishery,
        fishery_to_mating=settings.fishery_to_mating,
        recruits_before_mating=settings.recruits_before_mating,
        gamma=settings.gamma,
        alpha=settings.alpha,
        beta=settings.beta,
    )
    return Tier4(*map(np.asarray, stock))
