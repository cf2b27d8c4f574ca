"""The tape: all of a model's formulas, evaluated together in a few vector operations.

Every distinct scalar is a numbered node. Nodes with the same operation and depth are
computed at once, and the processes gather the nodes that they need by number.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import expit

from crabjax import runtime
from crabjax.population.indexing.room import Room

Nodes = Int[np.ndarray, "..."]
ZERO, ONE = 0, 1

# Each operation, for numbers known in advance and for traced ones.
_OPERATIONS: dict[str, tuple[Callable[..., Any], Callable[..., Array]]] = {
    "exp": (np.exp, jnp.exp),
    "log": (np.log, jnp.log),
    "sqrt": (np.sqrt, jnp.sqrt),
    "logistic": (expit, jax.nn.sigmoid),
    "*": (np.multiply, jnp.multiply),
    "/": (np.divide, jnp.divide),
    "^": (np.power, jnp.power),
    "min": (np.minimum, jnp.minimum),
    "max": (np.maximum, jnp.maximum),
}
_INPUTS = ("constant", "stored", "phase")


class _Node(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    numbers: tuple[float, ...] = ()  # a constant, a position, coefficients or years


@dataclass(frozen=True, eq=False)
class Term:
    """A constant plus a weighted sum of nodes, with the usual arithmetic."""

    tape: "Tape"
    constant: float = 0.0
    weights: tuple[tuple[int, float], ...] = ()

    def __add__(self, other: "Term | float") -> "Term":
        other = self.tape.term(other)
        weights = dict(self.weights)
        for node, weight in other.weights:
            weights[node] = weights.get(node, 0.0) + weight
        kept = tuple(sorted(item for item in weights.items() if item[1] != 0))
        return Term(self.tape, self.constant + other.constant, kept)

    def __sub__(self, other: "Term | float") -> "Term":
        return self + other * -1.0

    def __mul__(self, other: "Term | float") -> "Term":
        other = self.tape.term(other)
        if self.weights and other.weights:
            return self.tape.apply("*", self, other)
        term, factor = (other, self.constant) if other.weights else (self, other.constant)
        weights = tuple((node, weight * factor) for node, weight in term.weights if factor)
        return Term(self.tape, term.constant * factor if term.constant else 0.0, weights)

    def __truediv__(self, other: "Term | float") -> "Term":
        other = self.tape.term(other)
        if self.weights and not other.weights and other.constant:
            return self * (1 / other.constant)
        return self.tape.apply("/", self, other)

    @property
    def node(self) -> int:
        return self.tape.node(self)

    @property
    def start(self) -> float:
        """Its value at the parameters' start values."""
        return self.constant + sum(w * self.tape.starts[node] for node, w in self.weights)


class Tape:
    def __init__(self) -> None:
        self.nodes: list[_Node] = []
        self.starts: list[float] = []
        self.moves: list[bool] = []  # whether a node depends on anything that is estimated
        self._numbers: dict[_Node, int] = {}
        self.term(0.0).node, self.term(1.0).node

    def term(self, value: Term | float) -> Term:
        return value if isinstance(value, Term) else Term(self, float(value))

    def at(self, node: int) -> Term:
        if self.nodes[node].operation == "constant":
            return self.term(self.starts[node])
        return Term(self, 0.0, ((int(node), 1.0),))

    def is_known(self, nodes: Nodes) -> bool:
        """Whether their start values are their values in every fit."""
        return not any(self.moves[node] for node in np.unique(nodes))

    def stored(self, position: int, start: float, free: bool) -> Term:
        return self._add(_Node("stored", (), (position,)), start, free)

    def phase(self, last: int) -> Term:
        return self._add(_Node("phase"), last, True)

    def apply(self, operation: str, *terms: Term) -> Term:
        with np.errstate(all="ignore"):
            start = float(_OPERATIONS[operation][0](*(term.start for term in terms)))
        if not any(term.weights for term in terms):
            return self.term(start)
        operands = tuple(term.node for term in terms)
        if operation == "log" and self.nodes[operands[0]].operation == "exp":
            return self.at(self.nodes[operands[0]].operands[0])
        return self._add(_Node(operation, operands), start)

    def total(self, terms: Sequence[Term], years: Iterable[float], mean: bool = False) -> Term:
        """The sum or mean of the terms whose year has not been peeled."""
        if not terms:
            return self.term(0.0)
        start = sum(term.start for term in terms) / (len(terms) if mean else 1)
        operands = tuple(term.node for term in terms)
        return self._add(_Node("mean" if mean else "sum", operands, tuple(years)), start)

    def node(self, term: Term) -> int:
        if not term.weights:
            node = _Node("constant", (), (term.constant,))
        elif term.constant == 0 and len(term.weights) == 1 and term.weights[0][1] == 1:
            return term.weights[0][0]
        else:
            weights = term.weights + (((ONE, term.constant),) if term.constant else ())
            node = _Node("linear", *(tuple(column) for column in zip(*weights, strict=True)))
        return self._add(node, term.start).weights[0][0]

    def _add(self, node: _Node, start: float, moves: bool = False) -> Term:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            self.starts.append(float(start))
            by_peel = node.operation in ("sum", "mean")
            self.moves.append(moves or by_peel or any(self.moves[n] for n in node.operands))
        return Term(self, 0.0, ((self._numbers[node], 1.0),))


