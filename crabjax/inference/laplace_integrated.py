"""Results of a Problem whose random processes are integrated out by `laplace_volume`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Runner, Steps
from crabjax.inference.execution.points import DERIVED, at_points
from crabjax.inference.laplace.differences import Joint, Volume, measure, widest
from crabjax.inference.laplace.large_fit import unconstrained
from crabjax.inference.laplace_solution import NO_MODE, LaplacePoint
from crabjax.inference.problem import Problem
from crabjax.inference.result import Point, Solution, within_years
from crabjax.inference.solve import evaluate_joint

_STRIDE = 0.02  # in standard deviations
_DOUBTFUL = 10  # see `widest`


@dataclass(frozen=True, eq=False)
class IntegratedSolution(LaplacePoint, Solution):
    """`index` and `hessian` cover the random parameters too; the gradient is the marginal one."""

    volume: Volume | None


def volume_at(problem: Problem, x: np.ndarray) -> Steps[tuple[Joint, Volume | None]]:
    joint = Joint(unconstrained(problem).starting_at(x))
    return joint, (yield from measure(joint, x[joint.index]))


def marginal_gradient(problem: Problem) -> Steps[np.ndarray]:
    """At the start values, by parameter. It is NaN if the mode is not found."""
    joint, volume = yield from volume_at(problem, problem.parameters.start)
    gradient = np.zeros(len(problem.parameters.names))
    gradient[joint.index] = (
        np.nan if volume is None else (yield from joint(volume.x))[1] + volume.slope
    )
    return gradient


def evaluate_integrated(problem: Problem) -> LaplacePoint:
    start = problem.parameters.start
    joint, volume = Runner().run([partial(volume_at, problem, start)])[0]
    point = evaluate_joint(problem.starting_at(joint.whole(volume.x) if volume else start))
    return LaplacePoint(**{**_marginal_fields(point, volume), "problem": problem})


def integrated(solution: Solution) -> Steps[IntegratedSolution]:
    """The end of `minimise_marginal`, with the volume added to its objective."""
    joint, volume = yield from volume_at(solution.problem, solution.x)
    ratio, position = (0.0, 0) if volume is None else widest(joint, volume)
    if ratio > _DOUBTFUL:
        name = solution.problem.parameters.names[position]
        finding = (
            f"The random effects have nearly two modes, around {name}: "
            f"the data multiply a variance there by {ratio:.0f}."
        )
        advice = "The Laplace approximation is poor here. Try another form, or fix the SD."
        doubt = Check("laplace_shape", True, finding, advice, warning=True)
        solution = replace(solution, checks=(*solution.checks, doubt))
    return IntegratedSolution(**_marginal_fields(solution, volume), volume=volume)


def _marginal_fields(point: Point, volume: Volume | None) -> dict[str, Any]:
    if volume is None:
        return {**vars(point), "nll": np.inf, "checks": (NO_MODE, *point.checks)}
    return {**vars(point), "nll": float(point.terms.sum()) + volume.value}


def means(solution: IntegratedSolution) -> Steps[dict[str, np.ndarray]]:
    """Each derived quantity's mean over the random parameters, given the data and the estimates.

    This is the epsilon method of Thorson and Kristensen (2016) with its derivative written
    out: the value at the mode, plus half its curvature along each axis, plus its slope along
    the skew.
    """
    volume, joint = solution.volume, Joint(solution.problem)
    assert volume is not None
    steps = _STRIDE * np.vstack([volume.skew, volume.axes])
    points = joint.whole(volume.x + np.vstack([0 * volume.x, steps, -steps]))
    found = {}
    for name, rows in (yield from at_points(DERIVED, joint.problem, points, joint.data)).items():
        up, down = np.split(rows[1:] - rows[0], 2)
        curved = (up + down)[1:].sum(0) / (2 * _STRIDE**2)
        found[name] = rows[0] + curved + (up[0] - down[0]) / (2 * _STRIDE)
    return within_years(solution.problem, found)
