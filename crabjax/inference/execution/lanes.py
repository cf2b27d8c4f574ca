"""Answers many calls of one kind with one vectorised program, sharded over the devices.

Each call has a lane. A call for many rows, such as a Hessian's, is cut into tiles that each have
one. Lanes and tiles are of fixed numbers and sizes, so that a program is compiled once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from crabjax import runtime
from crabjax.inference.execution.calls import Call, joined
from crabjax.inference.execution.programs import signature

TILE = 64  # rows
# A GPU takes as long to compile a program as to run it thousands of times, so the programs that
# every fit needs come in only two widths.
_NARROW, _WIDE = 16, 128
_UNKNOWN_MEMORY = 4 * 2**30  # bytes, on a device that does not say

_programs: dict[tuple[Any, ...], tuple[Any, int]] = {}


def kind(call: Call) -> tuple[Any, ...]:
    """Calls of one kind share a program. The first item is lower for a shorter one."""
    if call.kernel.rows_of is None:
        return 2, call.kernel, call.problem and call.problem.key, signature(call.args)
    points, data = call.args
    return int(len(points) > 1), call.kernel, call.problem.key, signature((points[0], data))


@dataclass
class Lanes:
    devices: Sequence[Any]
    count: int  # on each device
    memory: int | None = None  # bytes of each; by default, half of it
    _shared: dict[Any, tuple[jax.Array, jax.Array]] = field(default_factory=dict)

    def answer(self, calls: Sequence[Call]) -> list[Any]:
        """The calls are of one kind."""
        kernel, size, count = calls[0].kernel, 1, self.count
        if kernel.rows_of is None:
            return self._answer(calls, self._usual(count) if kernel.stepwise else count)
        if len(calls[0].args[0]) > 1:  # room for a Hessian in every call
            size, count = TILE, count * -(-calls[0].args[0].shape[1] // TILE)
        tiles = [list(_tiles(call, size)) for call in calls]
        found = iter(self._answer([tile for own in tiles for tile in own], self._usual(count)))
        wholes = (joined([next(found) for _ in own]) for own in tiles)
        return [_part(w, slice(len(call.args[0]))) for call, w in zip(calls, wholes, strict=True)]

    def _usual(self, count: int) -> int:
        """A CPU that stands in for a GPU would only be slowed by the spare lanes."""
        return count if self.devices[0].platform == "cpu" else usual_width(count)

    def _answer(self, calls: Sequence[Call], count: int) -> list[Any]:
        memory = self.memory or _budget(self.devices[0])
        program, width = within_memory(calls[0], self.devices, count, memory)
        answers = []
        for first in range(0, len(calls), width):
            own = [call.args for call in calls[first : first + width]]
            # Spare lanes repeat the first call, so that the program keeps one shape.
            stacked = jax.tree.map(self._stacked, *own, *own[:1] * (width - len(own)))
            found = jax.device_get(program(*stacked))
            answers += [_part(found, lane) for lane in range(len(own))]
        return answers

    def _stacked(self, *leaves: Any) -> jax.Array:
        """An array that every lane shares, as most data are, is laid out once."""
        first, sharding = leaves[0], _by_lane(self.devices)
        if not (isinstance(first, jax.Array) and all(leaf is first for leaf in leaves)):
            return jax.device_put(np.array(leaves), sharding)
        if (key := (id(first), len(leaves))) not in self._shared:
            if len(self._shared) > 2000:
                self._shared.clear()
            whole = jnp.broadcast_to(first, (len(leaves), *first.shape))
            self._shared[key] = first, jax.device_put(whole, sharding)
        return self._shared[key][1]


def usual_width(count: int) -> int:
    return _NARROW if count <= 4 * _NARROW else _WIDE


def _tiles(call: Call, size: int) -> list[Call]:
    points, data = call.args
    padded = np.pad(points, ((0, -len(points) % size), (0, 0)), "edge")
    tiles = padded.reshape(-1, size, points.shape[1])
    return [Call(call.kernel, call.problem, (tile, data)) for tile in tiles]


def _part(answer: Any, place: int | slice) -> Any:
    return jax.tree.map(lambda leaf: leaf[place], answer)


def _budget(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) // 2


def _by_lane(devices: Sequence[Any]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("lane",)), PartitionSpec("lane"))


def over_lanes(call: Call) -> Any:
    """The function of many calls like this one, in the form that suits a GPU."""
    function, form = call.kernel.build(call.problem), "gpu"
    if call.kernel.rows_of is not None:
        function, form = jax.vmap(function, (0, None)), "wide" if kind(call)[0] else "gpu"

    def run(*args: Any) -> Any:
        with runtime.chain(form):
            return jax.vmap(function)(*args)

    return run


def vectorise(call: Call, devices: Sequence[Any]) -> Any:
    """That, with a share of the lanes on each device."""
    sharding = _by_lane(devices)
    # Each device loops for as long as its own lanes need, and never waits for another.
    specs: dict[str, Any] = {"in_specs": sharding.spec, "out_specs": sharding.spec}
    return jax.jit(jax.shard_map(over_lanes(call), mesh=sharding.mesh, check_vma=False, **specs))


def within_memory(call: Call, devices: Sequence[Any], lanes: int, memory: int) -> tuple[Any, int]:
    """That program, compiled for as many calls as fit in each device's memory, and how many."""
    key = (kind(call), tuple(devices), lanes, memory)
    while key not in _programs:
        width, sharding = lanes * len(devices), _by_lane(devices)
        leaves, tree = jax.tree.flatten(call.args)
        shapes = [
            jax.ShapeDtypeStruct((width, *a.shape), a.dtype, sharding=sharding) for a in leaves
        ]
        program = vectorise(call, devices).lower(*jax.tree.unflatten(tree, shapes)).compile()
        use = program.memory_analysis()
        needed = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        if needed <= memory or lanes == 1:
            _programs[key] = program, width
        lanes = max(1, lanes * memory // max(needed, 1))
    return _programs[key]
