"""What the Laplace approximation adds to the objective, from the compiled gradient alone.

That is V = ½ ln det H - (N/2) ln 2π, at the mode of the N random parameters. Take axes w with
Σ w wᵀ = H⁻¹, each one standard deviation long. Along them the gradient's first differences give
H, and its second differences the third derivatives that the slope of V needs. For a large model
this runs as fast as the automatic derivatives of `exact`, and compiles nothing new.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.points import DERIVED, GRADIENT, at_points, on_device
from crabjax.inference.optimise.bfgs import descend, positive_root
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.optimise.search import estimated
from crabjax.inference.problem import Problem, within_years
from crabjax.inference.result import Solution

_STRIDES = (0.01, 0.03, 0.09, 0.27, 0.81)  # in standard deviations
_ACCURATE = 3e-6  # a slope
_SETTLED = 1e-8
_ROUNDS = 8
_MEANS_STRIDE = 0.02
_DOUBTFUL = 10  # see `widest`

Vector = Float[np.ndarray, " estimated"]
Rows = Float[np.ndarray, "row estimated"]


class Joint:
    """A Problem's objective as a function of its estimated parameters, random ones included."""

    def __init__(self, problem: Problem) -> None:
        table = problem.parameters
        self.problem, self.data, self.evaluations = problem, on_device(problem.data), 0
        self.index = estimated(table)
        self.random = table.random[self.index]
        self.stride = _STRIDES[0]  # of second differences; other steps are shares of it

    def whole(self, x: np.ndarray) -> np.ndarray:
        """With the parameters that are fixed."""
        every = np.tile(np.asarray(self.problem.parameters.start, float), (*x.shape[:-1], 1))
        every[..., self.index] = x
        return every

    def box(self, x: Vector) -> Box:
        table = self.problem.parameters
        return Box.around(x, table.lower[self.index], table.upper[self.index])

    def at(self, points: Rows) -> Steps[tuple[np.ndarray, Rows]]:
        """The terms and the gradient at each point."""
        self.evaluations += len(points)
        found = yield from at_points(GRADIENT, self.problem, self.whole(points), self.data)
        return found[0], found[1][:, self.index]

    def __call__(self, x: Vector) -> Steps[tuple[float, Vector]]:
        terms, gradient = yield from self.at(x[None])
        defined = np.isfinite(terms).all() and np.isfinite(gradient).all()
        return float(terms.sum()) if defined else np.inf, gradient[0]

    def along(self, x: Vector, axes: Rows, step: float) -> Steps[tuple[Rows, Rows]]:
        """The gradient's derivative along each axis, and its mean over the two ends."""
        up, down = np.split((yield from self.at(x + step * np.vstack([axes, -axes])))[1], 2)
        return (up - down) / (2 * step), (up + down) / 2


class Volume(NamedTuple):
    value: float
    slope: Vector  # with the mode following; zero for the random parameters
    x: Vector  # the random parameters are at their mode
    axes: Rows
    response: Rows  # of the gradient, to each axis
    skew: Vector  # how far the random parameters' mean lies above their mode

    def following(self, steps: np.ndarray) -> np.ndarray:
        """Steps in which the mode follows the other parameters, to first order."""
        return steps - steps @ self.response.T @ self.axes


def measure(joint: Joint, x: Vector, axes: Rows | None = None) -> Steps[Volume | None]:
    """None if no mode is found. `axes` from a nearby point shorten the search for it."""
    if axes is None:
        axes = yield from _first_axes(joint, x)
    box = joint.box(x)
    for _ in range(_ROUNDS):
        x, value = yield from descend(joint, x, box, axes.T @ axes, _SETTLED**2 / 1e4, 100)
        hessian = axes @ (yield from joint.along(x, axes, joint.stride / 100))[0].T
        if not (np.isfinite(value) and np.isfinite(hessian).all()):
            return None
        root, convex = positive_root((hessian + hessian.T) / 2)
        # The axes turn as little as possible, so that truncation error is smooth, not noise.
        turn, lengths, _ = np.linalg.svd(root)
        axes, gradient = (turn * lengths) @ turn.T @ axes, (yield from joint(x))[1]
        # Differences along axes that were far from right are not accurate enough.
        sound = convex and np.abs(np.log(lengths)).max() < 1
        if sound and np.abs(axes @ gradient).max(initial=0) < _SETTLED:
            return (yield from _at_mode(joint, x, axes, joint.stride))
    return None


