"""Problems that leave out one source of data, or the last survey."""

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.inference.problem import Problem
from crabjax.population.weighting import weighted, with_column

_LONGEST_PAUSE = 2  # years


def sources(observations: pd.DataFrame) -> pd.Series:
    """Each observation's source: its fleet and kind of data, as in "NMFS/indices"."""
    return (observations["fleet"] + "/" + observations["kind"]).str.removeprefix("/")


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
    problem = weighted(problem, survey[~survey.index.isin(rows["row"])], 0.0)
    return with_column(with_column(problem, rows, "value", values), rows, "cv", cv)
