"""The threads of one batch: they share the cores, or wait for one another to share a program."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from crabjax import runtime
from crabjax.inference.execution.calls import Call, answer_alone, joined
from crabjax.inference.execution.lanes import Lanes, kind

T = TypeVar("T")

LONGEST_WAIT = 0.25  # seconds; on Windows, Ctrl-C cannot interrupt a wait
_FEWEST_ROWS = 16  # that repay another thread

current: contextvars.ContextVar["Crowd | None"] = contextvars.ContextVar("crowd", default=None)


class Crowd:
    """With `lanes`, calls are answered only when no thread has anything else to do.

    The shortest kind goes first, so that as many threads as possible join each long one.
    """

    def __init__(self, lanes: Lanes | None = None) -> None:
        self.lanes, self._turn = lanes, threading.Condition()
        self._busy, self._stopped = 1, False
        self._asked: dict[Any, list[tuple[Call, Future[Any]]]] = {}

    def ask(self, call: Call) -> Any:
        """The answer, for one of this crowd's threads."""
        if self.lanes is None:
            return self._on_spare_cores(call)
        answer, key = Future[Any](), kind(call)
        with self._turn:
            if self._stopped:
                raise InterruptedError
            self._asked.setdefault(key, []).append((call, answer))
            self._add_busy(-1)
        return answer.result()

    def run(self, jobs: Sequence[Callable[[], T]], record: Callable[[int, T], None]) -> None:
        """Give `record` each result in turn. A job may itself run more in the same crowd."""
        outermost, lanes = current.get() is not self, self.lanes
        width = runtime.cores() if lanes is None else lanes.count * len(lanes.devices)
        waiting, errors = deque(enumerate(jobs)), list[BaseException]()
        left = threads = min(width, len(jobs))
        recording = threading.Lock()

        @runtime.for_another_thread
        def work() -> None:
            nonlocal left
            current.set(self)
            try:
                while not (errors or self._stopped):
                    with recording:
                        if not waiting:
                            break
                        index, job = waiting.popleft()
                    result = job()
                    with recording:
                        record(index, result)
            except BaseException as error:
                errors.append(error)
            with self._turn:
                left -= 1
                self._add_busy(-1 if left else 0)  # the last one's place goes back to the caller

        if not jobs:
            return
        if threads == 1 and not (outermost and self.lanes):
            contextvars.copy_context().run(work)
        else:
            with self._turn:
                self._add_busy(threads - 1)
            with ThreadPoolExecutor(threads) as pool:
                for _ in range(threads):
                    pool.submit(contextvars.copy_context().run, work)
                if outermost:
                    self._serve(lambda: bool(errors) or not left)
        if errors:
            raise errors[0]

    def _add_busy(self, change: int) -> None:
        self._busy += change
        self._turn.notify()

    def _serve(self, over: Callable[[], bool]) -> None:
        """Answer calls until the work is `over`. After Ctrl-C, threads leave at their next."""
        group: list[tuple[Call, Future[Any]]] = []
        try:
            while not over():
                with self._turn:
                    if self._busy or not self._asked:
                        self._turn.wait(LONGEST_WAIT if not over() else 0)
                        continue
                    key = min(self._asked, key=lambda key: (key[0], -len(self._asked[key])))
                    group = self._asked.pop(key)
                    self._busy += len(group)
                assert self.lanes is not None
                answers = self.lanes.answer([call for call, _ in group])
                for (_, future), answer in zip(group, answers, strict=True):
                    future.set_result(answer)
        finally:
            with self._turn:
                self._stopped = True
                for _, future in (one for own in (group, *self._asked.values()) for one in own):
                    if not future.done():
                        future.set_exception(InterruptedError())

    def _on_spare_cores(self, call: Call) -> Any:
        """A Hessian's rows are shared out, if fewer threads are at work than there are cores."""
        if self._stopped:
            raise InterruptedError
        rows = len(call.args[0]) if call.kernel.rows_of else 0
        shares = min(1 + runtime.cores() - self._busy, rows // _FEWEST_ROWS)
        if shares < 2:
            return answer_alone(call)
        points, data = call.args
        parts = [replace(call, args=(part, data)) for part in np.array_split(points, shares)]
        with ThreadPoolExecutor(shares) as pool:
            return joined(list(pool.map(runtime.for_another_thread(answer_alone), parts)))
