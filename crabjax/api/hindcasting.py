"""Predict each of the last indices from a fit that has not seen it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from crabjax.api.calls import public
from crabjax.api.fitting import Fit
from crabjax.api.study import Study, failures, predictions_of, running
from crabjax.errors import InputError
from crabjax.inference.batch import Progress
from crabjax.inference.checks import Check, listing
from crabjax.inference.solution import Solution
from crabjax.studies.hindcast import blind_from, forecasts, skill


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
        predictions = predictions_of(fit)
        totals = predictions.totals(fit.point.x)
        known = sorted(set(totals.loc[totals["kind"] == "indices", "year"]), reverse=True)
        known = [int(year) for year in known if len(forecasts(totals, year))]
        if not 1 <= years <= len(known):
            raise InputError(f"{fit.model.name} has {len(known)} years to hindcast, not {years}.")
        chosen = known[:years][::-1]
        # Like peels, these start where the fit started: at the given parameters, if any.
        problems = [blind_from(fit.point.problem, predictions.observations, y) for y in chosen]
        solutions = run.solve(problems, "Fitting hindcasts", phased=fit.setup.start is None)
        tables = [
            forecasts(predictions.totals(one.x), year).assign(converged=one.converged)
            for year, one in zip(chosen, solutions, strict=True)
        ]
    found = pd.concat(tables, ignore_index=True)
    return run.finish(Hindcast(fit, tuple(chosen), found, tuple(solutions)))
