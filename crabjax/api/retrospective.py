"""Refit a model without its last years."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from crabjax.api.calls import public
from crabjax.api.fitting import Fit
from crabjax.api.study import Study, outcome, running, series_of
from crabjax.inference.batch import Progress
from crabjax.inference.checks import Check
from crabjax.inference.problem import Problem
from crabjax.inference.solution import Solution
from crabjax.studies.retrospective import mohns_rho, peels_to_refit, relative_difference

SERIES = ("mmb", "recruitment")
USUAL_RHO = (-0.22, 0.30)
"""The wider of the two guides to Mohn's rho that the Norton Sound assessment quotes."""
CONVENTION = (
    "Mohn's rho is the mean of (peel - full fit) / full fit in each peel's last year. "
    "It is positive when later data revise the estimates downwards."
)


@dataclass(frozen=True, eq=False)
class Retrospective(Study[Fit]):
    TABLES = ("peels", "timeseries")

    solutions: tuple[Solution, ...] = field(repr=False)  # of 1, 2, ... years

    @property
    def mohns_rho(self) -> dict[str, float]:
        """The mean of (peel - full fit) / full fit, over the peels that converged."""
        converged = [solution for solution in self.solutions if solution.converged]
        return {name: mohns_rho(self.fit.point, converged, name) for name in self._series}

    @property
    def _series(self) -> list[str]:
        return [name for name in SERIES if name in self.fit.point.derived]

    @property
    def peels(self) -> pd.DataFrame:
        full = self.fit.point
        return pd.DataFrame(
            {
                "peel": years,
                "last_year": one.problem.years[-1],
                "n_parameters": one.n_parameters,
                **outcome(one),
                **{f"{s}_difference": relative_difference(full, one, s) for s in self._series},
            }
            for years, one in enumerate(self.solutions, 1)
        )

    @property
    def timeseries(self) -> pd.DataFrame:
        """Each peel's series. Peel 0 is the full fit."""
        fits = enumerate((self.fit.point, *self.solutions))
        tables = [series_of(self.fit, one, peel=years) for years, one in fits]
        return pd.concat(tables, ignore_index=True).drop(columns="se")

    def _checks(self) -> Iterator[Check]:
        if (rho := self.mohns_rho["mmb"]) < USUAL_RHO[0] or rho > USUAL_RHO[1]:
            way = "down" if rho > 0 else "up"
            finding = f"Mohn's rho for MMB is {rho:+.2f}: later data revise MMB {way}wards."
            advice = "The usual range is {:+.2f} to {:+.2f}.".format(*USUAL_RHO)
            yield Check("mohns_rho", True, finding, advice, warning=True)
        said = {check.finding for check in self.fit.checks}
        for years, one in enumerate(self.solutions, 1):
            for check in one.checks:
                if not check.passed or (check.warning and check.finding not in said):
                    yield replace(check, finding=f"Peel {years}: {check.finding}")

    def _findings(self) -> dict[str, Any]:
        return {
            "peels": self.peels,
            "mohns_rho": self.mohns_rho,
            "sign_convention": CONVENTION,
            "peel_keeps_next_survey": bool(self.fit.model.survey_lead()),
        }


@public
def retro(
    fit: Fit,
    peels: int = 10,
    *,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Retrospective:
    """Refit without the last 1, 2, ... `peels` years, each from where the full fit started."""
    problems = peeled(fit, peels)
    with running(fit, "retro", device, scheduler, out, progress, peels=peels) as run:
        solutions = run.solve(problems, "Fitting peels", phased=fit.setup.start is None)
    return run.finish(Retrospective(fit, tuple(solutions)))


def peeled(fit: Fit, peels: int) -> list[Problem]:
    problem = fit.point.problem
    initial = problem if fit.setup.start is None else replace(fit.setup, start=None).problem()
    return peels_to_refit(problem, peels, initial.parameters.start)
