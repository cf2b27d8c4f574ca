"""The one value that every model family compiles to, and all inference works on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from crabjax.errors import InputError
from crabjax.inference.optimise.bounds import Box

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

    def box(self, x: np.ndarray, index: np.ndarray) -> Box:
        """The bounds of `x[index]`, as the optimiser uses them."""
        return Box.around(x[index], self.lower[index], self.upper[index])


@dataclass(frozen=True, eq=False)
class Band:
    """Random parameters meet only those of their own chain, at most `width` positions away."""

    chains: Int[np.ndarray, "chain position"]  # indices of parameters; -1 pads a short chain
    width: int


class BlockForm(NamedTuple):
    """For random parameters that come last, and whose Hessian the model can write out.

    The data's `pattern` says where the entries of its blocks lie.
    """

    objective: Callable[..., Any]  # of x and data; it may leave out what none of them changes
    hessian: Callable[..., Any]  # `Blocks` for each independent group; with `clipped`, definite
    of_the_mean: Int[np.ndarray, " parameter"]  # fixed ones that hardly change that Hessian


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


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """What is known of the random parameters, beyond which they are."""

    processes: tuple[Process, ...] = ()
    exact: bool = False  # automatic derivatives, even where `processes` would have differences
    band: Band | None = None  # of their Hessian, which is otherwise dense
    blocks: BlockForm | None = None  # or its dense blocks
    part: Int[np.ndarray, " parameter"] | None = None  # labels independent parts of the objective
    zero: Float[np.ndarray, " parameter"] | None = None  # for a log SD on its lower bound; or NaN
    unconstrained: "Problem | None" = None  # without the constraint of a profile

    @property
    def variances(self) -> list[int]:
        """The positions of every process's log SD and correlation."""
        pairs = ((process.log_sd, process.correlation) for process in self.processes)
        return [position for pair in pairs for position in pair if position is not None]


class SamplerHints(NamedTuple):
    log_amounts: Any = ()  # the parameters that are logarithms of amounts which data see summed
    is_prior: Any = ()  # for each term, whether it has no data in it
    levels: Any = ()  # pairs: one of those that is a deviation, and the mean that it is added to
    pinned: Any = ()  # those that may each be fixed by a datum of their own, given all the others


class Widths(NamedTuple):
    """Lengths to which vectors are padded, so that edits of a model keep their shapes."""

    parameters: int = 0  # of x; the functions ignore what lies beyond their own
    estimated: int = 0


class Observations(Protocol):
    """What a study needs to weight, hide or predict the data of any model."""

    @property
    def rows(self) -> pd.DataFrame:
        """Each observation's kind, series, fleet and year, and whether a `survey` made it.

        `part` and `position` locate it in the data. A peel that ends in `kept_from` keeps it.
        """

    def predicted(self, x: np.ndarray, table: str = "totals") -> pd.DataFrame:
        """Observed beside predicted values: of catches and indices, or of another `table`."""


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective and its derived quantities: static structure, with data as an argument.

    Problems with the same `key` differ only in `parameters` and in the values inside
    `data`, so one compiled gradient serves them all. Every field can be pickled.
    A parameter that was fixed when it was built may be part of the structure, as a zero is:
    to move one, build the problem again with that parameter free.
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
    random: RandomEffects = field(default_factory=RandomEffects)
    hints: SamplerHints = field(default_factory=SamplerHints)
    observations: Observations | None = None
    room: Widths = field(default_factory=Widths)
    nearby: tuple[np.ndarray, np.ndarray] | None = None
    """The estimated positions and Hessian of a fit near the start, to spare measuring one."""
    quadrature: tuple[int, ...] = ()
    """The points in each numerical integral, which were chosen to suit the start values."""

    @property
    def integration(self) -> Literal["exact", "differences"] | None:
        """How the Laplace approximation gets its derivatives, if anything is random."""
        if self.random.processes and not self.random.exact:
            return "differences"
        return "exact" if (self.parameters.random & self.parameters.free).any() else None

    @property
    def workload(self) -> int:
        """About in proportion to the time of a gradient, but the same on any machine."""
        return 2000 + sum(np.size(leaf) for leaf in jax.tree.leaves(self.data))

    def starting_at(self, start: Float[np.ndarray, " parameter"]) -> "Problem":
        table = replace(self.parameters, start=np.asarray(start, float))
        return replace(self, parameters=table, nearby=None)

    def peeled(self, years: int) -> "Problem":
        """The problem without its last years, at the same parameter values."""
        if years == 0:
            return self
        if self.peel is None:
            raise InputError("This kind of model cannot be peeled.")
        if not 0 < years < len(self.years):
            raise InputError(f"A peel removes from 1 to {len(self.years) - 1} years, not {years}.")
        return self.peel(self, years)

    def with_column(self, rows: pd.DataFrame, column: str, values: Any) -> "Problem":
        """With one column of the data, such as "value", replaced in these of its observations."""
        data, values = dict(self.data), np.broadcast_to(values, len(rows))
        for part, among in rows.groupby("part").indices.items():
            changed = np.array(data[str(part)][column], float)
            changed.flat[rows["position"].to_numpy()[among]] = values[among]
            data[str(part)] = {**data[str(part)], column: changed}
        return replace(self, data=data)

    def weighted(self, rows: pd.DataFrame, factor: float) -> "Problem":
        """With these observations' weights multiplied. It needs no new compilation."""
        places = zip(rows["part"], rows["position"], strict=True)
        weights = np.array([np.ravel(self.data[part]["weight"])[i] for part, i in places])
        return self.with_column(rows, "weight", factor * weights)


def within_years(
    problem: Problem, derived: Mapping[str, np.ndarray], axis: int = 0
) -> dict[str, np.ndarray]:
    """Drop the years beyond a peel's last from each series."""
    years = (*[slice(None)] * axis, slice(len(problem.years) or None))
    return {
        name: value[years] if np.ndim(value) == axis + 1 else value
        for name, value in derived.items()
    }
