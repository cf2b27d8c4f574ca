"""The one value that every model family compiles to, and all inference works on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from crabjax.errors import InputError

Data = dict[str, Any]
"""A pytree of arrays. `data["phase"]` is the estimation phase, where a model has phases."""


@dataclass(frozen=True, eq=False)
class ParameterTable:
    """Every parameter, fixed ones included, on the scale that the optimiser moves."""

    names: tuple[str, ...]
    start: Float[np.ndarray, " parameter"]
    lower: Float[np.ndarray, " parameter"]  # may be -inf
    upper: Float[np.ndarray, " parameter"]  # may be +inf
    phase: Int[np.ndarray, " parameter"]  # first phase in which it is free; fixed if <= 0
    random: Bool[np.ndarray, " parameter"]  # integrated out rather than maximised

    @property
    def free(self) -> Bool[np.ndarray, " parameter"]:
        return self.phase > 0


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective and its derived quantities: static structure, with data as an argument.

    Problems with the same `key` differ only in `parameters` and in the values inside
    `data`, so one compiled gradient serves them all. Every field can be pickled.
    Parameters that were fixed when it was built may be part of the structure: to move one,
    build the problem again with that parameter free.
    """

    key: str
    parameters: ParameterTable
    data: Data
    term_names: tuple[str, ...]
    terms: Callable[[Float[Array, " parameter"], Data], Float[Array, " term"]]
    derived: Callable[[Float[Array, " parameter"], Data], dict[str, Array]]
    years: tuple[int, ...] = ()
    """Labels of the derived time series. A peel has fewer, and the series' tails mean nothing."""
    anchors: frozenset[str] = frozenset()
    """Terms that only pin down a flat direction: minimised and sampled, but not reported."""
    peel: Callable[["Problem", int], "Problem"] | None = None
    """`peel(problem, n)` drops the last n years. It keeps the key and the start values."""
    structure: Mapping[str, Any] = field(default_factory=dict)
    """Optional facts that a method can exploit, such as the random parameters' bandwidth."""

    def starting_at(self, start: Float[np.ndarray, " parameter"]) -> "Problem":
        return replace(self, parameters=replace(self.parameters, start=np.asarray(start, float)))


@dataclass(frozen=True, eq=False)
class Process:
    """u[t] = correlation * u[t-1] + N(0, sd²), with parameters named by their positions.

    A random walk has a correlation of 1, and starts from zero one step before its first value.
    An autoregression starts from its stationary distribution.
    """

    name: str
    members: Int[np.ndarray, " member"]
    gaps: Int[np.ndarray, " member"]  # steps since the member before; 0 where a series starts
    log_sd: int
    correlation: int | None = None  # of an autoregression
    mean: int | None = None  # zero unless there is one
    walks: bool = False

    def transitions(self, correlation: Any, xp: Any = np) -> tuple[Any, Any]:
        """Each member's regression on the one before, and its variance about that in sd²."""
        follows = self.gaps > 0
        if self.correlation is None:
            return 1.0 * (follows & self.walks), np.maximum(self.gaps * self.walks, 1.0)
        powers = {gap: correlation**gap for gap in set(self.gaps[follows].tolist())}
        carry = sum((power * (self.gaps == gap) for gap, power in powers.items()), 0.0 * follows)
        return carry, (1 - xp.square(carry)) / (1 - correlation**2)

    def standardiser(self, x: np.ndarray) -> Float[np.ndarray, "member member"]:
        """Turns the members, less their mean, into independent standard normal innovations."""
        carry, variance = self.transitions(0.0 if self.correlation is None else x[self.correlation])
        steps = np.eye(len(carry)) - np.diag(carry[1:], -1)
        return steps / (np.exp(x[self.log_sd]) * np.sqrt(variance))[:, None]

    def drawn(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`x` with new members, drawn with the SD and correlation that it holds."""
        x, innovations = x.copy(), rng.standard_normal(len(self.members))
        x[self.members] = np.linalg.solve(self.standardiser(x), innovations) + self.centre(x)
        return x

    def centre(self, x: np.ndarray) -> float:
        return 0.0 if self.mean is None else float(x[self.mean])


def processes_of(problem: Problem) -> tuple[Process, ...]:
    return problem.structure.get("processes", ())


def variance_parameters(problem: Problem) -> list[int]:
    """The positions of every process's log SD and correlation."""
    pairs = ((process.log_sd, process.correlation) for process in processes_of(problem))
    return [position for pair in pairs for position in pair if position is not None]


def peeled(problem: Problem, years: int) -> Problem:
    """The problem without its last years, at the same parameter values."""
    if years == 0:
        return problem
    if problem.peel is None:
        raise InputError("This kind of model cannot be peeled.")
    if not 0 < years < len(problem.years):
        raise InputError(f"A peel removes from 1 to {len(problem.years) - 1} years, not {years}.")
    return problem.peel(problem, years)


@dataclass(frozen=True, eq=False)
class Band:
    """Random parameters meet only those of their own chain, at most `width` positions away."""

    chains: Int[np.ndarray, "chain position"]  # indices of parameters; -1 pads a short chain
    width: int
