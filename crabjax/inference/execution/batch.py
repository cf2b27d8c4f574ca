"""The one way to run fits and chains: a worker per core, or one vectorised program.

A task is a generator. It does its bookkeeping in plain NumPy, and yields a `Call` whenever it
needs the model. On a CPU each task runs to its end on a worker. On an accelerator the tasks
advance together, and their calls are stacked into one program that is sharded over the devices.
"""

import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from crabjax import runtime
from crabjax.inference.execution.calls import Call, answer_alone
from crabjax.inference.execution.crowd import LONGEST_WAIT, Crowd, current
from crabjax.inference.execution.lanes import Lanes
from crabjax.inference.execution.xla_cpu import traced

T = TypeVar("T")

Steps = Generator[Call, Any, T]
Task = Callable[[], Steps[T]]
Progress = Callable[[str, int, int], None]
"""Told what is being done, how much of it is finished, and how much there is."""


def silent(label: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def _unheard(index: int, result: Any) -> None:
    pass


@dataclass(frozen=True)
class Runner:
    """Where a batch runs. The default suits the device in use, or joins the batch it is in."""

    vectorised: bool | None = None
    lanes: int = 128  # the most tasks that one device holds at once, when vectorised
    memory: int | None = None  # bytes that they may use; by default, half the device's
    executor: Executor | None = None  # takes the place of the threads; tasks can be pickled
    watch: Callable[[], None] = field(default=lambda: None, repr=False)  # raises if that has failed

    def run(
        self, tasks: Sequence[Task[T]], finished: Callable[[int, T], None] = _unheard
    ) -> list[T]:
        """Results in the order of `tasks`. `finished` hears of each one as it ends."""
        return self.map([partial(run_task, task) for task in tasks], finished)

    def map(
        self,
        jobs: Sequence[Callable[[], T]],
        finished: Callable[[int, T], None] = _unheard,
        tasks_within: int = 0,
    ) -> list[T]:
        """The same for plain functions, which get the model's answers from `answer`.

        Jobs that run tasks of their own say about how many `tasks_within` them all, since
        on an accelerator those make one batch.
        """
        results: dict[int, T] = {}

        def record(index: int, result: T) -> None:
            results[index] = result
            finished(index, result)

        with runtime.computing(), runtime.one_blas_thread():
            if self.executor is not None:
                futures = {self.executor.submit(job): i for i, job in enumerate(jobs)}
                _collect(futures, record, self.watch)
            else:
                crowd = current.get() if self.vectorised is None else None
                crowd = crowd or Crowd(self._lanes(tasks_within or len(jobs)))
                crowd.run(jobs, record)
        return [results[index] for index in range(len(jobs))]

    def _lanes(self, tasks: int) -> Lanes | None:
        devices = runtime.devices()[: max(tasks, 1)]
        if not (runtime.vectorising() if self.vectorised is None else self.vectorised):
            return None
        return Lanes(devices, min(self.lanes, -(-max(tasks, 1) // len(devices))), self.memory)


@contextmanager
def meanwhile(*jobs: Callable[[], Any]) -> Iterator[None]:
    """While this thread compiles a program, have another core compile those that these jobs use.

    Their results are dropped. So are errors, which come again when the work is really done.
    """
    over = threading.Event()

    def run() -> None:
        while not (traced.wait(0.01) or over.is_set()):
            pass
        for job in (job for job in jobs if not over.is_set()):
            with suppress(Exception):
                job()

    traced.clear()
    with ThreadPoolExecutor(1) as pool:
        if runtime.cores() > 1 and not runtime.vectorising():
            pool.submit(runtime.for_another_thread(run))
        try:
            yield
        finally:
            over.set()


def answer(call: Call) -> Any:
    """From the batch that this thread is in, if any."""
    crowd = current.get()
    return answer_alone(call) if crowd is None else crowd.ask(call)


def in_lanes() -> bool:
    """Whether this thread's calls are stacked with those of others."""
    return getattr(current.get(), "lanes", None) is not None


@runtime.computing()
def run_task(task: Task[T]) -> T:
    """Run one task to its end on this thread."""
    steps, found = task(), None
    while True:
        try:
            call = steps.send(found)
        except StopIteration as end:
            return end.value
        found = answer(call)


def _collect(
    futures: Mapping[Future[T], int], record: Callable[[int, T], None], watch: Callable[[], None]
) -> None:
    waiting = set(futures)
    try:
        while waiting:
            done, waiting = wait(waiting, LONGEST_WAIT, FIRST_COMPLETED)
            watch()
            for future in sorted(done, key=futures.__getitem__):
                record(futures[future], future.result())
    finally:
        for future in waiting:
            future.cancel()
