"""Draw from the posterior around a fit, with the chains as one batch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from crabjax import runtime
from crabjax.errors import InputError, require_count, require_seed
from crabjax.inference.execution.batch import Progress, Runner, silent
from crabjax.inference.execution.programs import fingerprint
from crabjax.inference.problem import within_years
from crabjax.inference.result import Solution
from crabjax.inference.sampling.adaptation import Chains
from crabjax.inference.sampling.chain import Rows, Target, joined
from crabjax.inference.sampling.funnels import coordinates
from crabjax.inference.sampling.leaps import EVALUATIONS
from crabjax.inference.sampling.nuts import Schedule
from crabjax.store.checkpoints import Checkpoints

DRAWS = 1000  # in each chain, unless more are needed
DIVERGENT_GOAL = 0.001
MOST_CHAINS = 64
MOST_DRAWS = 400_000  # over all chains, which are held in memory together
MOST_WARMUP = 100_000
# A run that goes on until it has mixed stops at the first of these.
_MOST_WORK = 1.5e10  # gradients times their workload: about a quarter of an hour on two cores
_MOST_VALUES, _LONGEST = 50_000_000, 16 * DRAWS
_PIECE = 250  # iterations between looks at the divergences
_MOST_CALMINGS, _MOST_RESTARTS = 7, 4


@dataclass(frozen=True, eq=False)
class Draws:
    """Every array starts with the axes chain and draw."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "chain draw sampled"]
    index: np.ndarray  # where the sampled parameters lie in the problem's table
    derived: Mapping[str, np.ndarray]
    statistics: Mapping[str, np.ndarray]  # under ArviZ's names
    leaders: tuple[str, ...] = ()  # the parameters that were also moved along their ridges
    cut_short: bool = False  # whether they reached a limit on work before they were enough
    knot: tuple[str, ...] = ()  # the parameters that also leapt together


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
    others: Sequence[Solution] = (),
    switches: Sequence[int] = (),
    enough: Callable[[Draws], bool] | None = None,
    runner: Runner | None = None,
    checkpoints: Checkpoints | None = None,
    progress: Progress = silent,
) -> Draws:
    """Chains start at this optimum and the `others` in turn, and move between them all.

    `switches` are the positions of parameters that separate yet more optima.
    With a test of what is `enough`, the chains go on past their schedule until they pass it.
    The draws do not depend on how many workers there are.
    """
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

    def collect(pieces: list[Rows]) -> Draws:
        arrays, order = joined(pieces, 1), np.argsort(target.coordinates.index)
        index, table = target.coordinates.index[order], problem.parameters
        values = np.clip(arrays.pop("values")[..., order], table.lower[index], table.upper[index])
        derived = {key: arrays.pop(f"derived/{key}") for key in solution.derived}
        names = tuple(table.names[i] for i in index)
        led = tuple(table.names[ridge.leader] for ridge in group.leaders.ridges.values())
        knot = tuple(table.names[i] for i in group.knot.leap[0].block) if group.knot.leap else ()
        derived = within_years(problem, derived, axis=2)
        return Draws(names, values, index, derived, arrays, led, knot=knot)

    optima = [solution] if problem.integration == "exact" else [solution, *others]  # no ridges
    places = (*(one.x for one in optima), tuple(switches))
    name = f"draws-{fingerprint(problem, *places, chains, schedule, enough is None)}"
    with runtime.computing(), runtime.one_blas_thread():  # or the last bits would vary with threads
        target = Target(problem, coordinates(solution))
        group = Chains(target, schedule, runner, checkpoints or Checkpoints(), name, progress)
        group.start(optima, switches, chains)
        group.warm_up()
        if enough is None:
            return collect([group.run(schedule.draws)])
        most = min(_LONGEST, _MOST_VALUES // (chains * width), MOST_DRAWS // chains)
        return _until_mixed(group, most, collect, enough)


def _until_mixed(
    group: Chains,
    most: int,
    collect: Callable[[list[Rows]], Draws],
    enough: Callable[[Draws], bool],
) -> Draws:
    """Divergences are answered as they come. If there were many, the draws so far are warm-up.

    So they are if a chain has just stuck in a place that the leaps have yet to learn.
    """
    pieces, wanted, spent, calmings = list[Rows](), group.schedule.draws, 0, 0
    restarts = 0
    while True:
        group.planned = group.done + wanted - _PIECE * len(pieces)
        attempts = sum(count for _, count in group.sweep)
        attempts += EVALUATIONS * group.knot.leap[1] if group.knot.leap else 0
        pieces.append(rows := group.run(_PIECE))
        spent += int((rows["n_steps"] + attempts).sum()) * group.target.problem.workload
        affordable, diverging = spent < _MOST_WORK, rows["diverging"]
        if diverging.sum() > max(DIVERGENT_GOAL * diverging.size, 1) and calmings < _MOST_CALMINGS:
            group.calm(rows)
            calmings += 1
            diverged = sum(piece["diverging"].sum() for piece in pieces)
            if affordable and diverged > 1.5 * DIVERGENT_GOAL * len(diverging) * wanted:
                group.leaders.find_drift(joined(pieces, 1)["values"])
                pieces = []
        if group.knot.stuck and affordable and restarts < _MOST_RESTARTS:
            pieces, restarts, wanted = [], restarts + 1, group.schedule.draws
        if _PIECE * len(pieces) >= wanted or not affordable:
            draws = collect(pieces)
            if (mixed := enough(draws)) or not affordable or wanted >= most:
                return replace(draws, cut_short=not mixed)
            group.leaders.find_drift(joined(pieces, 1)["values"])
            wanted = min(wanted + _PIECE * (1 + len(pieces) // 6), most)
        group.knot.learn(rows["values"])
