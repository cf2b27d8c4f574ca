"""Likelihood profiles, split by component."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.api.calls import public
from crabjax.api.fitting import Fit
from crabjax.api.processes import has_processes
from crabjax.api.scales import to_stored
from crabjax.api.study import Study, failures, outcome, running, size_structured
from crabjax.counts import MOST_REFITS, require_count
from crabjax.errors import InputError
from crabjax.inference.batch import Progress
from crabjax.inference.checks import Check
from crabjax.inference.problem import Problem
from crabjax.inference.solution import Solution
from crabjax.model.checks import unknown
from crabjax.studies import profile as profiles
from crabjax.studies.jitter import SAME_OPTIMUM

_SPAN = 3  # standard errors on each side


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
        return table.assign(change=table["objective"] - self._path[1].min())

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
        return profiles.interval(values, objectives - objectives.min(), values[objectives.argmin()])

    def _checks(self) -> Iterator[Check]:
        yield from failures((f"At {value:.6g}" for value in self.values), self.solutions)
        values, objectives = self._path
        if self.estimated and objectives.min() < self.fit.objective - SAME_OPTIMUM:
            finding = (
                f"At {values[objectives.argmin()]:.6g} the objective is {objectives.min():.6f}, "
                f"below the fit's {self.fit.objective:.6f}."
            )
            advice = "The fit is not the best optimum. Run a jitter."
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
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Profile:
    """Refit with a parameter, or a quantity such as "ofl" or "mmb[2020]", held at each value.

    Without `values`, there are `points` of them within three standard errors of the estimate.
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
        stored = to_stored(grid, row["scale"], row["lower"], row["upper"])
        trace = partial(profiles.over_parameter, fit.point, problem, position, stored)
    else:
        quantity, year = _derived_quantity(fit, over, [*estimates.index, *originals])
        where, estimated = () if year is None else year, True
        estimate, se = derived[quantity][where], fit.point.derived_se[quantity][where]
        if not se > 1e-9 * abs(estimate):
            raise InputError(f"{over} does not depend on the estimated parameters at this fit.")
        # Evenly spaced logarithms keep a positive quantity positive.
        steps = np.linspace(-_SPAN, _SPAN, points) * min(se / abs(estimate), 0.5)
        grid = estimate * np.exp(steps) if values is None else np.array(values, float)
        trace = partial(profiles.over_derived, fit.point, quantity, year, grid)

    command = "profile/" + re.sub(r"[^\w.-]+", "_", name).strip("_.")
    settings: dict[str, Any] = {"over": name, "values": [float(f"{v:.6g}") for v in grid]}
    with running(fit, command, device, scheduler, out, progress, **settings) as run:
        solutions = trace(partial(run.solve, label=f"Profiling {name}"))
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
    if fit.point.problem.parameters.random.any() and not has_processes(fit.model):
        raise InputError(f"{over} depends on random effects, so it has no likelihood profile.")
    return choices[over]
