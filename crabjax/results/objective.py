"""A model's objective as a plain JAX function, for any optimiser or sampler."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from crabjax import runtime
from crabjax.errors import InputError
from crabjax.inference.laplace.exact import Marginal
from crabjax.inference.problem import Problem, within_years
from crabjax.results.calls import public
from crabjax.results.loading import AnyModel, Parameters
from crabjax.results.setup import Setup


class Objective:
    """Call it with the free parameters' stored values, in the order of `names`.

    `start`, `lower` and `upper` are arrays in that order. The bounds are not enforced.
    """

    # `jax.jit` copies a function's `__dict__`, in which `lower` would hide its own method.
    __slots__ = (
        *("names", "start", "lower", "upper", "__weakref__"),
        *("_problem", "_free", "_marginal", "_value", "_derived"),
    )

    def __init__(self, problem: Problem) -> None:
        table = problem.parameters
        self._problem, self._free = problem, np.flatnonzero(table.free & ~table.random)
        self.names = tuple(table.names[i] for i in self._free)
        self.start, self.lower, self.upper = (
            column[self._free] for column in (table.start, table.lower, table.upper)
        )
        self._marginal = Marginal(problem) if (table.free & table.random).any() else None
        self._value, self._derived = jax.jit(self._value_at), jax.jit(self._derived_at)

    def __repr__(self) -> str:
        return f"<Objective of {len(self.names)} parameters>"

    def __call__(self, x: Any) -> Array:
        return self._value(self._checked(x))

    def derived(self, x: Any) -> dict[str, Array]:
        """The reference points and the yearly series, by the names that a fit gives them."""
        return self._derived(self._checked(x))

    def _checked(self, x: Any) -> Array:
        _require_float64()
        x = jnp.asarray(x, float)
        if x.shape != self.start.shape:
            raise InputError(
                f"The objective takes {len(self.names)} values, one for each of its `.names`, "
                f"and not an array of shape {x.shape}. For many points, use jax.vmap."
            )
        return x

    def _whole(self, x: Array) -> Array:
        """By a gather, which unlike a scatter costs a GPU no launch of its own."""
        table = self._problem.parameters
        place = np.arange(len(table.names)) + len(x)
        place[self._free] = np.arange(len(x))
        return jnp.concatenate([x, table.start])[place]

    def _value_at(self, x: Array) -> Array:
        with runtime.chain("any"):
            if self._marginal is not None:
                return self._marginal.traced(self._whole(x))[0]
            return self._problem.terms(self._whole(x), self._data()).sum()

    def _derived_at(self, x: Array) -> dict[str, Any]:
        with runtime.chain("any"):
            x = self._whole(x)
            x = x if self._marginal is None else self._marginal.traced(x)[1]
            found: Any = self._problem.derived(x, self._data())
            return within_years(self._problem, found)

    def _data(self) -> Any:
        return jax.tree.map(jnp.asarray, self._problem.data)


def objective(
    model: AnyModel | str | Path, parameters: Parameters = None, *, corrected: bool = False
) -> Objective:
    """The function that `fit` minimises, for `jax.grad`, `jax.jit` and `jax.vmap` on any device.

    `parameters` give its `.start`, and the values of fixed parameters. Random effects are
    integrated out. JAX must be set to float64 first.
    """
    _require_float64()
    return _objective_of(model, parameters, corrected)


@public
def _objective_of(model: Any, parameters: Parameters, corrected: bool) -> Objective:
    return Objective(Setup.of(model, parameters, corrected).problem())


def _require_float64() -> None:
    if not jax.enable_x64.value:
        raise InputError(
            "A model's objective needs float64. Turn it on before making any array, with "
            'jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1.'
        )
