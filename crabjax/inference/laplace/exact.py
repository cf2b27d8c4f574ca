"""The Laplace approximation to a Problem's marginal likelihood, and its exact gradient.

With J the objective, û the mode of the N random parameters and H their Hessian there,

    NLL = J(û) + ½ ln det H - (N/2) ln 2π.

The Hessian is dense unless `problem.random` has a band.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax import runtime
from crabjax.errors import InputError
from crabjax.inference.execution.batch import answer
from crabjax.inference.execution.calls import Call, Kernel
from crabjax.inference.laplace.hessians import Banded, Dense, Probes, Vector
from crabjax.inference.laplace.parts import Parts, part_of_each
from crabjax.inference.problem import Data, Problem

_MOST_STEPS = 200
_SETTLED = 1e-10
_NUDGE = 1e-4
_PROBES_AT_ONCE = 32


class Mode(NamedTuple):
    """The marginal likelihood at one value of the fixed parameters."""

    nll: float  # infinite where no mode was found
    gradient: Float[np.ndarray, " parameter"]  # zero for random parameters
    x: Float[np.ndarray, " parameter"]  # random parameters are at their mode
    factor: Any
    inverse: Any  # of the Hessian: its `Diagonals` if banded, a `Posterior` if in blocks, or all


class Marginal:
    """A Problem with its random parameters integrated out. Call it with all the parameters.

    The random ones only say where the search for their mode starts. Their bounds are ignored.
    """

    def __init__(self, problem: Problem) -> None:
        table = problem.parameters
        band = problem.random.band
        chains = np.flatnonzero(table.random & table.free)[None] if band is None else band.chains
        if not chains.size:
            raise ValueError("The problem has no random parameters.")
        self.problem, self.evaluations = problem, 0
        self._hessian = _hessian_of(problem)
        self._layout = _layout(chains, len(table.names))
        self._arguments = (self._layout, jax.tree.map(np.asarray, problem.data))
        self._keyed = replace(problem, key=f"{problem.key} {self._hessian}")

    def __call__(self, x: Float[np.ndarray, " parameter"]) -> Mode:
        self.evaluations += 1
        values, factor, inverse = answer(Call(_LAPLACE, self._keyed, (x, *self._arguments)))
        return Mode(float(values[0]), values[1 : 1 + len(x)], values[1 + len(x) :], factor, inverse)

    def traced(self, x: Array) -> tuple[Array, Array]:
        """The NLL, and `x` with the mode in it, as JAX functions with exact first derivatives."""
        layout, data = jax.tree.map(jnp.asarray, self._arguments)
        still = jax.lax.stop_gradient(x)
        packed, factor, _ = _build(self.problem)(still, layout, data)
        gradient, mode = jnp.split(packed[1:], 2)
        moved = jnp.where(layout.slot >= 0, mode, x)
        # A Newton step of no length carries the mode's response to the other parameters.
        pull = layout.gather(jax.grad(lambda x: self.problem.terms(x, data).sum())(moved))
        step = self._hessian.solve(factor, pull - jax.lax.stop_gradient(pull))
        return _with_slope(x, packed[0], gradient), moved - layout.spread(step)

    def solve(
        self, point: Mode, right: Float[np.ndarray, "row parameter"]
    ) -> Float[np.ndarray, "row parameter"]:
        """H⁻¹ times each row's random part, with zeros for the fixed parameters."""
        with runtime.computing():
            return np.asarray(_solve_rows(self._hessian, self._layout, point.factor, right))

    def rough_hessian(self, point: Mode, parts: Parts) -> tuple[np.ndarray, int]:
        """Of each part, and the number of Newton steps that it should serve to repay its cost."""
        near = [self(parts.moved(point.x, _NUDGE * unit)).gradient for unit in parts.units()]
        columns = [parts.take(gradient - point.gradient) / _NUDGE for gradient in near]
        return np.stack(columns, 2), 1 + parts.width // 3

    def curvature(self, point: Mode, estimated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian of the estimates, and how every parameter follows them."""
        size, part = len(point.x), part_of_each(self.problem)
        parts = Parts(np.isin(np.arange(size), estimated), part)
        hessian, sensitivity = np.zeros((len(estimated),) * 2), np.zeros((size, len(estimated)))
        for member, nudge in enumerate(_NUDGE * parts.units()):
            up, down = self(parts.moved(point.x, nudge)), self(parts.moved(point.x, -nudge))
            span = 2 * _NUDGE if np.isfinite(up.nll + down.nll) else np.nan
            nudged = parts.index[parts.real[:, member], member]
            follows = part[:, None] == part[nudged]
            columns = np.searchsorted(estimated, nudged)
            sensitivity[:, columns] = follows * (up.x - down.x)[:, None] / span
            change = (up.gradient - down.gradient)[estimated, None] / span
            hessian[:, columns] = follows[estimated] * change
        return (hessian + hessian.T) / 2, sensitivity


@jax.custom_jvp
def _with_slope(x: Array, value: Array, gradient: Array) -> Array:
    return value


@_with_slope.defjvp
def _(given: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    x, _, gradient = given
    return _with_slope(*given), _only_once(x, gradient) @ changes[0]


@jax.custom_jvp
def _only_once(x: Array, gradient: Array) -> Array:
    return gradient


@_only_once.defjvp
def _(given: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    raise InputError(
        "With random effects the objective has first derivatives only. For a Hessian, take "
        "differences of its gradient, or use the `.covariance` of a fit."
    )


class _Layout(NamedTuple):
    """Moves vectors between the order of the parameter table and (chain, position)."""

    parameter: Any  # of each (chain, position), or -1
    slot: Any  # of each parameter in the flattened chains, or -1

    def gather(self, x: Array) -> Vector:
        return jnp.where(self.parameter >= 0, x.at[self.parameter].get(mode="clip"), 0.0)

    def spread(self, u: Vector) -> Array:
        return jnp.where(self.slot >= 0, u.ravel().at[self.slot].get(mode="clip"), 0.0)


def _layout(chains: np.ndarray, size: int) -> _Layout:
    slot = np.full(size + 1, -1)
    slot[chains.ravel()] = np.arange(chains.size)
    return _Layout(chains, slot[:-1])


class _Search(NamedTuple):
    x: Array  # the best point so far
    value: Array
    step: Array  # the next point tried is x + step
    ridge: Array
    factor: Array
    tries: Array
    found: Array


def _hessian_of(problem: Problem) -> Banded | Dense:
    return Banded(problem.random.band.width) if problem.random.band else Dense()


def _build(problem: Problem) -> Callable[..., Any]:
    return functools.partial(_marginal, problem.terms, _hessian_of(problem))


_LAPLACE = Kernel(_build)


def _marginal(
    terms: Callable[[Array, Data], Array],
    hessian: Banded | Dense,
    start: Array,
    layout: _Layout,
    data: Data,
) -> tuple[Array, Array, Array]:
    joint = jax.jit(lambda x: terms(x, data).sum())
    slope = jax.jit(jax.value_and_grad(joint))
    probes = jax.vmap(layout.spread)(hessian.probes(*layout.parameter.shape))

    def times_hessian(x: Array, direction: Array) -> Array:
        return jax.jvp(slope, (x,), (direction,))[1][1]

    def factor_at(x: Array, ridge: Array) -> Array:
        products: Probes = _each(lambda probe: layout.gather(times_hessian(x, probe)), probes)
        return hessian.factor(products, jnp.where(layout.parameter >= 0, ridge, 1.0))

    def newton(state: _Search) -> _Search:
        """Try a point. Halve the step if it is worse; add a ridge if it is not convex."""
        x = state.x + state.step
        value, gradient = slope(x)
        factor = factor_at(x, state.ridge)
        step = -layout.spread(hessian.solve(factor, layout.gather(gradient)))
        better = value <= state.value + 1e-11 * (1 + jnp.abs(value))
        convex = jnp.isfinite(hessian.log_det(factor))
        size, before = (jnp.max(jnp.abs(s) / (1 + jnp.abs(x))) for s in (step, state.step))
        # A tiny step that no longer shrinks is rounding error.
        settled = (size < _SETTLED) | ((size < 1e3 * _SETTLED) & (before > 0) & (size > before / 2))
        eased = jnp.where((state.ridge > 1e-3) & (size > 1e-6), state.ridge / 10, 0.0)
        return _Search(
            x=jnp.where(better, x, state.x),
            value=jnp.where(better, value, state.value),
            step=jnp.where(better, jnp.where(convex, step, 0.0), state.step / 2),
            ridge=jnp.where(better, jnp.where(convex, eased, 20 * state.ridge + 0.01), state.ridge),
            factor=factor,
            tries=jnp.where(better | (before > 0), state.tries + 1, _MOST_STEPS),
            found=better & convex & settled & (state.ridge == 0),
        )

    zero = jnp.zeros(())
    blank = jnp.zeros(hessian.factor_shape(*layout.parameter.shape))
    first = _Search(start, zero + jnp.inf, 0 * start, zero, blank, jnp.asarray(0), zero > 0)
    end = jax.lax.while_loop(lambda s: ~s.found & (s.tries < _MOST_STEPS), newton, first)
    mode, inverse = end.x + end.step, hessian.inverse(end.factor)

    def share_of_log_det(pair: tuple[Array, Array]) -> Array:
        probe, weight = pair
        return jax.jvp(lambda x: times_hessian(x, probe), (mode,), (weight,))[1]

    weights = jax.vmap(layout.spread)(hessian.weights(inverse))
    gradient = slope(mode)[1] + _each(share_of_log_det, (probes, weights)).sum(0) / 2
    # The mode moves with the fixed parameters, by the implicit function theorem.
    adjoint = layout.spread(hessian.solve(end.factor, layout.gather(gradient)))
    gradient = jnp.where(layout.slot >= 0, 0.0, gradient - times_hessian(mode, adjoint))

    count = (layout.slot >= 0).sum()
    nll = end.value + (hessian.log_det(end.factor) - count * np.log(2 * np.pi)) / 2
    nll = jnp.where(end.found & jnp.isfinite(gradient).all(), nll, jnp.inf)
    return jnp.concatenate([nll[None], gradient, mode]), end.factor, inverse


def _each(function: Callable[[Any], Array], probes: Any) -> Array:
    """Apply to every probe, in batches of one size so that memory and the graph stay small."""
    count = len(jax.tree.leaves(probes)[0])
    if count <= _PROBES_AT_ONCE:
        return jax.vmap(function)(probes)
    padded = jax.tree.map(lambda a: jnp.pad(a, ((0, -count % _PROBES_AT_ONCE), (0, 0))), probes)
    return jax.lax.map(function, padded, batch_size=_PROBES_AT_ONCE)[:count]


@functools.partial(jax.jit, static_argnums=0)
def _solve_rows(hessian: Banded | Dense, layout: _Layout, factor: Array, rows: Array) -> Array:
    return jax.vmap(lambda row: layout.spread(hessian.solve(factor, layout.gather(row))))(rows)
