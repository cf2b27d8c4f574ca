"""Maximum marginal likelihood for a model with hundreds of parameters.

The marginal objective is the least joint objective J plus the volume term V. One gradient of V
costs hundreds of J's, but V is smooth and mostly small. So each round takes a quadratic model
of V, minimises J plus that model over every parameter at once, and measures V again.

If `problem.random.unconstrained` holds a Problem, V is that one's. A constraint on a
derived quantity then pulls the random parameters off their mode, but does not narrow them.
"""

from dataclasses import dataclass, replace

import numpy as np

from crabjax.inference.execution.batch import Progress, Steps
from crabjax.inference.laplace.differences import (
    Joint,
    Volume,
    bend,
    best_stride,
    measure,
    unconstrained,
    widest,
)
from crabjax.inference.optimise import curvature
from crabjax.inference.optimise.bfgs import descend, positive_root
from crabjax.inference.optimise.search import GRADIENT_TOLERANCE, Optimum, minimise
from crabjax.inference.problem import Problem

_MOST_ROUNDS = 80
_SLOW_ROUNDS = 25  # after each of so many, the model of V is measured in full
_POLISHED = 1e-6
_LEAST_DAMPING = 1e-5
_NOISE = 1e-5  # in the marginal objective
_VARIANCE_REACH = 0.7
_NEAR_ZERO = 3.0  # on the log scale, above the lower bound of an SD
_SPLITTING = 100  # see `widest`


@dataclass(frozen=True, eq=False)
class _Place:
    x: np.ndarray
    terms: np.ndarray
    joint_gradient: np.ndarray
    volume: Volume

    @property
    def value(self) -> float:
        return float(self.terms.sum()) + self.volume.value

    @property
    def gradient(self) -> np.ndarray:
        return self.joint_gradient + self.volume.slope


class _Search:
    def __init__(self, problem: Problem) -> None:
        self.joint, self.base = Joint(problem), Joint(unconstrained(problem))
        self.constrained = problem.random.unconstrained is not None
        self.variances = np.isin(self.joint.index, problem.random.variances)
        size = len(self.joint.index)
        self.hessian, self.bend = np.zeros((size, size)), np.zeros((size, size))  # of J, and V
        self.damping = _LEAST_DAMPING

    def visit(self, x: np.ndarray, near: Volume | None) -> Steps[_Place | None]:
        guess = x
        if near is not None and self.constrained:
            guess = near.x + near.following(x - near.x)
        volume = yield from measure(self.base, guess, None if near is None else near.axes)
        if volume is None:
            return None
        x = x if self.constrained else volume.x
        terms, gradient = yield from self.joint.at(x[None])
        return _Place(x, terms[0], gradient[0], volume)

    def on_bound(self, here: _Place) -> np.ndarray:
        return self.joint.box(here.x).pressed(here.x, here.gradient)

    def steepest(self, here: _Place) -> float:
        return float(np.abs(here.gradient[~self.on_bound(here)]).max(initial=0))

    def measure_hessian(self, here: _Place, central: bool = False) -> Steps[None]:
        joint, rough = self.joint, self.hessian if central else None
        place = (joint.whole(here.x), joint.index, joint.box(here.x), here.joint_gradient)
        self.hessian = yield from curvature.differences(joint.problem, joint.data, *place, rough)
        joint.evaluations += len(here.x) * (1 + central)

    def measure_variance_rows(self, here: _Place) -> Steps[None]:
        """V bends as much as J does in an SD or a correlation, so those rows cannot be guessed."""
        volume = here.volume
        for row in np.flatnonzero(self.variances):
            length = self.base.stride / (-100 if volume.x[row] > 0 else 100)
            step = volume.following(length * (np.arange(len(here.x)) == row))
            if moved := (yield from measure(self.base, volume.x + step, volume.axes)):
                self.bend[row] = self.bend[:, row] = (moved.slope - volume.slope) / length

    def measure_bend(self, here: _Place) -> Steps[None]:
        """Along the directions of the covariance, so that each is known to the same accuracy."""
        response, held = here.volume.response, self.joint.random | self.on_bound(here)
        marginal = self.hessian - response.T @ response + self.bend
        shape = curvature.analyse(marginal, self.joint.box(here.x).reach, held)
        directions = np.hstack([shape.factor, shape.falling / 100])
        if directions.size:
            between = yield from bend(self.base, here.volume, directions.T)
            back = np.linalg.pinv(np.hstack([directions, shape.flat])[~held])[: len(between)]
            self.bend[np.ix_(~held, ~held)] = back.T @ between @ back

    def propose(self, here: _Place) -> Steps[tuple[np.ndarray, float]]:
        """The minimum of J plus the model of V, and the fall that this predicts."""
        box, slope = self.joint.box(here.x), here.volume.slope
        bend = self.bend + np.diag(self.damping * ~self.joint.random / box.reach**2)

        def model(x: np.ndarray) -> Steps[tuple[float, np.ndarray]]:
            value, gradient = yield from self.joint(x)
            pull = bend @ (x - here.x)
            return value + (slope + pull / 2) @ (x - here.x), gradient + slope + pull

        moving = np.ix_(*[~self.on_bound(here)] * 2)
        inverse, root = np.zeros_like(bend), positive_root((self.hessian + bend)[moving])[0]
        inverse[moving] = root @ root.T
        room = np.where(self.variances, _VARIANCE_REACH, np.inf)
        box = box._replace(
            lower=np.maximum(box.lower, here.x - room), upper=np.minimum(box.upper, here.x + room)
        )
        tolerance = 1e-6 * min(here.gradient @ inverse @ here.gradient, 1.0)
        x, value = yield from descend(model, here.x, box, inverse.copy(), tolerance, 120)
        return x, float(here.terms.sum()) - value

    def learn(self, here: _Place, there: _Place) -> None:
        """The secant update of Dennis, Gay and Welsch (1981), which allows an indefinite V."""
        fixed = ~self.joint.random
        step, change = fixed * (there.x - here.x), fixed * (there.gradient - here.gradient)
        miss = there.volume.slope - here.volume.slope - self.bend @ step
        if step @ change > self.base.stride**6:  # a smaller change is lost in rounding
            weight = change / (step @ change)
            half = np.outer(miss - (miss @ step) / 2 * weight, weight)
            self.bend += half + half.T

    def converge(self, here: _Place, progress: Progress) -> Steps[_Place]:
        measured_at, fallen, stalls = np.full(len(here.x), np.inf), np.inf, 0
        predicted, least, tuned = np.inf, np.inf, False
        for done in range(1, _MOST_ROUNDS + 1):
            if predicted < 1e-2 and not tuned:
                self.base.stride, tuned = (yield from best_stride(self.base, here.volume)), True
                here = (yield from self.visit(here.x, here.volume)) or here
            steepest = self.steepest(here)
            if steepest < _POLISHED or (stalls >= 2 and steepest < GRADIENT_TOLERANCE):
                break
            if stalls >= 5 and widest(self.base, here.volume)[0] > _SPLITTING:
                break
            progress("Integrating out the random effects", done, _MOST_ROUNDS)
            if fallen > 1e-2 or stalls:
                yield from self.measure_hessian(here)
                fallen = 0.0
            if np.abs(here.x - measured_at)[self.variances].max(initial=0) > 0.05:
                yield from self.measure_variance_rows(here)
                measured_at = here.x
            if done % _SLOW_ROUNDS == 0:
                yield from self.measure_bend(here)
            if not np.isfinite(self.hessian + self.bend).all():
                break
            x, predicted = yield from self.propose(here)
            there = yield from self.visit(x, here.volume)
            fall = -np.inf if there is None else here.value - there.value
            if fall < predicted / 4 - _NOISE:
                length = np.sum(((x - here.x) / self.joint.box(here.x).reach) ** 2)
                self.damping = max(4 * self.damping, predicted / max(length, 1e-12))
            elif fall > predicted / 2 - _NOISE:
                self.damping = max(self.damping / 5, _LEAST_DAMPING)
            if there is not None and fall > -_NOISE:
                self.learn(here, there)
                here, fallen = there, fallen + abs(fall)
            least = min(least, steepest)
            stalls = 0 if self.steepest(here) < least / 2 else stalls + 1
        return here

    def land(self, here: _Place, progress: Progress) -> Steps[_Place]:
        """An SD that tends to zero flattens out on the log scale long before its bound."""
        lower = self.joint.box(here.x).lower
        for row in np.flatnonzero(self.variances):
            if 0 < here.x[row] - lower[row] < _NEAR_ZERO and here.gradient[row] > 0:
                x = np.where(np.arange(len(lower)) == row, lower, here.x)
                there = yield from self.visit(x, here.volume)
                if there is not None and there.value <= here.value:
                    here = yield from self.converge(there, progress)
        return here


