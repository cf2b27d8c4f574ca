"""The Laplace approximation of `exact`, for thousands of random parameters in dense blocks.

The Problem writes its Hessian out itself. Factoring that is the main cost, so the search for the
mode keeps using the last factor while it serves, and most evaluations need only one new one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax import runtime
from crabjax.inference.execution.points import on_device
from crabjax.inference.execution.programs import compiled
from crabjax.inference.laplace import blocks
from crabjax.inference.laplace.exact import Mode
from crabjax.inference.laplace.parts import Parts
from crabjax.inference.laplace.probing import completed
from crabjax.inference.problem import Data, Problem

_MOST_STEPS = 200
# The decrement is the squared distance to the mode, in the random parameters' own SDs.
_SETTLED, _ROUNDING = 1e-18, 1e-11
_SLOW = 0.1  # a share of the decrement that one step with an old factor must get under
_ROWS_AT_ONCE = 16
_NUDGE = 1e-5  # to one side only, which halves the cost of the standard errors


class Posterior(NamedTuple):
    """Of the random parameters given the others, to the next order beyond their mode."""

    covariance: blocks.Blocks
    shift: np.ndarray  # from the mode to the mean


class BlockedMarginal:
    """Is called as `exact.Marginal` is. The random parameters come last, in independent groups."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.evaluations, self.data = problem, 0, on_device(problem.data)
        self.first = _first_random(problem)
        self._factor: Any = None
        self._last: np.ndarray | None = None  # mode
        self._follows = np.eye(self.first, len(problem.parameters.names))  # x, by each fixed one

    def __call__(self, x: Float[np.ndarray, " parameter"]) -> Mode:
        self.evaluations += 1
        with runtime.computing():
            mode = self._mode(np.array(x, float))
            factor = None if mode is None else self._factored(mode, clipped=False)
            if mode is None or factor is None:
                self._factor = None
                return Mode(np.inf, np.full(len(x), np.nan), x, None, None)
            self._factor, self._last = factor, mode
            joint, gradient, covariance = self._run(_held, mode, self.data, factor)
            # The mode moves with the fixed parameters, by the implicit function theorem.
            shift = self._step(factor, np.asarray(gradient)[self.first :])
            gradient = np.asarray(gradient) + self._bent(mode, np.pad(shift, (self.first, 0)))
        gradient[self.first :] = 0.0
        nll = float(joint) + (np.asarray(factor[1]).sum() - len(shift) * np.log(2 * np.pi)) / 2
        nll = float(nll) if np.isfinite(gradient).all() else np.inf
        return Mode(nll, gradient, mode, factor, Posterior(blocks.Blocks(*covariance), shift))

    def solve(
        self, point: Mode, right: Float[np.ndarray, "row parameter"]
    ) -> Float[np.ndarray, "row parameter"]:
        """H⁻¹ times each row's random part, with zeros for the fixed parameters."""
        found = _in_batches(
            lambda rows: self._run(_solve, point.factor, rows), right[:, self.first :]
        )
        return np.pad(found, ((0, 0), (self.first, 0)))

    def draw(self, point: Mode, rng: np.random.Generator) -> np.ndarray:
        """Every parameter, with the random ones drawn from the normal at their mode."""
        noise = rng.standard_normal(len(point.x) - self.first)
        return point.x + np.pad(self._run(_draw, point.factor, noise), (self.first, 0))

    def rough_hessian(self, point: Mode, parts: Parts) -> tuple[np.ndarray, int]:
        """It must serve more steps than `exact`'s, since evaluations are slow enough to ration."""
        hessian, nudged = self._hessian(point, parts.index[0])
        return hessian[None], 3 + nudged.sum()

    def curvature(self, point: Mode, estimated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hessian, nudged = self._hessian(point, estimated)
        mean = np.ix_(~nudged, ~nudged)
        if np.isfinite(hessian).all() and not nudged.all():
            times = functools.partial(self._times, point, estimated[~nudged])
            hessian[mean] = completed(hessian[mean], lambda step: times(step)[estimated[~nudged]])
        return (hessian + hessian.T) / 2, self._follows[estimated].T

    def _hessian(self, point: Mode, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And which of the chosen were nudged.

        Among the others it lacks the log determinant's part, which is small for those of the mean.
        """
        steps = np.eye(self.first, len(point.x))
        rows = np.array([self._bent(point.x, step) for step in steps])
        self._follows = steps - self.solve(point, rows)
        hessian = self._follows[chosen] @ rows[chosen].T
        nudged = ~np.isin(chosen, _form(self.problem).of_the_mean)
        for member in np.flatnonzero(nudged):
            hessian[:, member] = self._times(point, chosen[[member]], np.ones(1))[chosen]
            hessian[member, ~nudged] = hessian[~nudged, member]
        return hessian, nudged

    def _times(self, point: Mode, moved: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The marginal likelihood's Hessian times a step in the `moved` parameters."""
        share = _NUDGE / np.abs(step).max()
        near = self(point.x + share * step @ self._follows[moved])
        return (near.gradient - point.gradient) / share

    def _mode(self, x: np.ndarray) -> np.ndarray | None:
        value, slope = self._slope(x)
        if self._last is not None:
            guess = self._last + (x - self._last)[: self.first] @ self._follows
            guess[: self.first] = x[: self.first]
            if (found := self._slope(guess))[0] < value - 1e-12 * abs(value):
                x, (value, slope) = guess, found
        factor, before = self._factor, np.inf
        for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
            step = None if factor is None else self._step(factor, slope)
            decrement = np.inf if step is None else -slope @ step
            if decrement < _SETTLED or _SLOW * before < decrement < _ROUNDING:
                return x
            if not decrement < _SLOW * before:
                # Away from the mode the Hessian need not be positive definite.
                factor = self._factored(x, clipped=False) or self._factored(x, clipped=True)
                if factor is None:
                    return None
                decrement = -slope @ (step := self._step(factor, slope))
            for halvings in range(40):
                trial = x + np.pad(step, (self.first, 0)) / 2**halvings  # type: ignore[arg-type]
                if (found := self._slope(trial))[0] <= value + 1e-12 * (1 + abs(value)):
                    break
            else:
                return None
            x, (value, slope), before = trial, found, 0.0 if halvings else decrement
        return None

    def _slope(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = self._run(_slope, x, self.data)
        return float(value) if np.isfinite(slope).all() else np.inf, np.asarray(slope)

    def _bent(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return np.asarray(self._run(_bend, x, self.data, direction))

    def _step(self, factor: Any, slope: np.ndarray) -> np.ndarray:
        return -np.asarray(self._run(_solve_one, factor, slope))

    def _factored(self, x: np.ndarray, clipped: bool) -> Any:
        found = self._run(_factor, x, self.data, np.asarray(clipped))
        return found if np.isfinite(found[1]).all() else None

    def _run(self, build: Any, *args: Any) -> Any:
        return compiled(self.problem, build, args)(*args)


def _in_batches(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> np.ndarray:
    """Of one size, so that one program serves any number of rows."""
    padded = np.pad(rows, ((0, -len(rows) % _ROWS_AT_ONCE), (0, 0)))
    batches = padded.reshape(-1, _ROWS_AT_ONCE, rows.shape[1])
    return np.concatenate([function(batch) for batch in batches])[: len(rows)]


def _first_random(problem: Problem) -> int:
    return int(problem.parameters.random.argmax())


def _form(problem: Problem) -> Any:
    assert problem.random.blocks is not None
    return problem.random.blocks


def _factors(stored: Any) -> blocks.Factor:
    """Of every group. A stored program takes plain tuples."""
    return blocks.Factor(blocks.Blocks(*stored[0]), stored[1])


def _by_group(function: Callable[..., Array], factor: Any, vector: Array) -> Array:
    return jax.vmap(function)(_factors(factor), vector.reshape(len(factor[1]), -1)).ravel()


def _slope(problem: Problem) -> Callable[..., Any]:
    first, objective = _first_random(problem), _form(problem).objective

    def slope(x: Array, data: Data) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda u: objective(jnp.append(x[:first], u), data))(x[first:])

    return slope


def _bend(problem: Problem) -> Callable[..., Any]:
    """The objective's Hessian times a direction."""
    slope = jax.grad(_form(problem).objective)
    return lambda x, data, direction: jax.jvp(lambda x: slope(x, data), (x,), (direction,))[1]


def _factor(problem: Problem) -> Callable[..., Any]:
    def factor(x: Array, data: Data, clipped: Array) -> Any:
        one = functools.partial(blocks.factor, pattern=blocks.Pattern(*data["pattern"]))
        found = blocks.each(one, _form(problem).hessian(x, data, clipped))
        return tuple(found.blocks), found.log_det

    return factor


def _solve_one(problem: Problem) -> Callable[..., Any]:
    return lambda factor, right: _by_group(blocks.solve, factor, right)


def _solve(problem: Problem) -> Callable[..., Any]:
    return jax.vmap(_solve_one(problem), (None, 0))


def _draw(problem: Problem) -> Callable[..., Any]:
    def draw(factor: Any, noise: Array) -> Array:
        return blocks.each(blocks.draw, _factors(factor), noise.reshape(len(factor[1]), -1)).ravel()

    return draw


def _held(problem: Problem) -> Callable[..., Any]:
    """J, the gradient of J + ½ ln det H with the mode held where it is, and H⁻¹."""

    def held(x: Array, data: Data, factor: Any) -> tuple[Any, ...]:
        one = functools.partial(blocks.inverse, pattern=blocks.Pattern(*data["pattern"]))
        covariance = blocks.each(one, _factors(factor))

        def moving(x: Array) -> tuple[Array, Array]:
            """Has that gradient, since d ln det H = tr(H⁻¹ dH)."""
            joint = problem.terms(x, data).sum()
            return joint + blocks.trace(covariance, _form(problem).hessian(x, data)) / 2, joint

        gradient, joint = jax.grad(moving, has_aux=True)(x)
        return joint, gradient, tuple(covariance)

    return held