def best_stride(joint: Joint, volume: Volume) -> Steps[float]:
    """A longer stride, if rounding in this model's gradient calls for one.

    Tripling it divides the rounding error by 9 and multiplies the truncation error by 81. The
    gaps between the slopes at successive strides bound both.
    """
    best, error, gap, slope = _STRIDES[0], np.inf, np.nan, volume.slope
    for stride, longer in pairwise(_STRIDES):
        other = yield from _at_mode(joint, volume.x, volume.axes, longer)
        if other is None:
            break
        before, gap, slope = gap, np.abs(other.slope - slope).max(), other.slope
        bound = gap if np.isnan(before) else before / 9 + gap / 81
        if bound >= error:
            break
        best, error = stride, bound
        if error < _ACCURATE:
            break
    return best


def widest(joint: Joint, volume: Volume) -> tuple[float, int]:
    """The most that the data multiply any variance of a process by, and a parameter involved.

    Data normally narrow a process. Where they widen it greatly its mode is about to split in
    two, and V falls without limit although the true likelihood does not.
    """
    found, x = [(0.0, 0)], joint.whole(volume.x)
    for process in joint.problem.random.processes:
        kept = np.isin(process.members, joint.index)
        if kept.any():
            axes = volume.axes[:, np.searchsorted(joint.index, process.members[kept])]
            _, lengths, ways = np.linalg.svd(axes @ process.standardiser(x)[np.ix_(kept, kept)].T)
            found.append((lengths[0] ** 2, process.members[kept][np.abs(ways[0]).argmax()]))
    return max(found)


def _first_axes(joint: Joint, x: Vector) -> Steps[Rows]:
    unit = np.eye(len(x))[joint.random]
    hessian = np.nan_to_num(unit @ (yield from joint.along(x, unit, 1e-6))[0].T)
    return positive_root((hessian + hessian.T) / 2)[0].T @ unit


def _at_mode(joint: Joint, x: Vector, axes: Rows, stride: float) -> Steps[Volume | None]:
    # The centre enters once for every axis, so its rounding error is averaged away first.
    gradient = (yield from joint.along(x, axes[::3], stride / 1e5))[1].mean(0)
    near, near_mean = yield from joint.along(x, axes, stride)
    far, far_mean = yield from joint.along(x, axes, 2 * stride)
    response = (4 * near - far) / 3
    partial = (16 * (near_mean - gradient) - (far_mean - gradient)).sum(0) / (12 * stride**2)
    if not np.isfinite(partial).all():
        return None
    log_det = np.linalg.slogdet(axes @ response.T)[1]
    log_det -= 2 * np.linalg.slogdet(axes[:, joint.random])[1]
    slope = np.where(joint.random, 0.0, partial - (axes @ partial) @ response)
    value = (log_det - len(axes) * np.log(2 * np.pi)) / 2
    return Volume(float(value), slope, x, axes, response, -(axes @ partial) @ axes)


