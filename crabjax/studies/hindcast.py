"""Hindcast cross-validation: how well a model predicts indices that it has not seen.

This follows Kell et al. (2021). Catches stay known, so that the skill measured is the model's
and not that of a guess at the fishery.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.inference.checks import Check, listing
from crabjax.inference.execution.batch import Progress
from crabjax.inference.problem import Problem
from crabjax.inference.result import Solution
from crabjax.results.calls import public
from crabjax.results.fit import Fit
from crabjax.results.study import Study, failures, observations_of, running


def blind_from(problem: Problem, observations: pd.DataFrame, year: int) -> Problem:
    """The problem without any observation from `year` on, other than catch."""
    unseen = (observations["year"] >= year) & (observations["kind"] != "catch")
    return problem.weighted(observations[unseen], 0.0)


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


@dataclass(frozen=True, eq=False)
class Hindcast(Study[Fit]):
    TABLES = ("skill", "predictions")

    years: tuple[int, ...]
    predictions: pd.DataFrame = field(repr=False)
    solutions: tuple[Solution, ...] = field(repr=False)

    @property
    def skill(self) -> pd.DataFrame:
        """Each index's mean absolute scaled error (MASE), over the fits that converged."""
        return skill(self.predictions[self.predictions["converged"]])

    def _checks(self) -> Iterator[Check]:
        yield from failures((f"Without data from {year}" for year in self.years), self.solutions)
        if len(poor := self.skill.query("mase > 1")):
            named = listing(f"{s} (MASE {m:.2f})" for s, m in poor[["series", "mase"]].to_numpy())
            finding = f"The last observed value predicts better than the model for {named}."
            yield Check("mase", True, finding, "Treat short-term trends with care.", warning=True)

    def _findings(self) -> dict[str, Any]:
        return {"skill": self.skill, "predictions": self.predictions}


@public
def hindcast(
    fit: Fit,
    years: int = 5,
    *,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Hindcast:
    """For each of the last `years` years with an index, refit with only catches from then on."""
    with running(fit, "hindcast", device, scheduler, out, progress, years=years) as run:
        predictions = observations_of(fit.point.problem)
        totals = predictions.predicted(fit.point.x)
        known = sorted(set(totals.loc[totals["kind"] == "indices", "year"]), reverse=True)
        known = [int(year) for year in known if len(forecasts(totals, year))]
        if not 1 <= years <= len(known):
            raise InputError(f"{fit.model.name} has {len(known)} years to hindcast, not {years}.")
        chosen = known[:years][::-1]
        # Like peels, these start where the fit started: at the given parameters, if any.
        problems = [blind_from(fit.point.problem, predictions.rows, y) for y in chosen]
        solutions = run.solve(problems, "Fitting hindcasts", phased=fit.setup.start is None)
        tables = [
            forecasts(predictions.predicted(one.x), year).assign(converged=one.converged)
            for year, one in zip(chosen, solutions, strict=True)
        ]
    found = pd.concat(tables, ignore_index=True)
    return run.finish(Hindcast(fit, tuple(chosen), found, tuple(solutions)))
