"""Maximum marginal likelihood for a model with few fixed parameters, by exact derivatives.

The gradient is exact, and the marginal finds its curvature from differences of it, as in TMB. Fixed
parameters that `problem.random.part` labels differently belong to independent parts
of the objective. They are then nudged together, so more parts cost no more evaluations.

A log SD can fall without end. Where `problem.random.zero` gives a parameter a value
(NaN for the others), reaching its lower bound means zero, and it is held at that value.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from crabjax.inference.checks import Check, listing
from crabjax.inference.laplace import exact
from crabjax.inference.laplace.blocked import BlockedMarginal
from crabjax.inference.laplace.exact import Mode
from crabjax.inference.laplace.parts import Parts, part_of_each
from crabjax.inference.problem import Band, Data, ParameterTable, Problem, RandomEffects

LARGEST_GRADIENT = 1e-4
_MOST_STEPS = 300
_LONGEST_STEP = 1.5
_FLAT = 1e-6
_SETTLED = 1e-7
_MOST_PROBLEMS = 50
_MOST_PARAMETERS = 20_000

Marginal = exact.Marginal | BlockedMarginal


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """An optimum of the marginal likelihood, and the evidence that it is one."""

    marginal: Marginal
    point: Mode
    estimated: Int[np.ndarray, " estimate"]  # the free fixed parameters that are off their bounds
    at_bound: Bool[np.ndarray, " parameter"]
    at_zero: Bool[np.ndarray, " parameter"]  # not also `at_bound`
    covariance: Float[np.ndarray, "estimate estimate"] | None  # NaN unless positive definite
    sensitivity: Float[np.ndarray, "parameter estimate"] | None  # of `x`, the mode included
    flattest: int | None  # a parameter that the data do not determine

    @property
    def x(self) -> Float[np.ndarray, " parameter"]:
        return self.point.x

    @property
    def nll(self) -> float:
        return self.point.nll

    @property
    def max_gradient(self) -> float:
        return float(np.abs(self.point.gradient[self.estimated]).max(initial=0.0))

    @property
    def failures(self) -> tuple[str, ...]:
        """Why the fit is not to be trusted; empty if it converged."""
        names = self.marginal.problem.parameters.names
        if not np.isfinite(self.nll):
            return ("the mode of the random effects was not found",)
        failures = []
        if self.max_gradient > LARGEST_GRADIENT:
            worst = self.estimated[np.abs(self.point.gradient[self.estimated]).argmax()]
            failures.append(f"the gradient for {names[worst]} is {self.max_gradient:.2g}")
        if self.flattest is not None:
            failures.append(f"the data do not determine {names[self.flattest]}")
        return tuple(failures)

    @property
    def converged(self) -> bool:
        return not self.failures

    @property
    def verdicts(self) -> list[Check]:
        advice = "Fix that parameter, give it a prior, or share it."
        found = [
            Check("laplace", False, f"{why[0].upper()}{why[1:]}.", advice) for why in self.failures
        ]
        if not found:
            finding = f"The largest gradient of the marginal likelihood is {self.max_gradient:.2g}."
            found.append(Check("laplace", True, finding))
        names = np.array(self.marginal.problem.parameters.names)
        advice = "Standard errors and draws treat it as known."
        for name, which, finding in (
            ("at_zero", self.at_zero, "Estimated at zero, so the fit is the limit without it"),
            ("bounds", self.at_bound, "At a bound"),
        ):
            if which.any():
                listed = listing(names[which].tolist())
                found.append(Check(name, True, f"{finding}: {listed}.", advice, warning=True))
        return found

    def covariance_of(
        self, jacobian: Float[np.ndarray, "quantity parameter"]
    ) -> Float[np.ndarray, "quantity quantity"]:
        """The delta method: the random parameters' own spread, plus that of the estimates."""
        if self.covariance is None or self.sensitivity is None:
            raise ValueError("The fit was made without standard errors.")
        total = jacobian @ self.sensitivity
        given_estimates = self.marginal.solve(self.point, jacobian) @ jacobian.T
        return given_estimates + total @ self.covariance @ total.T


def fit_laplace(problem: Problem, *, standard_errors: bool = True) -> LaplaceFit:
    """Estimate all the free fixed parameters at once, within their bounds."""
    table = problem.parameters
    marginal = _marginal_of(problem)
    free, at_zero = table.free & ~table.random, np.zeros(len(table.names), bool)
    part, zero = (
        part_of_each(problem),
        np.nan if problem.random.zero is None else problem.random.zero,
    )
    x = np.where(free, np.clip(table.start, table.lower, table.upper), table.start)
    while True:
        point = marginal(x)
        if np.isfinite(point.nll) and free.any():
            point = _minimise(marginal, point, Parts(free, part))
        at_bound = free & _pressed(point, table.lower, table.upper)
        vanished = at_bound & (point.x <= table.lower) & ~np.isnan(zero)
        if not vanished.any():
            break
        x, free, at_zero = np.where(vanished, zero, point.x), free & ~vanished, at_zero | vanished

    estimated = np.flatnonzero(free & ~at_bound)
    fit = LaplaceFit(marginal, point, estimated, at_bound, at_zero, None, None, None)
    return _with_errors(fit) if standard_errors else fit


def examined(problem: Problem) -> LaplaceFit:
    """The start values, judged and given standard errors as if they were the estimates."""
    table, marginal = problem.parameters, _marginal_of(problem)
    none, estimated = np.zeros(len(table.names), bool), np.flatnonzero(table.free & ~table.random)
    return _with_errors(
        LaplaceFit(marginal, marginal(table.start), estimated, none, none, None, None, None)
    )


def _marginal_of(problem: Problem) -> Marginal:
    return exact.Marginal(problem) if problem.random.blocks is None else BlockedMarginal(problem)


