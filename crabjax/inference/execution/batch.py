"""The one way to run fits and chains: a worker per core, or one vectorised program.

A task is a generator. It does its bookkeeping in plain NumPy, and yields a `Call` whenever it
needs the model. On a CPU each task runs to its end on a worker. On an accelerator the tasks
advance together, and their calls are stacked into one program that is sharded over the devices.
"""

import threading
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from crabjax import runtime
from crabjax.inference.execution.programs import Builder, compiled, signature
from crabjax.inference.problem import Problem

T = TypeVar("T")

_UNKNOWN_MEMORY = 4 * 2**30  # bytes, on a device that does not say
_LONGEST_WAIT = 0.25  # seconds; on Windows, Ctrl-C cannot interrupt a wait


@dataclass(frozen=True)
class Kernel:
    """A long stretch of work with no need of the host."""

    build: Builder
    stepwise: Callable[..., Any] | None = None
    """The same work as `stepwise(problem, *args)`, looping on the host over programs that are
    already compiled. On a CPU that costs little, and saves compiling the model again."""


@dataclass(frozen=True)
class Call:
    kernel: Kernel
    problem: Problem
    args: tuple[Any, ...]


Steps = Generator[Call, Any, T]
Task = Callable[[], Steps[T]]
Progress = Callable[[str, int, int], None]
"""Told what is being done, how much of it is finished, and how much there is."""


def silent(label: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True)
class Runner:
    """Where a batch runs. The default suits the device in use."""

    vectorised: bool | None = None
    lanes: int = 64  # the most tasks that one device holds at once, when vectorised
    memory: int | None = None  # bytes that they may use; by default, half the device's
    executor: Executor | None = None  # takes the place of the threads; tasks can be pickled
    watch: Callable[[], None] = field(default=lambda: None, repr=False)  # raises if that has failed

    def run(
        self,
        tasks: Sequence[Task[T]],
        finished: Callable[[int, T], None] = lambda index, result: None,
    ) -> list[T]:
        """Results in the order of `tasks`. `finished` hears of each one as it ends."""
        results: dict[int, T] = {}

        def record(index: int, result: T) -> None:
            results[index] = result
            finished(index, result)

        with runtime.computing(), runtime.one_blas_thread():
            devices = runtime.devices()
            on_accelerator = devices[0].platform != "cpu" and self.executor is None
            if on_accelerator if self.vectorised is None else self.vectorised:
                _run_together(
                    tasks, record, devices, self.lanes, self.memory or _budget(devices[0])
                )
            elif self.executor is not None:
                futures = {self.executor.submit(run_task, task): i for i, task in enumerate(tasks)}
                _collect(futures, record, self.watch)
            elif len(tasks) == 1:
                record(0, run_task(tasks[0]))
            else:
                _run_on_threads(tasks, record)
        return [results[index] for index in range(len(tasks))]


@runtime.computing()
def run_task(task: Task[T], stop: threading.Event | None = None) -> T:
    """Run one task to its end on this thread."""
    steps, answer = task(), None
    while stop is None or not stop.is_set():
        try:
            call = steps.send(answer)
        except StopIteration as end:
            return end.value
        if call.kernel.stepwise is None:
            answer = compiled(call.problem, call.kernel.build, call.args)(*call.args)
        else:
            answer = call.kernel.stepwise(call.problem, *call.args)
        answer = jax.device_get(answer)
    raise InterruptedError


def _run_on_threads(tasks: Sequence[Task[T]], record: Callable[[int, T], None]) -> None:
    stop = threading.Event()
    chosen = jax.default_device.value  # the choice does not pass to new threads

    def work(task: Task[T]) -> T:
        with jax.default_device(chosen):
            return run_task(task, stop)

    with ThreadPoolExecutor(runtime.cores()) as pool:
        try:
            _collect({pool.submit(work, task): i for i, task in enumerate(tasks)}, record)
        finally:
            stop.set()  # after Ctrl-C, workers leave at their next call