class Program:
    """A finished tape, in the order of calculation."""

    def __init__(self, tape: Tape, room: Room | None = None) -> None:
        room = room or Room()
        depth: list[int] = []
        groups: dict[tuple[int, str], list[int]] = defaultdict(list)
        for number, node in enumerate(tape.nodes):
            depth.append(1 + max((depth[operand] for operand in node.operands), default=-1))
            groups[depth[-1], node.operation].append(number)
        constant, stored, phase = (groups.pop((0, kind), []) for kind in _INPUTS)
        constant, stored = room.padded("constants", constant), room.padded("stored", stored)
        steps = {key: room.padded(f"nodes {key}", groups[key]) for key in sorted(groups)}
        order = [*constant, *stored, *phase, *(n for nodes in steps.values() for n in nodes)]
        self.position = np.unique(order, return_index=True)[1]
        self.constants = np.array([tape.starts[n] for n in constant])
        self.stored = np.array([tape.nodes[n].numbers[0] for n in stored], int)
        self.has_phase = bool(phase)
        self.steps = [self._step(key, [tape.nodes[n] for n in steps[key]], room) for key in steps]

    def _step(self, key: tuple[int, str], nodes: list[_Node], room: Room) -> tuple[Any, ...]:
        operation, width = key[1], max(len(node.operands) for node in nodes)
        width = room(f"operands {key}", width) if operation in ("sum", "mean") else width
        operands = np.full((len(nodes), width), ZERO)
        numbers = np.full(operands.shape, 0.0 if operation == "linear" else np.inf)
        for row, node in enumerate(nodes):
            operands[row, : len(node.operands)] = node.operands
            numbers[row, : len(node.numbers)] = node.numbers
        return operation, self.position[operands], numbers

    def __call__(self, x: Float[Array, " parameter"], phase: Array, last_year: Array) -> "Values":
        inputs = [jnp.asarray(self.constants), gather(x, self.stored)]
        known = jnp.concatenate(inputs + [jnp.asarray(phase, float)[None]] * self.has_phase)
        for operation, positions, numbers in self.steps:
            operands = gather(known, positions)
            if operation == "linear":
                new = (operands * numbers).sum(1)
            elif operation in ("sum", "mean"):
                kept = numbers <= last_year
                new = jnp.where(kept, operands, 0.0).sum(1)
                new = new / jnp.maximum(kept.sum(1), 1) if operation == "mean" else new
            else:
                new = _OPERATIONS[operation][1](*operands.T)
            known = jnp.concatenate([known, new])
            # For a GPU, XLA would copy each step into every reader, and compile all the copies.
            if runtime.tracing_for() != "cpu":
                known = jax.lax.optimization_barrier(known)
        return Values(self, known)


class Values(NamedTuple):
    """Call it with an array of node numbers for an array of their values."""

    program: Program
    known: Float[Array, " node"]

    def __call__(self, nodes: Nodes) -> Array:
        positions = self.program.position[nodes]
        if (positions < len(self.program.constants)).all():
            return jnp.asarray(self.program.constants[positions])
        return gather(self.known, positions)


def gather(table: Array, rows: np.ndarray) -> Array:
    """`table[rows]` for rows known to be in range, which needs no checks when compiled."""
    rows = np.asarray(rows, np.int32)
    if not rows.ndim:  # a lone number would be written into the program, where no edit reaches
        return gather(table, rows[None])[0]
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_by(values: Array | np.ndarray, groups: np.ndarray, count: int) -> Array:
    """The sum of the rows of `values` in each of `count` groups."""
    if np.array_equal(groups, np.arange(count)):
        return jnp.asarray(values)
    totals = jnp.zeros((count, *values.shape[1:]))
    rows = np.asarray(groups, np.int32)
    return totals.at[rows].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
