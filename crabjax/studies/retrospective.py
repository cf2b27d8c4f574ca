"""Retrospective analysis: refit without the last years, and measure the drift."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Progress
from crabjax.inference.optima.explore import CHANGED, changes_of
from crabjax.inference.problem import Problem
from crabjax.inference.result import Point, Solution
from crabjax.results.calls import public
from crabjax.results.fit import Fit
from crabjax.results.optima import at_initial_values
from crabjax.results.study import Study, outcome, running, series_of

SERIES = ("mmb", "recruitment")
USUAL_RHO = (-0.22, 0.30)
"""The wider of the two guides to Mohn's rho that the Norton Sound assessment quotes."""
CONVENTION = (
    "Mohn's rho is the mean of (peel - full fit) / full fit in each peel's last year. "
    "It is positive when later data revise the estimates downwards."
)


def peels_to_refit(problem: Problem, count: int, initial: np.ndarray) -> list[Problem]:
    """Peels of 1 to `count` years. None starts from the full fit, which has seen their future.

    Parameters that a peel fixes still count in zero-sum penalties. They take the model's
    `initial` values, in case the problem's start values are themselves estimates.
    """
    if count < 1:
        raise InputError(f"A retrospective needs at least 1 peel, not {count}.")
    table = problem.parameters
    longest_first = [problem.peeled(years) for years in range(count, 0, -1)]
    return [
        one.starting_at(np.where(table.free & ~one.parameters.free, initial, table.start))
        for one in reversed(longest_first)
    ]


def relative_difference(full: Point, peel: Point, series: str) -> float:
    """(peel - full) / full, in the peel's last year."""
    last = len(peel.problem.years) - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(peel.derived[series][last] / full.derived[series][last] - 1)


def mohns_rho(full: Point, peels: Sequence[Point], series: str) -> float:
    """The mean relative difference. It is positive if later data revise estimates downwards."""
    differences = [relative_difference(full, peel, series) for peel in peels]
    return float(np.mean(differences)) if differences else np.nan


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
                CHANGED: bool(changes_of(one)),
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
    search: bool = False,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Retrospective:
    """Refit without the last 1, 2, ... `peels` years, each from where the full fit started.

    Each then tries any optima that the fit found. With `search`, it looks for others too.
    """
    problems = peels_of(fit, peels)
    with running(
        fit, "retro", device, scheduler, out, progress, peels=peels, search=search or None
    ) as run:
        solutions = run.solve(problems, "Fitting peels", phased=fit.setup.start is None)
        solutions = run.searched(fit, solutions, search)
    return run.finish(Retrospective(fit, tuple(solutions)))


def peels_of(fit: Fit, peels: int) -> list[Problem]:
    problem = fit.point.problem
    return peels_to_refit(problem, peels, at_initial_values(fit.setup, problem).parameters.start)
