"""Draw from the posterior around a fit, with the chains as one batch."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from crabjax import runtime
from crabjax.errors import InputError, require_count, require_seed
from crabjax.inference.execution.batch import Progress, Runner, silent
from crabjax.inference.execution.programs import fingerprint
from crabjax.inference.problem import within_years
from crabjax.inference.result import Solution
from crabjax.inference.sampling.funnels import coordinates
from crabjax.inference.sampling.nuts import Schedule, chain
from crabjax.store.checkpoints import Checkpoints

MOST_CHAINS = 64
MOST_DRAWS = 400_000  # over all chains, which are held in memory together
MOST_WARMUP = 100_000


@dataclass(frozen=True, eq=False)
class Draws:
    """Every array starts with the axes chain and draw."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "chain draw sampled"]
    index: np.ndarray  # where the sampled parameters lie in the problem's table
    derived: Mapping[str, np.ndarray]
    statistics: Mapping[str, np.ndarray]  # under ArviZ's names


def require_schedule(chains: int, schedule: Schedule) -> None:
    require_count("chains", chains, 1, MOST_CHAINS)
    require_count("draws", schedule.draws, 4, MOST_DRAWS // chains)
    require_count("warmup", schedule.warmup, 0, MOST_WARMUP)
    require_seed(schedule.seed)
    if not 0 < schedule.target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {schedule.target_accept}.")


def draw(
    solution: Solution,
    chains: int,
    schedule: Schedule,
    *,
    runner: Runner | None = None,
    checkpoints: Checkpoints | None = None,
    progress: Progress = silent,
) -> Draws:
    """A chain depends only on the fit, the schedule and its number, not on what runs beside it."""
    require_schedule(chains, schedule)
    problem, runner = solution.problem, runner or Runner()
    if solution.curvature is None:
        failed = next(check for check in solution.checks if not check.passed)
        raise InputError(f"There is no fit to sample from. {failed.finding} {failed.advice}")
    if len(solution.index) == solution.curvature.held.sum():
        raise InputError("There is nothing to sample: the data inform no estimated parameter.")

    width = len(solution.index) + sum(np.size(value) for value in solution.derived.values())
    job = f"Keeping {chains * schedule.draws:,} draws of {width:,} quantities"
    # The chains, their stacked copy, and the ranks behind the diagnostics.
    runtime.require_memory(8 * 5 * chains * schedule.draws * width, job, "Ask for fewer draws.")

    done, total, lock = 0, chains * (schedule.warmup + schedule.draws), threading.Lock()

    def advance(iterations: int) -> None:
        nonlocal done
        with lock:
            done += iterations
            progress("Sampling", done, total)

    advance(0)
    with runtime.one_blas_thread():  # or the last bits would depend on the number of threads
        whitening = coordinates(solution)
    name = f"draws-{fingerprint(problem, solution.x, schedule)}"
    # Workers in other processes cannot call back.
    settings = (checkpoints or Checkpoints(), name, advance if runner.executor is None else None)
    results = runner.run(
        [partial(chain, problem, whitening, schedule, n, *settings) for n in range(chains)]
    )

    arrays = {key: np.stack([result[key] for result in results]) for key in results[0]}
    order = np.argsort(whitening.index)
    index, table = whitening.index[order], problem.parameters
    values = np.clip(arrays.pop("values")[..., order], table.lower[index], table.upper[index])
    derived = {key: arrays.pop(f"derived/{key}") for key in solution.derived}
    names = tuple(table.names[i] for i in index)
    return Draws(names, values, index, within_years(problem, derived, axis=2), arrays)