def _collect(
    futures: Mapping[Future[T], int],
    record: Callable[[int, T], None],
    watch: Callable[[], None] = lambda: None,
) -> None:
    waiting = set(futures)
    try:
        while waiting:
            done, waiting = wait(waiting, _LONGEST_WAIT, FIRST_COMPLETED)
            watch()
            for future in sorted(done, key=futures.__getitem__):
                record(futures[future], future.result())
    finally:
        for future in waiting:
            future.cancel()


def _budget(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) // 2


def _run_together(
    tasks: Sequence[Task[T]],
    record: Callable[[int, T], None],
    devices: list[Any],
    lanes: int,
    memory: int,
) -> None:
    devices = devices[: max(len(tasks), 1)]
    lanes = min(lanes, -(-len(tasks) // len(devices)))
    waiting = list(enumerate(tasks))
    running: dict[int, tuple[Steps[T], Call]] = {}

    def advance(index: int, steps: Steps[T], answer: Any) -> None:
        try:
            running[index] = steps, steps.send(answer)
        except StopIteration as end:
            running.pop(index, None)
            record(index, end.value)

    while waiting or running:
        while waiting and len(running) < lanes * len(devices):
            index, task = waiting.pop(0)
            advance(index, task(), None)
        groups: dict[Any, list[int]] = {}
        for index, (_, call) in running.items():
            groups.setdefault(_kind(call), []).append(index)
        if groups:
            members = max(groups.values(), key=len)
            program, width = within_memory(running[members[0]][1], devices, lanes, memory)
            members = members[:width]
            answers = _call_together(program, [running[i][1] for i in members], devices, width)
            for index, answer in zip(members, answers, strict=True):
                advance(index, running[index][0], answer)


def _kind(call: Call) -> tuple[Any, ...]:
    return call.kernel, call.problem.key, signature(call.args)


def vectorise(call: Call, devices: Sequence[Any]) -> Any:
    """The program that answers many calls like this one, with a share of them on each device."""
    sharding = _by_lane(devices)
    return jax.jit(
        # Each device loops for as long as its own lanes need, and never waits for another.
        jax.shard_map(
            jax.vmap(call.kernel.build(call.problem)),
            mesh=sharding.mesh,
            in_specs=sharding.spec,
            out_specs=sharding.spec,
            check_vma=False,
        )
    )


def _by_lane(devices: Sequence[Any]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("lane",)), PartitionSpec("lane"))


_vectorised: dict[tuple[Any, ...], tuple[Any, int]] = {}


def within_memory(call: Call, devices: list[Any], lanes: int, memory: int) -> tuple[Any, int]:
    """That program, compiled for as many calls as fit in each device's memory, and how many."""
    key = (_kind(call), tuple(devices), lanes, memory)
    leaves, tree = jax.tree.flatten(call.args)
    while key not in _vectorised:
        width, sharding = lanes * len(devices), _by_lane(devices)
        shapes = [
            jax.ShapeDtypeStruct((width, *a.shape), a.dtype, sharding=sharding) for a in leaves
        ]
        program = vectorise(call, devices).lower(*jax.tree.unflatten(tree, shapes)).compile()
        use = program.memory_analysis()
        needed = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        if needed <= memory or lanes == 1:
            _vectorised[key] = program, width
        lanes = max(1, lanes * memory // needed)
    return _vectorised[key]


def _call_together(program: Any, calls: list[Call], devices: list[Any], width: int) -> list[Any]:
    # Spare lanes repeat the first call, so that the program keeps one shape.
    padded = [call.args for call in calls + calls[:1] * (width - len(calls))]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
    answer = program(*jax.device_put(stacked, _by_lane(devices)))
    leaves, tree = jax.tree.flatten(jax.device_get(answer))
    return [jax.tree.unflatten(tree, [leaf[lane] for leaf in leaves]) for lane in range(len(calls))]
