"""Refit from scattered start values."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.api.calls import public
from crabjax.api.fitting import Fit
from crabjax.api.study import Study, outcome, running
from crabjax.counts import MOST_REFITS, require_count, require_seed
from crabjax.errors import InputError
from crabjax.inference.batch import Progress
from crabjax.inference.checks import Check
from crabjax.inference.solution import Solution
from crabjax.store.folder import ResultFolder
from crabjax.studies.jitter import distances, group_optima, jittered

FRACTION = 0.3
RIVAL_GAP = 3.0  # in the objective: a likelihood ratio of 1 in 20
RIVAL_CHANGE = 0.1  # in the OFL: the smallest buffer that the Council uses
_SEPARATING = 10  # parameters listed for each optimum


@dataclass(frozen=True, eq=False)
class Jitter(Study[Fit]):
    TABLES = ("runs", "optima", "differences")

    solutions: tuple[Solution, ...] = field(repr=False)
    best: Fit  # the reported fit itself, unless a run beat it

    @property
    def beats_fit(self) -> bool:
        return self.best is not self.fit

    @cached_property
    def _fits(self) -> tuple[Solution, ...]:
        return (self.fit.point, *self.solutions)

    @cached_property
    def _groups(self) -> list[list[int]]:
        return group_optima(self._fits)

    @property
    def runs(self) -> pd.DataFrame:
        """`optimum` counts from 1, the lowest, and is 0 for a run that did not converge."""
        optimum = {run: n for n, group in enumerate(self._groups, 1) for run in group}
        return pd.DataFrame(
            {"run": run, **outcome(one), "optimum": optimum.get(run, 0)}
            for run, one in enumerate(self.solutions, 1)
        )

    @property
    def optima(self) -> pd.DataFrame:
        rows = [
            {
                "optimum": n,
                "runs": len(set(group) - {0}),
                "reported": 0 in group,
                **outcome(self._fits[group[0]]),
            }
            for n, group in enumerate(self._groups, 1)
        ]
        columns = ["optimum", "runs", "reported", *outcome(self.fit.point)]
        return pd.DataFrame(rows, columns=columns).drop(columns=["converged", "max_gradient"])

    @property
    def differences(self) -> pd.DataFrame:
        """What separates each optimum from the best: natural values, and standard errors apart."""
        rows, best = [], self.best.estimates["estimate"]
        for n, group in enumerate(self._groups[1:], 2):
            other = self._fits[group[0]]
            values = replace(self.fit, point=other).estimates["estimate"]
            apart = np.nan_to_num(distances(self.best.point, other), posinf=np.inf, neginf=-np.inf)
            order = np.argsort(-np.abs(apart))[:_SEPARATING]
            rows += [
                (n, best.index[i], best.iloc[i], values.iloc[i], apart[i])
                for i in order
                if abs(apart[i]) > (0.5 if i != order[0] else 0)
            ]
        return pd.DataFrame(rows, columns=["optimum", "name", "best", "value", "distance"])

    @property
    def checks(self) -> tuple[Check, ...]:
        """The study's own, and whatever the best fit failed or warned of."""
        inherited = [check for check in self.best.checks if check.warning or not check.passed]
        return (*inherited, *self._checks())

    def _checks(self) -> Iterator[Check]:
        converged, runs = sum(one.converged for one in self.solutions), len(self.solutions)
        finding, advice = f"{converged} of {runs} runs converged.", "Try a smaller fraction."
        yield Check("jitter_runs", converged > 0, finding, advice, 0 < converged < 0.8 * runs)
        yield from self._rivals()
        if self.beats_fit:
            best, fit = (outcome(one.point) for one in (self.best, self.fit))
            finding = (
                f"A run beats the reported fit{'' if self.fit.converged else ', which failed'}: "
                f"objective {best['objective']:.6f} against {fit['objective']:.6f}, "
                f"and OFL {best['ofl']:.6g} against {fit['ofl']:.6g}."
            )
            advice = "Go on from the better fit: `.best`, or jitter/best in the result folder."
            yield Check("better_optimum", True, finding, advice, warning=True)

    def _rivals(self) -> Iterator[Check]:
        table = self.optima
        if len(table) < 2 or not (ofl := table["ofl"].iloc[0]) > 0:
            return
        table = table.assign(gap=table["objective"] - table["objective"].iloc[0])
        table = table.assign(change=table["ofl"] / ofl - 1)
        rivals = table[(table["gap"] < RIVAL_GAP) & (table["change"].abs() > RIVAL_CHANGE)]
        if len(rivals := rivals[~rivals["reported"]]):  # that one has its own finding
            rival = rivals.iloc[int(rivals["change"].abs().argmax())]
            finding = (
                f"A rival optimum, only {rival['gap']:.2g} worse in the objective, has an OFL of "
                f"{rival['ofl']:.6g} ({rival['change']:+.0%})."
            )
            advice = "The data hardly choose between them."
            yield Check("rival_optimum", True, finding, advice, warning=True)

    def _findings(self) -> dict[str, Any]:
        return {
            "best_objective": self.best.objective if self.best.converged else None,
            "best_ofl": self.best.point.derived["ofl"] if self.best.converged else None,
            "beats_fit": self.beats_fit,
            **{name: getattr(self, name) for name in self.TABLES},
        }

    def _write(self, folder: ResultFolder, command: str) -> None:
        self.best._write(folder, f"{command}/best")
        super()._write(folder, command)


def require_jitter(runs: int, fraction: float, seed: int) -> None:
    require_count("runs", runs, 1, MOST_REFITS)
    require_seed(seed)
    if not 0 < fraction <= 3:
        raise InputError(f"The jitter fraction must be above 0 and at most 3, not {fraction}.")


@public
def jitter(
    fit: Fit,
    runs: int = 20,
    *,
    fraction: float = FRACTION,
    seed: int = 0,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Jitter:
    """Refit from values scattered around those that the fit started from."""
    require_jitter(runs, fraction, seed)
    problem, elements = fit.point.problem, fit.model.elements()
    movable = np.broadcast_to(elements.get("jitter", True), len(elements)).astype(bool)
    if not (movable & problem.parameters.free).any():
        raise InputError(f"{fit.model.name} marks none of its estimated parameters for jitter.")
    problems = [jittered(problem, movable, fraction, seed, run) for run in range(runs)]
    settings: dict[str, Any] = {"runs": runs, "fraction": fraction, "seed": seed}
    with running(fit, "jitter", device, scheduler, out, progress, **settings) as run:
        solutions = run.solve(problems, "Fitting jitters", phased=fit.setup.start is None)
        best, groups = fit, group_optima([fit.point, *solutions])
        if groups and 0 not in groups[0]:
            start = problem.starting_at(solutions[groups[0][0] - 1].x)
            (found,) = run.solve([start], "Finishing the best", standard_errors=True)
            # Peels start from a fit's start values, which must not have seen their future.
            best = Fit.of(fit.setup, replace(found, problem=problem))
    return run.finish(Jitter(fit, tuple(solutions), best))
