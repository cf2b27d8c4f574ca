"""One chain's turns of NUTS and of moves along ridges, in blocks that can be resumed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from crabjax import runtime
from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.calls import Call
from crabjax.inference.execution.points import (
    DERIVED,
    GRADIENT,
    TERMS,
    at_point,
    at_points,
    on_device,
)
from crabjax.inference.execution.programs import compiled_function
from crabjax.inference.problem import Data, Problem
from crabjax.inference.sampling.funnels import Coordinates
from crabjax.inference.sampling.leaps import Leap
from crabjax.inference.sampling.nuts import BLOCK, NUTS, Square
from crabjax.inference.sampling.ridges import Ridge, sweep
from crabjax.store.checkpoints import Checkpoints

Rows = dict[str, np.ndarray]
_STRIDE = 5  # iterations between sweeps, while no leader needs more than one attempt


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior in the coordinates z."""

    problem: Problem
    coordinates: Coordinates

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem, "coordinates": self.coordinates}  # a worker has its device

    @cached_property
    def data(self) -> Data:
        return on_device(self.problem.data)

    @cached_property
    def placed(self) -> Coordinates:
        return jax.device_put(self.coordinates)

    @cached_property
    def _program(self) -> Callable[..., Any]:
        with runtime.on_device("cpu"):  # one point at a time is too little work for a GPU
            own, z = jax.device_put(self.coordinates), np.zeros(len(self.coordinates.index))
            return partial(compiled_function(_place, (own, z)), own)

    def points(self, z: np.ndarray) -> np.ndarray:
        return np.array([self._program(row) for row in z])

    def locate(self, x: np.ndarray) -> np.ndarray:
        return self.coordinates.locate(x[self.coordinates.index])

    def tangent(self, z: np.ndarray) -> Steps[Rows]:
        x = self.points(z[None])[0]
        terms, gradient = yield from at_point(GRADIENT, self.problem, x, self.data)
        return {"objective": np.asarray(terms.sum()), "gradient": gradient[self.coordinates.index]}

    def objective(self, x: np.ndarray) -> Steps[float]:
        """Infinite outside the bounds, and where the model is undefined."""
        if self._outside(x):
            return np.inf
        value = float((yield from at_point(TERMS, self.problem, x, self.data)).sum())
        return value if np.isfinite(value) else np.inf

    def slopes(self, points: np.ndarray) -> Steps[tuple[np.ndarray, np.ndarray]]:
        """The same for each row, with its gradient."""
        terms, gradients = yield from at_points(GRADIENT, self.problem, points, self.data)
        values = terms.sum(1)
        return np.where(np.isfinite(values) & ~self._outside(points), values, np.inf), gradients

    def _outside(self, x: np.ndarray) -> Any:
        table = self.problem.parameters
        return ((x < table.lower) | (x > table.upper))[..., self.coordinates.index].any(-1)

    def start(self, centre: np.ndarray, rng: np.random.Generator) -> Steps[np.ndarray]:
        """A draw around `centre`, drawn in towards it if the model is far from its quadratic."""
        offset = rng.normal(size=len(centre))
        ceiling = (yield from self.tangent(centre))["objective"] + 5 * len(centre) + 10
        for _ in range(20):
            found = yield from self.tangent(centre + offset)
            if found["objective"] < ceiling and np.isfinite(found["gradient"]).all():
                break
            offset = offset / 2
        return centre + offset


def _place(coordinates: Coordinates, z: Array) -> Array:
    return coordinates.x.at[coordinates.index].set(coordinates.place(z, jnp)[0])


class Stage(NamedTuple):
    """A stretch of iterations over which nothing changes, except the step size while `tuning`."""

    first: int
    iterations: int
    tuning: bool
    target_accept: float
    short: bool  # whether paths stop at `SHORT_DEPTH`
    stretch: Square
    held: np.ndarray  # orthonormal columns, in w, padded with zeros
    ridges: list[tuple[Ridge, int]]  # each with its attempts in a sweep
    leap: tuple[Leap, int] | None


def run_stage(
    target: Target,
    stage: Stage,
    state: Rows,
    stream: tuple[int, int],
    checkpoints: Checkpoints,
    name: str,
    advance: Callable[[int], None] | None,
) -> Steps[tuple[Rows, Rows]]:
    """The chain's new `state` ("z" and "tuning"), and a row for each iteration."""
    forward = stage.stretch - stage.stretch @ stage.held @ stage.held.T
    metric, blocks = (jax.device_put(forward), forward), []
    for first in range(stage.first, stage.first + stage.iterations, BLOCK):
        count = min(BLOCK, stage.first + stage.iterations - first)
        label = f"{name}-chain{stream[1]}-{first}"
        if (saved := checkpoints.load(label)) is None:
            rng = np.random.default_rng([*stream, first, 1])
            saved = yield from _block(target, stage, metric, state, count, rng)
            checkpoints.save(label, saved)
        state = {"z": saved.pop("last"), "tuning": saved.pop("tuning")}
        blocks.append(saved)
        if advance is not None:
            advance(count)
    return state, joined(blocks)


def joined(parts: list[Rows], axis: int = 0) -> Rows:
    return {key: np.concatenate([part[key] for part in parts], axis) for key in parts[0]}


def _block(
    target: Target,
    stage: Stage,
    metric: tuple[Array, Square],
    state: Rows,
    count: int,
    rng: np.random.Generator,
) -> Steps[Rows]:
    (stretch, forward), z, tuning, turns = metric, state["z"], state["tuning"], []
    # Returning to the host after every iteration costs a small model more than the iteration.
    pressing = stage.leap or stage.held.any() or any(attempts > 1 for _, attempts in stage.ridges)
    stride = 1 if pressing else _STRIDE if stage.ridges else count
    for done in range(0, count, stride):
        length = min(stride, count - done)
        if stage.ridges or stage.leap:
            x = target.points(z[None])[0]
            moved = yield from sweep(stage.ridges, x, target.objective, rng)
            if stage.leap:
                leap, attempts = stage.leap
                moved = yield from leap.attempt(moved, attempts, target.slopes, rng)
            z = z if moved is x else target.locate(moved)
        plan = {"count": length} | {
            k: getattr(stage, k) for k in ("tuning", "target_accept", "short")
        }
        plan["key"] = rng.integers(2**32, size=2, dtype=np.uint32)
        w = stage.held @ rng.normal(size=stage.held.shape[1])
        start = {"origin": z, "w": w, "stretch": stretch, "held": stage.held, "tuning": tuning}
        start |= yield from target.tangent(z)
        args = (target.placed, target.data, start, {k: np.asarray(v) for k, v in plan.items()})
        tuning, rows = yield Call(NUTS, target.problem, args)
        rows = {key: row[:length] for key, row in rows.items()}
        rows["z"] = z + rows.pop("w") @ forward.T
        z = rows["z"][-1]
        turns.append(rows)
    rows = joined(turns)
    points = target.points(rows["z"])
    rows |= {"values": points[:, target.coordinates.index], "last": z, "tuning": tuning}
    if stage.tuning:
        return rows | {"slope": np.linalg.solve(stage.stretch, rows["slope"].T).T}
    derived = yield from at_points(DERIVED, target.problem, points, target.data)
    del rows["z"], rows["slope"]
    return rows | {f"derived/{key}": value for key, value in derived.items()}
