"""Likelihood profiles: the best fit with a parameter, or a derived quantity, held at each value."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from crabjax.errors import MOST_REFITS, InputError, require_count, unknown
from crabjax.inference.checks import Check, listing
from crabjax.inference.execution.batch import Progress
from crabjax.inference.optima.account import SAME_OPTIMUM
from crabjax.inference.optima.explore import CHANGED, changes_of
from crabjax.inference.problem import Data, Problem
from crabjax.inference.result import Solution
from crabjax.model.parameters import SCALE_COLUMNS, Parameter
from crabjax.results.calls import public
from crabjax.results.fit import Fit
from crabjax.results.study import Study, failures, outcome, running, size_structured

SolveAll = Callable[[Sequence[Problem]], list[Solution]]
Values = Float[np.ndarray, " point"]

RISE_AT_95 = 1.920729410347062  # half the 95th percentile of chi-squared with 1 degree of freedom
_STIFFNESS = 1e3  # of the constraint, against the profile's own curvature at the fit
_ON_TARGET = 1e-5  # in standard errors
_ROUNDS = 6
_SPAN = 3  # standard errors on each side


def over_parameter(
    fit: Solution, problem: Problem, position: int, values: Values, solve_all: SolveAll
) -> list[Solution]:
    """`problem` is the fit's own, or one that was rebuilt with a fixed parameter free."""
    table = problem.parameters
    phase = np.where(np.arange(len(fit.x)) == position, 0, table.phase)
    held = replace(problem, parameters=replace(table, phase=phase))
    # The others start where the fit's covariance expects them to follow.
    follow = np.zeros(len(fit.x))
    if np.isfinite(fit.parameter_se[position]):
        column = fit.covariance[:, np.searchsorted(fit.index, position)]
        follow[fit.index] = column / fit.parameter_se[position] ** 2
    starts = fit.x + np.outer(_within_reach(values - fit.x[position], fit, position), follow)
    starts[:, position] = values
    return solve_all([held.starting_at(start) for start in starts])


def _within_reach(shifts: Values, fit: Solution, position: int) -> Values:
    reach = 3 * np.nan_to_num(fit.parameter_se[position])
    return np.clip(shifts, -reach, reach)


@dataclass(frozen=True)
class _Constrained:
    """A Problem's terms, and an augmented Lagrangian that holds a quantity at a target."""

    terms: Callable[[Array, Data], Array]
    derived: Callable[[Array, Data], dict[str, Array]]
    quantity: str
    position: int | None  # of the year, in a series

    def __call__(self, x: Array, data: Data) -> Array:
        value = self.derived(x, data)[self.quantity]
        target, se, multiplier = data["constraint"]
        miss = ((value if self.position is None else value[self.position]) - target) / se
        return jnp.append(self.terms(x, data), multiplier * miss + _STIFFNESS / 2 * miss**2)


def over_derived(
    fit: Solution, quantity: str, position: int | None, values: Values, solve_all: SolveAll
) -> list[Solution]:
    """By the method of multipliers (Nocedal and Wright 2006, section 17.3).

    The constraint is not reported, so each objective is the model's own at that value.
    """
    where = () if position is None else position
    estimate, se = float(fit.derived[quantity][where]), float(fit.derived_se[quantity][where])
    problem = replace(
        fit.problem,
        key=f"{fit.problem.key}|{quantity}|{position}",
        terms=_Constrained(fit.problem.terms, fit.problem.derived, quantity, position),
        term_names=(*fit.problem.term_names, "constraint"),
        anchors=fit.problem.anchors | {"constraint"},
        random=replace(fit.problem.random, exact=False, unconstrained=fit.problem),
    )
    multipliers = (estimate - values) / se  # exact if the profile is a parabola
    solutions, misses = [fit] * len(values), np.zeros(len(values))
    pending = list(range(len(values)))
    for _ in range(_ROUNDS):
        constraints = (np.array([values[i], se, multipliers[i]]) for i in pending)
        problems = [
            solutions[i].starts(replace(problem, data={**problem.data, "constraint": row}))
            for i, row in zip(pending, constraints, strict=True)
        ]
        for i, solution in zip(pending, solve_all(problems), strict=True):
            solution = replace(solution, checks=(*solution.checks, *changes_of(solutions[i])))
            solutions[i], misses[i] = solution, (solution.derived[quantity][where] - values[i]) / se
        multipliers = multipliers + _STIFFNESS * misses
        pending = [i for i in pending if solutions[i].converged and abs(misses[i]) > _ON_TARGET]
        if not pending:
            break
    for i in pending:
        finding = f"The nearest value reached is {solutions[i].derived[quantity][where]:.6g}."
        failed = Check("constraint", False, finding, "The bounds may rule this value out.")
        solutions[i] = replace(solutions[i], checks=(*solutions[i].checks, failed))
    return solutions


