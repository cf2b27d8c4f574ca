"""Likelihood profiles: the best fit with a parameter, or a derived quantity, held at each value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.checks import Check
from crabjax.inference.problem import Data, Problem
from crabjax.inference.solution import Solution

SolveAll = Callable[[Sequence[Problem]], list[Solution]]
Values = Float[np.ndarray, " point"]

RISE_AT_95 = 1.920729410347062  # half the 95th percentile of chi-squared with 1 degree of freedom
_STIFFNESS = 1e3  # of the constraint, against the profile's own curvature at the fit
_ON_TARGET = 1e-5  # in standard errors
_ROUNDS = 6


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
        structure={**fit.problem.structure, "unconstrained": fit.problem},
    )
    multipliers = (estimate - values) / se  # exact if the profile is a parabola
    solutions, misses = [fit] * len(values), np.zeros(len(values))
    pending = list(range(len(values)))
    for _ in range(_ROUNDS):
        constraints = (np.array([values[i], se, multipliers[i]]) for i in pending)
        problems = [
            replace(problem, data={**problem.data, "constraint": row}).starting_at(solutions[i].x)
            for i, row in zip(pending, constraints, strict=True)
        ]
        for i, solution in zip(pending, solve_all(problems), strict=True):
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