def _with_errors(fit: LaplaceFit) -> LaplaceFit:
    estimated = fit.estimated
    hessian = np.full((len(estimated),) * 2, np.nan)
    sensitivity = np.full((len(fit.x), len(estimated)), np.nan)
    if np.isfinite(fit.nll):
        hessian, sensitivity = fit.marginal.curvature(fit.point, estimated)
    covariance, flattest = np.full_like(hessian, np.nan), None
    if estimated.size:
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian))
        if values[0] > _FLAT and np.isfinite(hessian).all():
            covariance = (vectors / values) @ vectors.T
        else:
            flattest = int(estimated[np.abs(vectors[:, 0]).argmax()])
    return replace(fit, covariance=covariance, sensitivity=sensitivity, flattest=flattest)


def _minimise(marginal: Marginal, point: Mode, parts: Parts) -> Mode:
    """Projected Newton steps, with BFGS updates between costly Hessians."""
    table = marginal.problem.parameters
    age, lifetime, decrement, length, eye = 0, 1, np.inf, np.inf, np.eye(parts.width)
    for _ in range(_MOST_STEPS):
        gradient = parts.take(point.gradient)
        if np.abs(gradient).max() < _SETTLED:
            break
        if age % lifetime == 0 and length > 0.03:
            hessian, lifetime = marginal.rough_hessian(point, parts)
            hessian = _positive(hessian)
        moving = parts.real & ~_pressed(point, table.lower, table.upper)[parts.index]
        reduced = np.where(moving[:, :, None] & moving[:, None, :], hessian, eye)
        step = -np.linalg.solve(reduced, (gradient * moving)[..., None])[..., 0]
        # The decrement is the squared distance left, in standard errors.
        before, decrement = decrement, -(gradient * step).sum()
        if decrement < 1e-15 or before <= decrement < 1e-10:
            break
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
        better = _line_search(marginal, point, parts, step)
        if better is None:
            if age == 0:
                break
            age, length = 0, np.inf
            continue
        step = parts.take(better.x - point.x)
        hessian = _updated(hessian, step, parts.take(better.gradient) - gradient)
        point, age, length = better, age + 1, np.abs(step).max()
    return point


def _pressed(point: Mode, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return ((point.x <= lower) & (point.gradient > 0)) | ((point.x >= upper) & (point.gradient < 0))


def _line_search(marginal: Marginal, point: Mode, parts: Parts, step: np.ndarray) -> Mode | None:
    table = marginal.problem.parameters
    rounding = 1e-7 + 1e-12 * abs(point.nll)
    index = parts.index[parts.real]
    for halvings in range(20):
        x = parts.moved(point.x, step / 2**halvings)
        x[index] = np.minimum(np.maximum(x[index], table.lower[index]), table.upper[index])
        trial = marginal(x)
        if trial.nll <= point.nll + 1e-4 * (point.gradient @ (x - point.x)) + rounding:
            return trial
    return None


def _positive(hessian: np.ndarray) -> np.ndarray:
    """Each block with its eigenvalues made positive, so that a Newton step goes downhill."""
    hessian = np.where(np.isfinite(hessian), hessian, 0.0)
    values, vectors = np.linalg.eigh(hessian + hessian.swapaxes(1, 2))
    return (vectors * np.maximum(np.abs(values) / 2, 1e-8)[:, None, :]) @ vectors.swapaxes(1, 2)


def _updated(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, in the blocks that moved far enough to show positive curvature."""
    expected = (hessian @ step[..., None])[..., 0]
    seen, guessed = (step * change).sum(1), (step * expected).sum(1)
    usable = (seen > 1e-3 * guessed) & (guessed > 1e-14)
    added = change / np.sqrt(np.where(usable, seen, np.inf))[:, None]
    removed = expected / np.sqrt(np.where(usable, guessed, np.inf))[:, None]
    return hessian + added[:, :, None] * added[:, None] - removed[:, :, None] * removed[:, None]


def fit_many(problems: Sequence[Problem]) -> list[LaplaceFit]:
    """Fits without standard errors, of banded problems that differ only in data and start.

    The large fit only finds the start values. Each problem is then finished and judged alone,
    so one that fails cannot spoil another.
    """
    problems = list(problems)
    width = min(_MOST_PROBLEMS, _MOST_PARAMETERS // len(problems[0].parameters.names))
    for first in range(0, len(problems) - width + 1, width) if width > 1 else ():
        own = problems[first : first + width]
        starts = fit_laplace(_stacked(own), standard_errors=False).x.reshape(width, -1)
        problems[first : first + width] = map(Problem.starting_at, own, starts)
    return [fit_laplace(problem, standard_errors=False) for problem in problems]


def _stacked(problems: Sequence[Problem]) -> Problem:
    one, count = problems[0], len(problems)
    table, band = one.parameters, one.random.band
    assert band is not None
    offsets = len(table.names) * np.arange(count)
    chains = np.where(band.chains < 0, -1, band.chains + offsets[:, None, None])
    part = (part_of_each(one) + offsets[:, None]).ravel()
    return replace(
        one,
        key=f"{count} of {one.key}",
        parameters=ParameterTable(
            table.names * count,
            np.concatenate([problem.parameters.start for problem in problems]),
            *(np.tile(a, count) for a in (table.lower, table.upper, table.phase, table.random)),
        ),
        data=jax.tree.map(lambda *leaves: np.stack(leaves), *(p.data for p in problems)),
        terms=functools.partial(_summed, one.terms, count),
        random=RandomEffects(band=Band(np.concatenate(chains), band.width), part=part),
    )


def _summed(terms: Callable[[Array, Data], Array], count: int, x: Array, data: Data) -> Array:
    return jax.vmap(terms)(x.reshape(count, -1), data).sum(0)
