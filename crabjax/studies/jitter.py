"""Refit from scattered start values, to find out whether a fit is the best of several optima."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from crabjax.errors import MOST_REFITS, InputError, require_count, require_seed
from crabjax.inference.checks import Check, concerns
from crabjax.inference.execution.batch import Progress
from crabjax.inference.optimise.search import estimated
from crabjax.inference.problem import Problem
from crabjax.inference.result import Solution
from crabjax.results.calls import public
from crabjax.results.fit import Fit
from crabjax.results.study import Study, outcome, running
from crabjax.store.folder import ResultFolder

SAME_OPTIMUM = 1e-4  # fits whose objectives differ by less are taken to be one
FRACTION = 0.3
RIVAL_GAP = 3.0  # in the objective: a likelihood ratio of 1 in 20
RIVAL_CHANGE = 0.1  # in the OFL: the smallest buffer that the Council uses
_SEPARATING = 10  # parameters listed for each optimum


def jittered(
    problem: Problem, movable: Bool[np.ndarray, " parameter"], fraction: float, seed: int, run: int
) -> Problem:
    """The problem from other start values, which depend only on the seed and the run's number.

    As in Stock Synthesis, a normal deviate with sd `fraction` is added to the probit of a
    parameter's place between its bounds. Wide or absent bounds would scatter it absurdly, so
    they are first drawn in to within four times its size, or four, of its start.
    """
    table = problem.parameters
    index = estimated(table)
    index = index[movable[index] & ~table.random[index]]
    here = np.clip(table.start, table.lower, table.upper)[index]
    room = 4 * np.maximum(np.abs(here), 1)
    lower = np.maximum(table.lower[index], here - room)
    span = np.minimum(table.upper[index], here + room) - lower
    place = ndtri(np.clip((here - lower) / span, 0.01, 0.99))
    deviates = np.random.default_rng([seed, run]).normal(size=len(index))
    start = table.start.copy()
    start[index] = lower + span * ndtr(place + fraction * deviates)
    return problem.starting_at(start)


def group_optima(solutions: Sequence[Solution]) -> list[list[int]]:
    """The positions of the converged solutions, grouped by optimum, from the lowest up."""
    groups: list[list[int]] = []
    converged = (i for i, one in enumerate(solutions) if one.converged)
    for i in sorted(converged, key=lambda i: solutions[i].objective):
        if groups and solutions[i].objective - solutions[groups[-1][0]].objective < SAME_OPTIMUM:
            groups[-1].append(i)
        else:
            groups.append([i])
    return groups


def distances(best: Solution, other: Solution) -> Float[np.ndarray, " parameter"]:
    """How far each parameter lies from the best fit's, in the smaller of their standard errors.

    It is NaN where neither has a standard error, unless they lie on opposite bounds.
    """
    change, table = other.x - best.x, best.problem.parameters
    across = table.free & (change != 0) & (np.abs(change) == table.upper - table.lower)
    se = np.fmin(best.parameter_se, other.parameter_se)
    return np.where(across, np.copysign(np.inf, change), change / se)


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
        return (*concerns(self.best.checks), *self._checks())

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
            **self._tables(),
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
            start = solutions[groups[0][0] - 1].starts(problem)
            (found,) = run.solve([start], "Finishing the best", standard_errors=True)
            # Peels start from a fit's start values, which must not have seen their future.
            best = Fit.of(fit.setup, replace(found, problem=problem))
    return run.finish(Jitter(fit, tuple(solutions), best))
