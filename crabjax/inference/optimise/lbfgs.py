"""Preconditioned L-BFGS within bounds, as a machine that takes one gradient at each step.

Directions come from optax (Nocedal and Wright 2006, algorithm 7.4). The line search brackets a
step that meets the weak Wolfe conditions, and treats a non-finite value as too long a step.
It is written out here because optax's own would compile the model several times over.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from crabjax import runtime
from crabjax.inference.execution.calls import Kernel
from crabjax.inference.execution.points import terms_and_gradient
from crabjax.inference.execution.programs import compiled_for_edits, compiled_function
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.problem import Data, Problem, Widths

_MEMORY = 30
_MAX_TRIALS = 20
ROUNDING = 1e-10  # of an objective whose terms are differences of large log gammas


class Course(NamedTuple):
    """What stays the same in a descent. It moves w, where u = origin + basis @ w."""

    x: Any  # every parameter
    index: Any  # of those that move; padding points past the end
    box: Box
    origin: Any
    basis: Any
    tolerance: Any  # stop when the objective is expected to fall by less than this
    budget: Any  # of gradients


class _State(NamedTuple):
    trial: Array  # the x to evaluate next
    best: Array  # the x of the last accepted step
    value: Array
    w: Array
    u: Array
    gradient: Array  # in w
    direction: Array  # in w
    heading: Array  # the same in u
    step: Array
    short: Array  # the bracket
    long: Array
    limit: Array  # the step that moves some parameter by its whole reach
    trials: Array
    calm: Array  # successive steps that promised less than the tolerance
    used: Array
    done: Array
    memory: tuple[Array, ...]  # optax's state


def _place(course: Course, u: Array) -> Array:
    return jnp.asarray(course.x).at[course.index].set(course.box.fold(u, jnp)[0], mode="drop")


def _optax() -> tuple[Any, Any]:
    """A run that finds these programs stored never needs to import it."""
    import optax

    return optax.scale_by_lbfgs(memory_size=_MEMORY), optax.ScaleByLBFGSState


def _begin(course: Course) -> _State:
    x, zeros = _place(course, course.origin), jnp.zeros_like(course.origin)
    zero, inf, count = np.float64(0), np.float64(np.inf), np.int64(0)
    line = (zero, zero, inf, zero)
    vectors = (zeros, course.origin, zeros, zeros, zeros)
    memory = tuple(_optax()[0].init(zeros))
    start = (x, x, inf, *vectors, *line, count, count, count, np.False_, memory)
    return _State(*start)  # type: ignore[arg-type]


def _advance(course: Course, state: _State, terms: Array, full_gradient: Array) -> _State:
    """Take in the objective and gradient at `state.trial`, and choose the next trial."""
    value, (method, kind) = terms.sum(), _optax()
    u = state.u + state.step * state.heading
    in_u = (
        full_gradient.at[course.index].get(mode="fill", fill_value=0) * course.box.fold(u, jnp)[1]
    )
    slope, new_slope = state.gradient @ state.direction, in_u @ state.heading

    finite = jnp.isfinite(value) & jnp.isfinite(in_u).all()
    # Near the optimum the fall is lost in rounding, and only the slope can tell.
    level = (value <= state.value + ROUNDING * jnp.abs(value)) & (new_slope <= -0.8 * slope)
    lower = finite & ((value <= state.value + 1e-4 * state.step * slope) | level)
    flatter = new_slope >= 0.9 * slope
    enough = flatter | (state.step >= state.limit) | (state.trials >= 6)

    def accept() -> _State:
        w, gradient = state.w + state.step * state.direction, in_u @ course.basis
        # A step that showed no positive curvature is left out of the memory.
        memory = kind(*state.memory)
        memory = memory._replace(
            params=jnp.where(new_slope > slope, memory.params, w),
            updates=jnp.where(new_slope > slope, memory.updates, gradient),
        )
        ascent, memory = method.update(gradient, memory, w)
        if runtime.tracing_for() != "cpu":
            ascent = _in_one_pass(gradient, memory)
        heading = -(course.basis @ ascent)
        limit = 1 / jnp.max(jnp.abs(heading) / course.box.reach)
        promise = gradient @ ascent
        calm = jnp.where(promise < course.tolerance, state.calm + 1, 0)
        return state._replace(
            best=state.trial,
            value=value,
            w=w,
            u=u,
            gradient=gradient,
            direction=-ascent,
            heading=heading,
            step=jnp.minimum(1.0, limit),
            short=jnp.zeros_like(limit),
            long=jnp.full_like(limit, jnp.inf),
            limit=limit,
            trials=jnp.zeros_like(state.trials),
            calm=calm,
            done=(calm >= 3) | ~(promise > 0),
            memory=tuple(memory),
        )

    def retry() -> _State:
        short = jnp.where(lower, state.step, state.short)
        long = jnp.where(lower, state.long, state.step)
        parabola = -slope * state.step / (2 * (value - state.value - slope * state.step))
        shrink = jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), 0.2)
        step = jnp.where(short > 0, (short + long) / 2, shrink * long)
        step = jnp.where(jnp.isinf(long), jnp.minimum(4 * short, state.limit), step)
        done = (state.trials >= _MAX_TRIALS) | (state.used == 0)
        return state._replace(step=step, short=short, long=long, trials=state.trials + 1, done=done)

    new = jax.lax.cond(lower & enough, accept, retry)
    return new._replace(
        trial=_place(course, new.u + new.step * new.heading),
        used=state.used + 1,
        done=new.done | (state.used + 1 >= course.budget),
    )


def _in_one_pass(gradient: Array, memory: Any) -> Array:
    """optax's direction, by two triangular solves (Byrd, Nocedal and Schnabel 1994).

    Its own two loops over the memory would take a GPU more launches than the model does.
    """
    order = (memory.count - 1 + np.arange(_MEMORY)) % _MEMORY  # from the oldest pair
    steps, changes = memory.diff_params_memory[order], memory.diff_updates_memory[order]
    weights, products = memory.weights_memory[order], steps @ changes.T
    size = changes[-1] @ changes[-1]
    scale = jnp.where(size > 0, products[-1, -1] / size, 1.0)
    scale = jnp.where(memory.count > 1, scale, jnp.minimum(1.0, 1 / jnp.linalg.norm(gradient)))
    solve = partial(jax.scipy.linalg.solve_triangular, unit_diagonal=True)
    first = solve(weights[:, None] * products, weights * (steps @ gradient), lower=False)
    ascent = scale * (gradient - first @ changes)
    second = solve(weights[:, None] * products.T, first - weights * (changes @ ascent), lower=True)
    return ascent + second @ steps


def _build(problem: Problem) -> Callable[..., Any]:
    gradient = terms_and_gradient(problem)

    def descend(course: Course, data: Data) -> tuple[Array, Array]:
        state = jax.lax.while_loop(
            lambda state: ~state.done,
            lambda state: _advance(course, state, *gradient(state.trial, data)),
            _begin(course),
        )
        return state.best, state.used

    return descend


def begin(course: Course, n_terms: int) -> tuple[_State, Callable[..., _State]]:
    """A descent's first state, and the compiled step from each state to the next."""
    state = compiled_function(_begin, (course,))(course)
    return state, compiled_function(_advance, (course, state, np.zeros(n_terms), state.trial))


