"""Count the kernels that a program would launch on an H100, with no GPU at hand.

It needs `pip install --no-deps jax-cuda13-plugin jax-cuda13-pjrt` at JAX's own version,
NVIDIA's `ptxas` on the PATH, and JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1. A count is
not a time. It is the length of the chain of small kernels.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from crabjax.inference.execution.calls import Call, answer_alone
from crabjax.inference.execution.lanes import Lanes, kind, over_lanes, usual_width
from crabjax.inference.optimise.lbfgs import DESCENT

_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in _CARD.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 minor: 12 }"
)
_ROOT_TRIPS = 20  # assumed, for each search for a reference point
_CALLED = r"(?:body|to_apply|_computation)=(%?[\w.-]+)|branch_computations=\{(.*?)\}"
_NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "partition-id")


class Count(NamedTuple):
    launches: int  # outside any loop of unknown length
    launches_each_trip: int  # in one trip of each such loop
    open_loops: int
    gigaflops: float  # with one trip of each loop
    gigabytes: float  # at the peak


def count(function: Callable[..., Any], *args: Any) -> Count:
    try:
        card = topologies.get_topology_desc("", "cuda", target_config=_TARGET, topology="1x1x1")
    except (NotImplementedError, RuntimeError) as error:
        raise SystemExit(f"{error}\n\n{__doc__}") from None
    there = jax.sharding.SingleDeviceSharding(card.devices[0])
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), args)
    lowered = jax.jit(function).lower(*shapes)
    program = lowered.compile({"xla_gpu_autotune_level": 0})
    found, use = _tally(program.as_text()), program.memory_analysis()
    peak = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    on_cpu = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)
    plan = jax.jit(function).trace(*on_cpu).lower(lowering_platforms=("cuda",))
    flops = plan.cost_analysis()["flops"]
    return Count(found["once"], found["each trip"], found["open"], flops / 1e9, peak / 1e9)


def _tally(text: str) -> Counter[str]:
    blocks = re.findall(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    lines = {"" if entry else name: body.splitlines() for entry, name, body in blocks}

    def within(name: str) -> Counter[str]:
        total = Counter[str]()
        for line in lines[name]:
            operation = re.search(r" = .*?[\]})] ([a-z][\w-]*)\(", line)
            if operation is None or operation[1] in _NO_KERNEL:
                continue
            if operation[1] not in ("while", "call", "conditional"):
                total["once"] += 1
                continue
            named = ",".join(map("".join, re.findall(_CALLED, line)))
            branches = [within(one.strip(" %")) for one in named.split(",")]
            inner = max(branches, key=Counter.total)
            if trips := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                inner = Counter({key: int(trips[1]) * n for key, n in inner.items()})
            elif operation[1] == "while":
                each = inner["once"] + inner["each trip"]
                inner = Counter({"each trip": each, "open": 1 + inner["open"]})
            total += inner
        return total

    return within("")


@dataclass
class CountedLanes(Lanes):
    """Schedules calls as on one H100, but takes the answers from the CPU's own programs."""

    counts: dict[Any, tuple[str, int, Count]] = field(default_factory=dict)
    runs: dict[Any, int] = field(default_factory=lambda: defaultdict(int))
    trips: dict[Any, int] = field(default_factory=lambda: defaultdict(int))

    def _usual(self, count: int) -> int:
        return usual_width(count)

    def _answer(self, calls: Sequence[Call], lanes: int) -> list[Any]:
        first, key = calls[0], kind(calls[0])
        while key not in self.counts:
            shapes = jax.tree.map(
                lambda a, n=lanes: jax.ShapeDtypeStruct((n, *a.shape), a.dtype), first.args
            )
            found, half = count(over_lanes(first), *shapes), _CARD["device_memory_size"] / 2e9
            if found.gigabytes <= half or lanes == 1:
                name = "descent" if first.kernel is DESCENT else f"{first.kernel.rows_of}"
                rows = f", {len(first.args[0])} at a time" if first.kernel.rows_of else ""
                self.counts[key] = name.replace("terms", "gradient") + rows, lanes, found
            lanes = max(1, int(lanes * half / found.gigabytes))
        answers, width = [answer_alone(call) for call in calls], self.counts[key][1]
        for start in range(0, len(calls), width):
            self.runs[key] += 1
            if first.kernel is DESCENT:
                self.trips[key] += max(int(used) for _, used in answers[start : start + width])
            elif self.counts[key][2].open_loops:
                self.trips[key] += _ROOT_TRIPS
        return answers

    def programs(self) -> list[dict[str, Any]]:
        return [
            {"program": name, "lanes": lanes, **one._asdict()}
            | {"runs": self.runs[key], "trips": self.trips[key]}
            for key, (name, lanes, one) in self.counts.items()
        ]

    def total(self) -> int:
        rows = self.programs()
        return sum(r["runs"] * r["launches"] + r["trips"] * r["launches_each_trip"] for r in rows)