def minimise_marginal(
    problem: Problem, phased: bool, standard_errors: bool, width: int, progress: Progress
) -> Steps[Optimum]:
    """The gradient and Hessian are those of J + V, so the inverse holds both kinds of uncertainty.

    The search starts from the penalised fit, with each variance held at its start. Without
    `standard_errors`, V's part of the Hessian is measured only where the result is in doubt.
    """
    table = problem.parameters
    problem = problem.starting_at(
        np.where(table.free, np.clip(table.start, table.lower, table.upper), table.start)
    )
    phase = np.where(np.isin(np.arange(len(table.names)), problem.random.variances), 0, table.phase)
    penalised = replace(problem, parameters=replace(problem.parameters, phase=phase))
    first = yield from minimise(penalised, phased=phased, width=width, progress=progress)

    search = _Search(problem)
    joint, size = search.joint, len(search.joint.index)
    here = yield from search.visit(first.x[joint.index], None)
    if here is None:
        return first._replace(gradient=np.full(size, np.nan), hessian=np.full((size, size), np.nan))
    yield from search.measure_hessian(here)
    here = yield from search.converge(here, progress)
    here = yield from search.land(here, progress)
    yield from search.measure_hessian(here, central=True)
    yield from search.measure_variance_rows(here)
    if search.steepest(here) <= GRADIENT_TOLERANCE and np.isfinite(search.hessian).all():
        place = (joint.box(here.x).reach, search.on_bound(here))
        if standard_errors or curvature.analyse(search.hessian + search.bend, *place).falling.size:
            yield from search.measure_bend(here)
            yield from search.measure_variance_rows(here)
    progress("Integrating out the random effects", _MOST_ROUNDS, _MOST_ROUNDS)
    evaluations = first.evaluations + joint.evaluations + search.base.evaluations
    hessian = search.hessian + search.bend
    return Optimum(joint.whole(here.x), here.terms, here.gradient, hessian, np.asarray(evaluations))