def bend(joint: Joint, volume: Volume, directions: Rows) -> Steps[Float[np.ndarray, "row row"]]:
    """The second derivatives of V between directions about one standard error long.

    With the axes held still, they are ½ tr(H⁻¹ d²H) - ½ tr(H⁻¹ dH H⁻¹ dH), plus the effect of
    the bend in the mode's own path. So no further mode has to be found.
    """
    box, steps = joint.box(volume.x), volume.following(directions)
    lengths = joint.stride / 10 / np.maximum(np.abs(steps / box.reach).max(axis=1), 1)
    ahead = volume.x + lengths[:, None] * steps
    lengths[((ahead < box.lower) | (ahead > box.upper)).any(axis=1)] *= -1
    axes = np.vstack([volume.axes, volume.skew])

    def derivatives(x: Vector) -> Steps[tuple[Vector, np.ndarray]]:
        response, mean = yield from joint.along(x, axes, joint.stride)
        third = (mean[:-1] - (yield from joint(x))[1]).sum(0) / joint.stride**2
        return third + response[-1], (volume.axes @ response[:-1].T).ravel()

    slope, hessian = yield from derivatives(volume.x)
    slopes, hessians = np.zeros(steps.shape), np.zeros((len(steps), len(hessian)))
    for row, (length, step) in enumerate(zip(lengths, steps, strict=True)):
        found = yield from derivatives(volume.x + length * step)
        slopes[row], hessians[row] = (found[0] - slope) / length, (found[1] - hessian) / length
    return (slopes @ steps.T + steps @ slopes.T - hessians @ hessians.T) / 2


def unconstrained(problem: Problem) -> Problem:
    return replace(problem.random.unconstrained or problem, parameters=problem.parameters)


class Mode(NamedTuple):
    nll: float
    x: Float[np.ndarray, " parameter"]
    doubts: tuple[Check, ...] = ()


def _volume_at(problem: Problem, x: np.ndarray) -> Steps[tuple[Joint, Volume | None]]:
    joint = Joint(unconstrained(problem).starting_at(x))
    return joint, (yield from measure(joint, x[joint.index]))


def marginal_at(problem: Problem, x: np.ndarray, terms: np.ndarray | None = None) -> Steps[Mode]:
    """`terms` are those at `x`, if that is the end of a fit and so is known to be the mode."""
    joint, volume = yield from _volume_at(problem, x)
    if volume is None:
        return Mode(np.inf, x)
    terms = (yield from joint.at(volume.x[None]))[0] if terms is None else terms
    ratio, position = widest(joint, volume)
    finding = (
        f"The random effects have nearly two modes, around {problem.parameters.names[position]}: "
        f"the data multiply a variance there by {ratio:.0f}."
    )
    advice = "The Laplace approximation is poor here. Try another form, or fix the SD."
    doubts = (Check("laplace_shape", True, finding, advice, warning=True),) * bool(
        ratio > _DOUBTFUL
    )
    return Mode(float(terms.sum()) + volume.value, joint.whole(volume.x), doubts)


def marginal_gradient(problem: Problem) -> Steps[np.ndarray]:
    """At the start values, by parameter. It is NaN if the mode is not found."""
    joint, volume = yield from _volume_at(problem, problem.parameters.start)
    gradient = np.zeros(len(problem.parameters.names))
    gradient[joint.index] = (
        np.nan if volume is None else (yield from joint(volume.x))[1] + volume.slope
    )
    return gradient


def means(solution: Solution) -> Steps[dict[str, np.ndarray]]:
    """Each derived quantity's mean over the random parameters, given the data and the estimates.

    This is the epsilon method of Thorson and Kristensen (2016) with its derivative written
    out: the value at the mode, plus half its curvature along each axis, plus its slope along
    the skew.
    """
    joint, volume = yield from _volume_at(solution.problem, solution.x)
    assert volume is not None
    steps = _MEANS_STRIDE * np.vstack([volume.skew, volume.axes])
    points = joint.whole(volume.x + np.vstack([0 * volume.x, steps, -steps]))
    found = {}
    for name, rows in (yield from at_points(DERIVED, joint.problem, points, joint.data)).items():
        up, down = np.split(rows[1:] - rows[0], 2)
        curved = (up + down)[1:].sum(0) / (2 * _MEANS_STRIDE**2)
        found[name] = rows[0] + curved + (up[0] - down[0]) / (2 * _MEANS_STRIDE)
    return within_years(solution.problem, found)
