"""Hindcast cross-validation: how well a model predicts indices that it has not seen.

This follows Kell et al. (2021). Catches stay known, so that the skill measured is the model's
and not that of a guess at the fishery.
"""

import numpy as np
import pandas as pd

from crabjax.inference.problem import Problem
from crabjax.population.weighting import weighted


def blind_from(problem: Problem, observations: pd.DataFrame, year: int) -> Problem:
    """The problem without any observation from `year` on, other than catch."""
    unseen = (observations["year"] >= year) & (observations["kind"] != "catch")
    return weighted(problem, observations[unseen], 0.0)


def forecasts(totals: pd.DataFrame, year: int) -> pd.DataFrame:
    """Each index in `year`, with its prediction and the naive one: its last earlier value."""
    indices = totals[(totals["kind"] == "indices") & totals["fitted"] & (totals["observed"] > 0)]
    earlier = indices[indices["year"] < year].sort_values("year", kind="stable")
    table = indices.loc[indices["year"] == year, ["series", "year", "observed", "predicted"]]
    naive = table["series"].map(earlier.groupby("series")["observed"].last())
    return table.assign(naive=naive).dropna(subset="naive")


def skill(predictions: pd.DataFrame) -> pd.DataFrame:
    """The mean absolute scaled error on the log scale. Under 1, the model beats no change."""
    observed = predictions["observed"].astype(float)
    errors = predictions[["series"]].assign(
        error=np.abs(np.log(observed / predictions["predicted"].astype(float))),
        naive_error=np.abs(np.log(observed / predictions["naive"].astype(float))),
    )
    by_series = errors.groupby("series", sort=False)
    table = by_series.mean()
    table.insert(0, "n", by_series.size())
    return table.assign(mase=table["error"] / table["naive_error"]).reset_index()