def _stepwise(problem: Problem, course: Course, data: Data) -> tuple[Array, Array]:
    gradient = compiled_for_edits(problem, terms_and_gradient, "terms", (course.x, data))
    course = jax.device_put(course)
    state, advance = begin(course, len(problem.term_names))
    found = gradient(state.trial, data)
    while not (state := advance(course, state, *found)).done:
        found = gradient(state.trial, data)
    return state.best, state.used


DESCENT = Kernel(_build, _stepwise)  # gives the point reached and the gradients used


def plan(
    x: np.ndarray,
    index: np.ndarray,
    box: Box,
    gradient: np.ndarray,
    hessian: np.ndarray,
    *,
    tolerance: float,
    budget: int,
    room: Widths,
) -> Course:
    """A descent from `x` in coordinates where the Hessian is near the identity.

    Arrays are padded to the `room`, so that every phase and peel has the same shapes.
    """
    # The fold is level at a bound, so a parameter that wants to leave one needs a start.
    gap = np.where(box.pressed(x[index], gradient, within=1), 0, 1e-2 * box.margin)
    gap = np.minimum(gap, np.abs(gradient) / np.maximum(np.abs(np.diag(hessian)), 1e-100))
    inside = np.clip(x[index], box.lower + gap, box.upper - gap)
    origin = box.unfold(inside)
    slope = box.fold(origin)[1]

    # Damping keeps a Newton step within reach, and fades with the gradient.
    damping = (np.abs(gradient * slope) + 1e-6 / box.reach) / box.reach
    curvature = hessian * np.outer(slope, slope) + np.diag(np.abs(gradient * box.bend(inside)))
    scale = np.sqrt(np.abs(np.diag(curvature)) + damping)
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    values = np.abs(values) + (damping / scale**2) @ vectors**2 + 1e-10
    basis = vectors / np.sqrt(values) / scale[:, None]

    def pad(array: np.ndarray, fill: float) -> np.ndarray:
        return np.pad(array, (0, room.estimated - len(index)), constant_values=fill)

    box = Box(
        pad(box.lower, -np.inf), pad(box.upper, np.inf), pad(box.margin, 1), pad(box.reach, 1)
    )
    x = np.pad(x, (0, max(room.parameters - len(x), 0)))
    limits = np.asarray(float(tolerance)), np.asarray(budget)
    return Course(x, pad(index, len(x)), box, pad(origin, 0), pad(basis, 0), *limits)
