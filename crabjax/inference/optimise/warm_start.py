"""Refit a problem that has gained a little data, from the last fit's estimates and curvature."""

from typing import NamedTuple

import numpy as np

from crabjax.inference.execution.batch import Call, Steps
from crabjax.inference.execution.points import GRADIENT, at_point, on_device
from crabjax.inference.optimise import curvature, lbfgs
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.optimise.search import GRADIENT_TOLERANCE, estimated, minimise
from crabjax.inference.problem import Problem

_FINEST = 1e-14  # the smallest fall in the objective that is pursued
_ROUNDS = 3


class Warm(NamedTuple):
    x: np.ndarray
    free: np.ndarray  # the positions of the parameters in `hessian`
    hessian: np.ndarray  # near enough to precondition with
    steepest: float  # the largest gradient that is not pressing on a bound
    gradients: int
    stale: bool = False  # the Hessian has begun to cost more steps than a new one would

    @property
    def converged(self) -> bool:
        return self.steepest <= GRADIENT_TOLERANCE


def cold_start(problem: Problem) -> Steps[Warm]:
    """The full search, as for any fit."""
    table, index = problem.parameters, estimated(problem.parameters)
    end = yield from minimise(problem, phased=False, width=len(table.names))
    steepest = _steepest(problem, index, end.x, end.terms, end.gradient)
    return Warm(end.x, index, end.hessian, steepest, int(end.evaluations))


def refit(problem: Problem, last: Warm, changed: np.ndarray) -> Steps[Warm]:
    """L-BFGS from the start values, measuring only the `changed` rows of the last Hessian.

    If that stops short, the whole Hessian is measured; and if that fails too, the full search
    takes over. Convergence is judged by the gradient, at the tolerance of any other fit.
    """
    table, data = problem.parameters, on_device(problem.data)
    index, x = estimated(table), table.start
    width, known = 32 * -(-len(table.names) // 32), np.isin(index, last.free)
    terms, gradient = yield from at_point(GRADIENT, problem, x, data)
    reusable, used = last.converged and not last.stale, 1
    for attempt in range(_ROUNDS):
        if not (np.isfinite(terms).all() and np.isfinite(gradient[index]).all()):
            break
        box = Box.around(x[index], table.lower[index], table.upper[index])
        place = (x, index, box, gradient[index])
        fresh = np.isin(index, changed) | ~known | (attempt > 0 or not reusable)
        hessian = yield from curvature.differences(problem, data, *place, only=fresh)
        kept = np.isin(last.free, index[~fresh])
        hessian[np.ix_(~fresh, ~fresh)] = last.hessian[np.ix_(kept, kept)]
        budget = max(100, len(index))
        course = lbfgs.plan(*place, hessian, tolerance=_FINEST, budget=budget, width=width)
        reached, steps = yield Call(lbfgs.DESCENT, problem, (course, data))
        x, used = np.array(reached), used + int(fresh.sum() + steps) + 1
        terms, gradient = yield from at_point(GRADIENT, problem, x, data)
        steepest = _steepest(problem, index, x, terms, gradient[index])
        if steepest <= GRADIENT_TOLERANCE:
            return Warm(x, index, hessian, steepest, used, stale=steps > 25 + len(index) / 8)
    full = yield from cold_start(problem.starting_at(x if np.isfinite(x).all() else table.start))
    return full._replace(gradients=full.gradients + used)


def _steepest(
    problem: Problem, index: np.ndarray, x: np.ndarray, terms: np.ndarray, gradient: np.ndarray
) -> float:
    if not (np.isfinite(terms).all() and np.isfinite(gradient).all()):
        return np.inf
    box = Box.around(x[index], problem.parameters.lower[index], problem.parameters.upper[index])
    return float(np.abs(gradient[~box.pressed(x[index], gradient, within=1e-8)]).max(initial=0))
