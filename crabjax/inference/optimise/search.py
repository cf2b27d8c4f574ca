"""Minimise a Problem: its phases in turn, each by preconditioned L-BFGS, then Newton steps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crabjax.inference.execution.batch import Progress, Steps, in_lanes, silent
from crabjax.inference.execution.calls import Call
from crabjax.inference.execution.points import GRADIENT, at_point, at_points, on_device
from crabjax.inference.optimise import curvature, lbfgs
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.problem import Data, ParameterTable, Problem, Widths

GRADIENT_TOLERANCE = 1e-4  # a fit with a larger projected gradient has not converged
_POLISHED = 1e-6
_FINEST = 1e-12  # the smallest fall in the objective that L-BFGS pursues
_EARLY_ROUNDS, _LAST_ROUNDS = 4, 25  # a round is a Hessian and a descent
# On a GPU a Hessian is one wide step. So descents are short, and there are more rounds.
_STEPS_IN_LANES, _MORE_ROUNDS = 30, 6
_FINEST_WHEN_WARM, _WARM_ROUNDS = 1e-14, 3


class Optimum(NamedTuple):
    """Where a search ended, whether or not it converged."""

    x: np.ndarray
    terms: np.ndarray
    gradient: np.ndarray  # of the estimated parameters
    hessian: np.ndarray  # likewise; NaN if the objective is not finite
    evaluations: np.ndarray  # of the gradient


def estimated(table: ParameterTable) -> np.ndarray:
    """Indices of the parameters that are free and have room to move."""
    return np.flatnonzero(table.free & (table.upper > table.lower))


def _rounds(on_a_cpu: int) -> range:
    return range(on_a_cpu * (_MORE_ROUNDS if in_lanes() else 1))


@dataclass
class _Search:
    """The point reached so far, and the ways of improving it."""

    problem: Problem
    data: Data
    index: np.ndarray
    width: int
    x: np.ndarray
    terms: np.ndarray
    gradient: np.ndarray
    evaluations: int = 0
    serving: tuple[np.ndarray, np.ndarray] | None = None  # a Hessian that led to a quick descent

    @classmethod
    def of(cls, problem: Problem, width: int) -> "_Search":
        """At the start values, before any evaluation."""
        table, none = problem.parameters, np.empty(0)
        x = np.where(table.free, np.clip(table.start, table.lower, table.upper), table.start)
        place = (estimated(table), _width(problem, width), x, none, none)
        return cls(problem, on_device(problem.data), *place)

    @property
    def box(self) -> Box:
        return self.problem.parameters.box(self.x, self.index)

    @property
    def value(self) -> float:
        return float(self.terms.sum())

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.terms).all() and np.isfinite(self.gradient).all())

    @property
    def on_bound(self) -> np.ndarray:
        return self.box.pressed(self.x[self.index], self.gradient)

    @property
    def steepest(self) -> float:
        return float(np.abs(self.gradient[~self.on_bound]).max(initial=0))

    def move_to(self, x: np.ndarray) -> Steps[None]:
        self.terms, gradient = yield from at_point(GRADIENT, self.problem, x, self.data)
        self.x, self.gradient = x, gradient[self.index]
        self.evaluations += 1

    def shifted(self, step: np.ndarray) -> np.ndarray:
        x, box = self.x.copy(), self.box
        x[self.index] = np.clip(x[self.index] + step, box.lower, box.upper)
        return x

    def hessian(self, rough: np.ndarray | None = None) -> Steps[np.ndarray]:
        self.evaluations += len(self.index) * (1 if rough is None else 2)
        place = (self.x, self.index, self.box, self.gradient)
        return (yield from curvature.differences(self.problem, self.data, *place, rough))

    def extended(self, known: np.ndarray, hessian: np.ndarray) -> Steps[np.ndarray]:
        """An earlier Hessian, of the parameters `known`, with rows for the new ones."""
        new = ~np.isin(self.index, known)
        self.evaluations += int(new.sum())
        place = (self.x, self.index, self.box, self.gradient)
        whole, kept = np.zeros((len(new), len(new))), np.isin(known, self.index)
        if new.any():
            whole = yield from curvature.differences(self.problem, self.data, *place, only=new)
        whole[np.ix_(~new, ~new)] = hessian[np.ix_(kept, kept)]
        return whole

    def step_off_bounds(self) -> Steps[None]:
        """A start on a bound is often undefined, as log 0 is, when a point just inside is not."""
        here, box, start = self.x[self.index], self.box, self.x
        inside = np.clip(here, box.lower + box.margin / 10, box.upper - box.margin / 10)
        yield from self.move_to(self.shifted(inside - here))
        if not self.finite:
            yield from self.move_to(start)

    def descend(self, hessian: np.ndarray, tolerance: float, budget: int = 0) -> Steps[bool]:
        """Run L-BFGS, by default for what a Hessian costs. True if it stopped of its own accord."""
        budget = budget or (_STEPS_IN_LANES if in_lanes() else max(60, len(self.index)))
        place = (self.x, self.index, self.box, self.gradient, hessian)
        course = lbfgs.plan(
            *place,
            tolerance=tolerance,
            budget=budget,
            room=Widths(self.problem.room.parameters, self.width),
        )
        x, used = yield Call(lbfgs.DESCENT, self.problem, (course, self.data))
        self.evaluations += int(used)
        before = self.x, self.terms, self.gradient
        yield from self.move_to(np.array(x[: len(self.x)]))
        if not self.finite:
            self.x, self.terms, self.gradient = before
        self.serving = (self.index, hessian) if used < len(self.index) / 3 else None
        return bool(used < budget)

    def polish(self, hessian: np.ndarray) -> Steps[None]:
        """Take Newton steps, landing exactly on any active bound, while the gradient shrinks."""
        factor, factored = np.empty(0), None
        for _ in range(12):
            before, value, steepest = (self.x, self.terms, self.gradient), self.value, self.steepest
            if steepest < 1e-3 * _POLISHED:
                return
            here, box = self.x[self.index], self.box
            gap = np.where(self.gradient > 0, box.lower, box.upper) - here
            landing = box.pressed(here, self.gradient, within=1)
            landing[landing] = np.abs(np.diag(hessian)[landing] * gap[landing]) <= np.abs(
                self.gradient[landing]
            )
            if factored is None or (landing != factored).any():
                factor, factored = curvature.analyse(hessian, box.reach, landing).factor, landing
            onto = np.where(landing, gap, 0)
            step = -factor @ (factor.T @ (self.gradient + hessian @ onto))
            step /= max(1, np.max(np.abs(step) / box.reach))
            yield from self.move_to(self.shifted(step + 2 * onto))  # clipped to the bound itself
            slack = lbfgs.ROUNDING * max(1, abs(value))
            better = self.steepest < steepest or self.value < value - slack
            if not (self.finite and self.value <= value + slack and better):
                self.x, self.terms, self.gradient = before
                return

    def slide(self, direction: np.ndarray) -> Steps[bool]:
        """Leave a saddle along a direction that curves down. False if that gains nothing."""
        lengths = np.outer([1, -1], 4.0 ** -np.arange(6)).ravel()
        points = np.array([self.shifted(length * direction) for length in lengths])
        terms, gradients = yield from at_points(GRADIENT, self.problem, points, self.data)
        self.evaluations += len(points)
        defined = np.isfinite(terms).all(axis=1) & np.isfinite(gradients[:, self.index]).all(axis=1)
        values = np.where(defined, terms.sum(axis=1), np.inf)
        if values.min() >= self.value - lbfgs.ROUNDING * max(1, abs(self.value)):
            return False
        yield from self.move_to(points[values.argmin()])
        return True

    def carry_on(self, tolerance: float) -> Steps[np.ndarray | None]:
        """Try the last phase's Hessian before paying for a new one. Return it if it was enough."""
        if self.serving is None or in_lanes():
            return None
        hessian = yield from self.extended(*self.serving)
        budget = max(60, round(len(self.index) / 2))
        return hessian if (yield from self.descend(hessian, tolerance, budget)) else None

    def approach(self) -> Steps[None]:
        """Get near enough to an early phase's optimum to start the next."""
        if (yield from self.carry_on(tolerance=1e-4)) is not None:
            return
        for _ in _rounds(_EARLY_ROUNDS):
            value = self.value
            settled = yield from self.descend((yield from self.hessian()), tolerance=1e-4)
            if settled or value - self.value < 0.1:
                return

    def converge(self) -> Steps[np.ndarray]:
        """Find the optimum as nearly as rounding allows, and return the Hessian there."""
        hessian = yield from self.carry_on(_FINEST)
        settled = hessian is not None
        if hessian is None:
            hessian = yield from self.hessian()
        for _ in _rounds(_LAST_ROUNDS):
            value = self.value
            settled = settled or (yield from self.descend(hessian, _FINEST))
            if not settled and value - self.value > 1e-4:
                hessian = yield from self.hessian()
                continue
            settled = False
            hessian, measured_at = (yield from self.hessian(hessian)), self.x
            yield from self.polish(hessian)
            shape = curvature.analyse(hessian, self.box.reach, self.on_bound)
            if shape.falling.size and (yield from self.slide(shape.falling[:, 0])):
                hessian = yield from self.hessian()
            elif self.steepest < _POLISHED or value - self.value < 1e-9:
                moved = np.abs(self.x - measured_at)[self.index] / self.box.reach
                # A flat ridge shows as one only on its very crest.
                doubtful = (
                    shape.falling.size
                    or np.abs(shape.factor.T / self.box.reach).max(initial=0) > 10
                )
                if moved.max() < (1e-12 if doubtful else 1e-4):
                    return hessian
                break
        return (yield from self.hessian(hessian))


