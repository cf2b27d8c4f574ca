"""Search a fitted model for other optima, and set out what was found."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from crabjax import runtime
from crabjax.inference.checks import Check
from crabjax.inference.optima.account import NEAR, Optima, distances
from crabjax.inference.optima.explore import explore
from crabjax.inference.optima.hops import FRACTION, jittered
from crabjax.inference.problem import Problem
from crabjax.inference.result import Solution
from crabjax.model.parameters import SCALE_COLUMNS, to_natural
from crabjax.results.setup import Setup

QUANTITIES = ("ofl", "b_msy", "projected_mmb")
STARTS = 10
RIVAL_GAP = 3.0  # in the objective: a likelihood ratio of 1 in 20
RIVAL_CHANGE = 0.1  # in the OFL: the smallest buffer that the Council uses
_SEPARATING = 10  # parameters or components listed for each optimum


def outcome(solution: Solution) -> dict[str, Any]:
    """The columns that every table of refits has."""
    return {
        "objective": solution.objective,
        "converged": solution.converged,
        "max_gradient": solution.max_gradient,
        **{name: float(solution.derived[name]) for name in QUANTITIES},
    }


def movable(setup: Setup) -> np.ndarray:
    """Which parameters the model lets a jitter move."""
    elements = setup.model.elements()
    return np.broadcast_to(elements.get("jitter", True), len(elements)).astype(bool)


def at_initial_values(setup: Setup, problem: Problem) -> Problem:
    """With the model's own starts for its free parameters, whatever values were given."""
    if setup.start is None:
        return problem
    table, own = problem.parameters, replace(setup, start=None).problem().parameters.start
    return problem.starting_at(
        np.where(table.free, np.clip(own, table.lower, table.upper), table.start)
    )


def search_from(
    setup: Setup, fit: Solution, starts: int, seed: int, fraction: float = FRACTION, **running: Any
) -> Optima:
    """Starts are scattered round the initial values, and begin with those if they are untried."""
    home, marked = at_initial_values(setup, fit.problem), movable(setup)
    marked = marked if (marked & home.parameters.free).any() else ~marked
    problems = [jittered(home, marked, fraction, seed, run) for run in range(starts)]
    problems = problems if setup.start is None else [home, *problems][:starts]
    return explore(fit, problems, home.parameters.start, seed=seed, **running)


@dataclass(frozen=True, eq=False)
class Account:
    """Tables of the optima, which count from 1, the lowest."""

    setup: Setup
    found: Optima

    @cached_property
    def optima(self) -> pd.DataFrame:
        found = self.found
        with runtime.computing():
            barriers = dict(enumerate(found.barriers()))
        rows = [
            {
                "optimum": n + 1,
                "runs": sum(0 < i <= len(found.runs) for i in group),
                "reported": 0 in group,
                **outcome(found.fits[group[0]]),
                "times_found": times,
                "barrier": barriers.get(n, np.nan),
            }
            for n, (group, times) in enumerate(zip(found.groups, found.times_found, strict=True))
        ]
        columns = [
            "optimum",
            "runs",
            "reported",
            "objective",
            *QUANTITIES,
            "times_found",
            "barrier",
        ]
        return pd.DataFrame(rows, columns=columns)

    @property
    def differences(self) -> pd.DataFrame:
        """What separates each optimum from the best: natural values, and standard errors apart."""
        elements, best, rows = self.setup.model.elements(), self.found.best, []
        scales, names = [elements[c].to_numpy() for c in SCALE_COLUMNS], list(elements["name"])
        for n, other in enumerate(self.found.distinct[1:], 2):
            ours, theirs = (to_natural(one.x, *scales)[0] for one in (best, other))
            apart = np.nan_to_num(distances(best, other), posinf=np.inf, neginf=-np.inf)
            order = np.argsort(-np.abs(apart))[:_SEPARATING]
            rows += [
                (n, names[i], ours[i], theirs[i], apart[i])
                for i in order
                if abs(apart[i]) > (0.5 if i != order[0] else 0)
            ]
        return pd.DataFrame(rows, columns=["optimum", "name", "best", "value", "distance"])

    @property
    def components(self) -> pd.DataFrame:
        """The terms that tell each optimum from the best. A negative change favours it."""
        best, rows = pd.Series(self.found.best.components), []
        for n, other in enumerate(self.found.distinct[1:], 2):
            change = (pd.Series(other.components) - best).sort_values(key=abs, ascending=False)
            rows += [(n, *row) for row in change[change.abs() > 0.05].head(_SEPARATING).items()]
        return pd.DataFrame(rows, columns=["optimum", "component", "change"])

    @property
    def effort(self) -> dict[str, Any]:
        found = self.found
        return {
            "starts": len(found.runs),
            "gradient_evaluations": found.gradients,
            "first_objective": found.first.objective,
            "near_optima": found.within(NEAR),
            "chance_of_better": found.chance_of_better,
        }

    def rivals(self, but_first: bool) -> Iterator[Check]:
        """`but_first` leaves out the first fit's optimum, which may have a finding of its own."""
        best, others = (
            self.found.best,
            zip(self.found.groups[1:], self.found.distinct[1:], strict=True),
        )
        if not (ofl := float(best.derived["ofl"])) > 0:
            return
        changes = {
            one: float(one.derived["ofl"]) / ofl - 1
            for group, one in others
            if one.objective < best.objective + RIVAL_GAP and not (but_first and 0 in group)
        }
        rival = max(changes, key=lambda one: abs(changes[one]), default=None)
        if rival is not None and abs(changes[rival]) > RIVAL_CHANGE:
            finding = (
                f"A rival optimum, only {rival.objective - best.objective:.2g} worse in the "
                f"objective, has an OFL of {rival.derived['ofl']:.6g} ({changes[rival]:+.0%})."
            )
            advice = "The data hardly choose between them."
            yield Check("rival_optimum", True, finding, advice, warning=True)

    def better(self, opening: str, advice: str) -> Iterator[Check]:
        if self.found.better is not None:
            best, fit = outcome(self.found.better), outcome(self.found.first)
            finding = (
                f"{opening} beats the reported fit{'' if fit['converged'] else ', which failed'}: "
                f"objective {best['objective']:.6f} against {fit['objective']:.6f}, "
                f"and OFL {best['ofl']:.6g} against {fit['ofl']:.6g}."
            )
            yield Check("better_optimum", True, finding, advice, warning=True)
