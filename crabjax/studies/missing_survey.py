"""How much the advice depends on the last survey: refits without it, and with stand-ins."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Progress
from crabjax.inference.problem import Problem
from crabjax.inference.result import Solution
from crabjax.results.calls import public
from crabjax.results.fit import Fit
from crabjax.results.study import Study, changes_from, failures, observations_of, running, series_of
from crabjax.studies.retrospective import mohns_rho, peels_of

_LONGEST_PAUSE = 2  # years
_STAND_INS = {"low": 0.25, "high": 0.75}


def one_survey(observations: pd.DataFrame, name: str | None) -> tuple[str, pd.DataFrame]:
    """A survey and its observations. By default it is the one with an index in the most years."""
    surveys = observations[observations["survey"]]
    years = surveys[surveys["kind"] == "indices"].groupby("fleet", sort=False)["year"]
    if not len(years):
        raise InputError("The model has no survey with an index to leave out.")
    if name is None:
        # A survey may be split into eras, each a fleet, and only the present one can be missed.
        present = years.max() >= years.max().max() - _LONGEST_PAUSE
        name = str(years.nunique()[present].idxmax())
    elif name not in years.groups:
        raise InputError(
            f"There is no survey {name!r}. Choose from {', '.join(map(str, years.groups))}."
        )
    return name, surveys[surveys["fleet"] == name]


def last_survey(problem: Problem, surveys: pd.DataFrame) -> pd.DataFrame:
    """What a survey observed in the last year in which it has an index."""
    kept = surveys["kept_from"] <= problem.years[-1]
    indices = surveys[kept & (surveys["kind"] == "indices")]
    parts = zip(map(problem.data.__getitem__, indices["part"]), indices["position"], strict=True)
    used = [np.ravel(part.get("use", part["weight"]))[position] > 0 for part, position in parts]
    if not any(used):
        raise InputError(f"The model has no survey index up to {problem.years[-1]} to leave out.")
    return surveys[surveys["year"] == indices.loc[used, "year"].max()]


def with_imputed_survey(
    problem: Problem, survey: pd.DataFrame, totals: pd.DataFrame, quantile: float
) -> Problem:
    """The problem with a low or high stand-in for each index of the survey, and nothing else.

    `totals` come from the fit without it. A stand-in is the prediction times a quantile of
    the series' predicted over observed values in other years, and has their median CV.
    """
    indices = totals[(totals["kind"] == "indices") & totals["fitted"] & (totals["observed"] > 0)]
    places = survey.loc[survey["kind"] == "indices", ["series", "position", "part"]]
    indices = indices.merge(places.reset_index(names="row"), how="left")
    missing = indices["part"].notna()
    others = indices[~missing]
    ratios = (others["predicted"] / others["observed"]).groupby(others["series"]).quantile(quantile)
    rows = indices[missing & indices["series"].isin(ratios.index)]
    values = rows["predicted"] * rows["series"].map(ratios)
    cv = rows["series"].map(others.groupby("series")["cv"].median())
    problem = problem.weighted(survey[~survey.index.isin(rows["row"])], 0.0)
    return problem.with_column(rows, "value", values).with_column(rows, "cv", cv)


@dataclass(frozen=True, eq=False)
class MissingSurvey(Study[Fit]):
    TABLES = ("runs", "timeseries")

    survey: str
    survey_years: tuple[int, ...]  # by peel
    solutions: dict[tuple[int, str], Solution] = field(repr=False)  # by peel and survey

    @property
    def runs(self) -> pd.DataFrame:
        """`survey` is "kept", "missing", "low" or "high". Changes are from the same peel's kept."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return pd.DataFrame(
                {
                    "peel": peel,
                    "survey_year": self.survey_years[peel],
                    "survey": survey,
                    **changes_from(one, self.solutions[peel, "kept"]),
                    "ofl_cv": float(one.derived_se["ofl"] / one.derived["ofl"]),
                }
                for (peel, survey), one in self.solutions.items()
            )

    @property
    def timeseries(self) -> pd.DataFrame:
        pairs = self.solutions.items()
        tables = [series_of(self.fit, one, peel=n, survey=survey) for (n, survey), one in pairs]
        return pd.concat(tables, ignore_index=True)

    @property
    def mohns_rho(self) -> dict[str, float]:
        """Of MMB, with each peel's last survey kept and missing."""
        peels = [(s, one) for (n, s), one in self.solutions.items() if n and one.converged]
        return {
            survey: mohns_rho(self.fit.point, [one for s, one in peels if s == survey], "mmb")
            for survey in ("kept", "missing")
        }

    def _checks(self) -> Iterator[Check]:
        refits = {key: one for key, one in self.solutions.items() if one is not self.fit.point}
        return failures((f"Peel {n}, survey {survey}" for n, survey in refits), refits.values())

    def _findings(self) -> dict[str, Any]:
        changes = self.runs.query("survey == 'missing'")["ofl_change"]
        return {
            "survey": self.survey,
            "runs": self.runs,
            "mean_ofl_change": changes.mean(),
            "root_mean_square_ofl_change": (changes**2).mean() ** 0.5,
            "mohns_rho": self.mohns_rho,
        }


@public
def missing_survey(
    fit: Fit,
    peels: int = 3,
    *,
    survey: str | None = None,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> MissingSurvey:
    """Refit the model and each peel without its last survey, and the model with stand-ins.

    `survey` is the fleet that is missed. The default is the one with an index in the most years.
    """
    problems = [fit.point.problem, *(peels_of(fit, peels) if peels else [])]
    predictions = observations_of(fit.point.problem)
    name, rows = one_survey(predictions.rows, survey)
    surveys = [last_survey(problem, rows) for problem in problems]
    settings: dict[str, Any] = {"peels": peels, "survey": name}
    with running(fit, "missing-survey", device, scheduler, out, progress, **settings) as run:
        # Parameters that only the survey informs must not keep the values that it gave them.
        blind = [p.weighted(rows, 0.0) for p, rows in zip(problems, surveys, strict=True)]
        phased = fit.setup.start is None
        found = run.solve([*problems[1:], *blind], "Refitting", phased=phased, standard_errors=True)
        solutions = {}
        for n, pair in enumerate(zip([fit.point, *found[:peels]], found[peels:], strict=True)):
            solutions[n, "kept"], solutions[n, "missing"] = pair
        if (missing := solutions[0, "missing"]).converged:
            totals, start = predictions.predicted(missing.x), problems[0].starting_at(missing.x)
            imputed = [
                with_imputed_survey(start, surveys[0], totals, quantile)
                for quantile in _STAND_INS.values()
            ]
            found = run.solve(imputed, "Fitting stand-ins", standard_errors=True)
            solutions |= {(0, name): one for name, one in zip(_STAND_INS, found, strict=True)}
    years = tuple(int(rows["year"].iloc[0]) for rows in surveys)
    by_peel = dict(sorted(solutions.items(), key=lambda item: item[0][0]))
    return run.finish(MissingSurvey(fit, name, years, by_peel))