def minimise(
    problem: Problem, *, phased: bool = True, width: int = 0, progress: Progress = silent
) -> Steps[Optimum]:
    """Search from the start values through the phases, or else with all parameters at once.

    If the way asked for ends on a slope, the other is tried. Free parameters that start outside
    their bounds are moved onto them; fixed ones stay as they are. Searches of the same `width`,
    which is at least their number of parameters, share programs.
    """
    phases = np.unique(problem.parameters.phase[estimated(problem.parameters)])[:-1].tolist()
    best, steepest = yield from _through(problem, phases if phased else [], width, progress)
    if steepest <= GRADIENT_TOLERANCE or not phases:
        return best
    other, steepest = yield from _through(problem, [] if phased else phases, width, progress)
    evaluations = np.asarray(best.evaluations + other.evaluations)
    if steepest <= GRADIENT_TOLERANCE or other.terms.sum() < best.terms.sum():
        best = other
    return best._replace(evaluations=evaluations)


def _width(problem: Problem, least: int) -> int:
    return 32 * -(-max(least, len(estimated(problem.parameters)), problem.room.estimated) // 32)


def prepare(problem: Problem) -> None:
    """Compile the steps of a search, by planning a descent that is never made."""
    if problem.random.processes or not problem.integration:
        x, index = problem.parameters.start, estimated(problem.parameters)[:1]
        place = (x, index, problem.parameters.box(x, index), np.ones(1), np.eye(1))
        room = Widths(problem.room.parameters, _width(problem, 0))
        lbfgs.begin(lbfgs.plan(*place, tolerance=1, budget=1, room=room), len(problem.term_names))


def _through(
    problem: Problem, early: list[int], width: int, progress: Progress
) -> Steps[tuple[Optimum, float]]:
    """Fit the `early` phases and then the whole problem. Also gives the largest gradient."""
    search = _Search.of(problem, width)
    table, data, index = problem.parameters, search.data, search.index
    search.serving = None if early else problem.nearby

    hessian = np.full((len(index), len(index)), np.nan)
    for done, phase in enumerate([*early, None]):
        progress("Fitting phases", done, len(early) + 1)
        search.index, search.data = index, data
        if phase is not None:
            search.index = index[table.phase[index] <= phase]
            if "phase" in data:
                number = np.full_like(problem.data["phase"], phase)
                search.data = {**data, **on_device({"phase": number})}
        yield from search.move_to(search.x)
        if not search.finite:
            yield from search.step_off_bounds()
        if search.finite and phase is not None:
            yield from search.approach()
        elif search.finite and len(index):
            hessian = yield from search.converge()
    progress("Fitting phases", len(early) + 1, len(early) + 1)
    end = Optimum(search.x, search.terms, search.gradient, hessian, np.asarray(search.evaluations))
    return end, search.steepest if search.finite else np.inf


class Rest(NamedTuple):
    """Where a short descent ended."""

    x: np.ndarray
    value: float  # infinite if the model is undefined there
    settled: bool
    evaluations: int


def relax(
    problem: Problem,
    x: np.ndarray,
    moving: np.ndarray,
    hessian: np.ndarray,
    tolerance: float,
    budget: int,
) -> Steps[Rest]:
    """One descent of `x[moving]` with a Hessian from elsewhere, which costs far less than a fit."""
    search, settled = _Search.of(problem.starting_at(x), 0), False
    search.index = moving
    yield from search.move_to(search.x)
    if not search.finite:
        yield from search.step_off_bounds()
    if search.finite:
        settled = not len(moving) or (yield from search.descend(hessian, tolerance, budget))
    value = search.value if search.finite else np.inf
    return Rest(search.x, value, settled, search.evaluations)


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
    search = _Search.of(problem, len(problem.parameters.names))
    yield from search.move_to(search.x)
    index, known = search.index, ~np.isin(last.free, changed) & (last.converged and not last.stale)
    for _ in range(_WARM_ROUNDS):
        if not search.finite:
            break
        hessian = yield from search.extended(last.free[known], last.hessian[np.ix_(known, known)])
        before, known = search.evaluations, np.zeros_like(known)
        yield from search.descend(hessian, _FINEST_WHEN_WARM, budget=max(100, len(index)))
        steepest = _steepest(problem, index, search.x, search.terms, search.gradient)
        if steepest <= GRADIENT_TOLERANCE:
            stale = search.evaluations - before > 26 + len(index) / 8
            return Warm(search.x, index, hessian, steepest, search.evaluations, stale)
    full = yield from cold_start(problem.starting_at(search.x))
    return full._replace(gradients=full.gradients + search.evaluations)


def _steepest(
    problem: Problem, index: np.ndarray, x: np.ndarray, terms: np.ndarray, gradient: np.ndarray
) -> float:
    if not (np.isfinite(terms).all() and np.isfinite(gradient).all()):
        return np.inf
    box = problem.parameters.box(x, index)
    return float(np.abs(gradient[~box.pressed(x[index], gradient, within=1e-8)]).max(initial=0))
