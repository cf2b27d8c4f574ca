"""What a task asks of the model, and the answer from this thread's own core."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from crabjax.inference.execution.programs import compiled, compiled_for_edits


@dataclass(frozen=True)
class Kernel:
    """A long stretch of work with no need of the host."""

    build: Callable[[Any], Callable[..., Any]]  # from the call's Problem
    stepwise: Callable[..., Any] | None = None
    """The same work as `stepwise(problem, *args)`, looping on the host over programs that are
    already compiled. On a CPU that costs little, and saves compiling the model again."""
    rows_of: str | None = None
    """The one function of the Problem that it reads, if it takes x and data. A call then gives
    any number of x as rows, and each array of the answer has as many rows."""


@dataclass(frozen=True)
class Call:
    kernel: Kernel
    problem: Any  # a Problem, or None for a kernel that needs none
    args: tuple[Any, ...]


def answer_alone(call: Call) -> Any:
    kernel, problem, args = call.kernel, call.problem, call.args
    if kernel.rows_of is not None:
        points, data = args
        program = compiled_for_edits(problem, kernel.build, kernel.rows_of, (points[0], data))
        return jax.tree.map(lambda *rows: np.array(rows), *(program(x, data) for x in points))
    if kernel.stepwise is not None:
        return jax.tree.map(np.asarray, kernel.stepwise(problem, *args))
    return jax.tree.map(np.asarray, compiled(problem, kernel.build, args)(*args))


def joined(answers: list[Any]) -> Any:
    """The answers for several runs of rows, as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *answers)
