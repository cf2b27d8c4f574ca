"""The one value that every model family compiles to, and all inference works on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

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
