"""A Tier 4 model as a Problem: the smoother's, with the OFL among its derived quantities."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from crabjax.errors import InputError
from crabjax.inference.problem import Data, Problem
from crabjax.management.tier4 import Tier4, tier4
from crabjax.model.survey.indices import SurveyModel
from crabjax.model.tiers.stocks import Tier4Model
from crabjax.smoother import likelihood
from crabjax.smoother import problem as smoother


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
    return tier4(smoother.derived(x, data)["biomass"], data["stock"])[0]


def year_ahead(x: Float[Array, " parameter"], data: Data) -> dict[str, Any]:
    """In place of a problem's derived quantities: what its OFL is found from."""
    derived, ahead = tier4(smoother.derived(x, data)["biomass"], data["stock"])
    return {"b_msy": derived["b_msy"], "f_msy": derived["f_msy"], "ahead": tuple(ahead)}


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


class SurveyPredictions:
    """The `Observations` of a smoother, whose only table is that of totals."""

    def __init__(self, model: SurveyModel, problem: Problem) -> None:
        self._data, tables = problem.data, []
        for part, index in (("biomass", model.biomass), ("cpue", model.cpue)):
            if index is not None:
                year, stratum = np.nonzero(index.observed)
                names = [f"{part}[{name}]" for name in index.strata]
                columns = {
                    "part": part,
                    "position": np.flatnonzero(index.observed),
                    "series": np.array(names)[stratum],
                    "year": np.array(model.years)[year],
                    "observed": index.value[year, stratum],
                    "cv": index.cv[year, stratum],
                }
                tables.append(pd.DataFrame(columns))
        rows = pd.concat(tables, ignore_index=True)
        self.rows = rows.assign(
            kind="indices", fleet=rows["part"], survey=True, kept_from=rows["year"] - 1
        )

    def predicted(self, x: np.ndarray, table: str = "totals") -> pd.DataFrame:
        logs = {"biomass": likelihood.log_biomass, "cpue": likelihood.log_cpue}
        predicted = [
            np.exp(logs[str(part)](x, self._data)).ravel()[rows["position"]]  # type: ignore[arg-type]
            for part, rows in self.rows.groupby("part", sort=False)
        ]
        columns = ["kind", "series", "year", "position", "observed", "cv"]
        return self.rows[columns].assign(predicted=np.concatenate(predicted), fitted=True)