def interval(values: Values, rises: Values, estimate: float) -> tuple[float, float]:
    """Where the profile first rises by 1.92 on each side; NaN on a side where it does not.

    The root of the rise is near a straight line in the value, so that is what is interpolated.
    """
    ends = []
    for side in (-1, 1):
        away = side * (values - estimate)
        order = np.flatnonzero(away > 0)[np.argsort(away[away > 0])]
        path = np.append(estimate, values[order])
        roots = np.sqrt(np.append(0, np.maximum(rises[order], 0)))
        past = int(np.argmax(roots >= RISE_AT_95**0.5))
        pair = slice(past - 1, past + 1)
        ends.append(float(np.interp(RISE_AT_95**0.5, roots[pair], path[pair])) if past else np.nan)
    return ends[0], ends[1]


@dataclass(frozen=True, eq=False)
class Profile(Study[Fit]):
    TABLES = ("points", "components")

    over: str
    estimate: float  # at the fit; a natural value, for a parameter
    estimated: bool
    values: tuple[float, ...] = field(repr=False)
    solutions: tuple[Solution, ...] = field(repr=False)

    @property
    def _path(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and objectives that are known to lie on the profile."""
        pairs = list(zip(self.values, self.solutions, strict=True))
        pairs += [(self.estimate, self.fit.point)] * self.estimated
        known = [(value, one.objective) for value, one in pairs if one.converged]
        values, objectives = np.array(known or [(np.nan, np.nan)]).T
        return values, objectives

    @property
    def points(self) -> pd.DataFrame:
        """`change` is the rise above the lowest objective found."""
        table = pd.DataFrame(map(outcome, self.solutions))
        table.insert(0, "value", self.values)
        changed = [bool(changes_of(one)) for one in self.solutions]
        return table.assign(change=table["objective"] - self._path[1].min(), **{CHANGED: changed})

    @property
    def components(self) -> pd.DataFrame:
        """At the points that converged. `change` is the rise above the component's own lowest."""
        rows = [
            (value, name, term)
            for value, one in zip(self.values, self.solutions, strict=True)
            for name, term in one.components.items()
            if one.converged
        ]
        table = pd.DataFrame(rows, columns=["value", "component", "objective"])
        lowest = table.groupby("component")["objective"].transform("min")
        return table.assign(change=table["objective"] - lowest)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% profile interval. An end that the points do not reach is NaN."""
        values, objectives = self._path
        return interval(values, objectives - objectives.min(), values[objectives.argmin()])

    def _checks(self) -> Iterator[Check]:
        yield from failures((f"At {value:.6g}" for value in self.values), self.solutions)
        points = zip(self.values, self.solutions, strict=True)
        if changed := [f"{value:.6g}" for value, one in points if changes_of(one)]:
            finding = f"The profile of {self.over} changed optimum at {listing(changed)}."
            advice = "A search found lower fits there, and those are the ones reported."
            yield Check(CHANGED, True, finding, advice, warning=True)
        values, objectives = self._path
        if self.estimated and objectives.min() < self.fit.objective - SAME_OPTIMUM:
            finding = (
                f"At {values[objectives.argmin()]:.6g} the objective is {objectives.min():.6f}, "
                f"below the fit's {self.fit.objective:.6f}."
            )
            advice = "The fit is not the best optimum. Fit with a search."
            yield Check("better_optimum", True, finding, advice, warning=True)

    def _findings(self) -> dict[str, Any]:
        rows = zip(self.points.to_dict("records"), self.solutions, strict=True)
        points = [{**row, "components": one.components} for row, one in rows]
        facts = {"over": self.over, "estimate": self.estimate, "estimated": self.estimated}
        return {**facts, "interval": self.interval, "points": points}


@public
def profile(
    fit: Fit,
    over: str,
    values: Sequence[float] | None = None,
    *,
    points: int = 9,
    search: bool = False,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Profile:
    """Refit with a parameter, or a quantity such as "ofl" or "mmb[2020]", held at each value.

    Without `values`, there are `points` of them within three standard errors of the estimate.
    Each tries any optima that the fit found. With `search`, it looks for others too.
    """
    require_grid(values, points)
    if not fit.converged:
        raise InputError("A profile starts from a fit that converged, and this one did not.")
    estimates, derived = fit.estimates, fit.point.derived
    originals = {label: name for name, label in estimates["original"].items() if label}
    name = over if over in estimates.index else str(originals.get(over, over))
    if name in estimates.index:
        position, row = list(estimates.index).index(name), estimates.loc[name].to_dict()
        estimate, estimated = row["estimate"], bool(row["estimated"])
        grid = _parameter_grid(name, row, values, points)
        problem = _with_parameter_free(fit, name, position)
        stored = Parameter.model_construct(**{k: row[k] for k in SCALE_COLUMNS}).stored(grid)
        trace = partial(over_parameter, fit.point, problem, position, stored)
    else:
        quantity, year = _derived_quantity(fit, over, [*estimates.index, *originals])
        where, estimated = () if year is None else year, True
        estimate, se = derived[quantity][where], fit.point.derived_se[quantity][where]
        if not se > 1e-9 * abs(estimate):
            raise InputError(f"{over} does not depend on the estimated parameters at this fit.")
        # Evenly spaced logarithms keep a positive quantity positive.
        steps = np.linspace(-_SPAN, _SPAN, points) * min(se / abs(estimate), 0.5)
        grid = estimate * np.exp(steps) if values is None else np.array(values, float)
        trace = partial(over_derived, fit.point, quantity, year, grid)

    command = "profile/" + re.sub(r"[^\w.-]+", "_", name).strip("_.")
    settings: dict[str, Any] = {"over": name, "values": [float(f"{v:.6g}") for v in grid]}
    settings["search"] = search or None
    with running(fit, command, device, scheduler, out, progress, **settings) as run:
        solutions = trace(
            lambda some: run.searched(fit, run.solve(some, f"Profiling {name}"), search)
        )
    found = Profile(fit, name, float(estimate), estimated, tuple(grid.tolist()), tuple(solutions))
    return run.finish(found)


def require_grid(values: Sequence[float] | None, points: int) -> None:
    if values is None:
        require_count("points", points, 2, MOST_REFITS)
    elif not (0 < len(values) <= MOST_REFITS and np.isfinite(values).all()):
        raise InputError(f"A profile's values must be from 1 to {MOST_REFITS:,} finite numbers.")


def _parameter_grid(
    name: str, row: dict[Any, Any], values: Sequence[float] | None, points: int
) -> np.ndarray:
    estimate, lower, upper, scale = (row[key] for key in ("estimate", "lower", "upper", "scale"))
    if values is not None:
        grid = np.array(values, float)
        outside = (grid < lower) | (grid > upper) | ((scale == "log") & (grid <= 0))
        if outside.any():
            raise InputError(f"{grid[outside][0]:g} is outside {name}'s {lower:g} to {upper:g}.")
        return grid
    reach = _SPAN * row["se"] if row["se"] > 0 else min(abs(estimate) or 1, upper - lower) / 2
    ends = np.array([-reach, reach])
    if scale == "log":
        low, high = np.clip(estimate * np.exp(np.clip(ends / estimate, -3, 3)), lower, upper)
        return np.geomspace(low, high, points)
    margin = 1e-3 * (upper - lower) if scale == "logit" else 0
    low, high = np.clip(estimate + ends, lower + margin, upper - margin)
    return np.linspace(low, high, points)


def _with_parameter_free(fit: Fit, name: str, position: int) -> Problem:
    """A parameter that was fixed is part of the compiled structure, so that is built again."""
    table = fit.point.problem.parameters
    if table.random[position]:
        raise InputError(f"{name} is integrated out, so it has no profile.")
    if table.free[position]:
        return fit.point.problem
    model = size_structured(fit.model, "a profile over a fixed parameter")
    elements = model.elements()
    owner = elements["parameter"].iloc[position]
    rows = elements[elements["parameter"] == owner]
    phases = np.where(rows["name"] == name, table.phase.max(initial=1), rows["phase"]).tolist()
    parameter = model.parameters[owner]
    parameter = parameter.but(phase=tuple(phases) if parameter.is_vector else phases[0])
    freed = model.but(parameters={**model.parameters, owner: parameter})
    return replace(fit.setup, model=freed).problem()


def _derived_quantity(fit: Fit, over: str, parameters: list[Any]) -> tuple[str, int | None]:
    choices: dict[str, tuple[str, int | None]] = {}
    for name, value in fit.point.derived.items():
        years = enumerate(fit.point.problem.years)
        choices |= {f"{name}[{y}]": (name, i) for i, y in years} if np.ndim(value) else {}
        choices |= {} if np.ndim(value) else {name: (name, None)}
    if over not in choices:
        cause = unknown("parameter or quantity", over, [*choices, *parameters])
        raise InputError(f"{fit.model.name}: {cause}")
    if fit.point.problem.integration and not fit.point.problem.random.processes:
        raise InputError(f"{over} depends on random effects, so it has no likelihood profile.")
    return choices[over]
