"""The chains together, and what they learn from one another between stages."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from crabjax.inference.execution.batch import Progress, Runner
from crabjax.inference.optima.basin import Basin
from crabjax.inference.result import Solution
from crabjax.inference.sampling.chain import Rows, Stage, Target, joined, run_stage
from crabjax.inference.sampling.knots import Knot
from crabjax.inference.sampling.leaders import CLIFF, WALL, Leaders
from crabjax.inference.sampling.nuts import BLOCK, SHORT_DEPTH, Schedule, stretch, tuning_from
from crabjax.inference.sampling.ridges import Ridge
from crabjax.store.checkpoints import Checkpoints

_FEWEST_TO_LEARN_FROM = 50  # draws in each chain
# A path in a standard normal turns at pi. Doubling one of this length would only overshoot.
_LONG_ENOUGH = 1.9
_SHORTER = 0.7  # the step size, when draws diverge


@dataclass
class Chains:
    target: Target
    schedule: Schedule
    runner: Runner
    checkpoints: Checkpoints
    name: str
    progress: Progress

    def start(self, optima: Sequence[Solution], switches: Sequence[int], count: int) -> None:
        """The first optimum is the one that the coordinates were made for."""
        size, seed = len(self.target.coordinates.index), self.schedule.seed
        self.done, self.planned = 0, self.schedule.warmup + self.schedule.draws
        self.progress("Sampling", 0, count * self.planned)
        self.metric: np.ndarray = np.eye(size)
        self.gaussian = False  # whether paths turn about as soon as they would in a standard normal
        basins = [Basin.of(one) for one in optima]
        self.leaders = Leaders(self.target, basins, self.runner)
        self.knot = Knot(self.target, optima[0], self.leaders.eligible, self.runner)
        self.leaders.find_walls(self.metric, CLIFF)
        self.leaders.join_optima(switches)
        centres = [np.zeros(size), *(self.target.locate(one.inside) for one in basins[1:])]
        tasks = [
            partial(self.target.start, centres[n % len(centres)], np.random.default_rng([seed, n]))
            for n in range(count)
        ]
        tuning = tuning_from(np.log(0.5 * size**-0.25))
        self.states = [{"z": z, "tuning": tuning} for z in self.runner.run(tasks)]

    def run(self, count: int, tuning: bool = False) -> Rows:
        """Each array starts with the axes chain and iteration."""
        length = (2**SHORT_DEPTH - 1) * np.exp(self.states[0]["tuning"][1])
        short = bool(self.gaussian and length > _LONG_ENOUGH and not tuning)
        nuts = (self.schedule.target_accept, short, self.metric, self.leaders.held_in(self.metric))
        stage = Stage(self.done, count, tuning, *nuts, self.sweep, self.knot.leap)
        chains, finished, lock = len(self.states), len(self.states) * self.done, threading.Lock()

        def advance(iterations: int) -> None:
            nonlocal finished
            with lock:
                finished += iterations
                self.progress("Sampling", finished, chains * self.planned)

        # Workers in other processes cannot call back.
        saving = (self.checkpoints, self.name, advance if self.runner.executor is None else None)
        tasks = [
            partial(run_stage, self.target, stage, state, (self.schedule.seed, n), *saving)
            for n, state in enumerate(self.states)
        ]
        ends = self.runner.run(tasks)
        self.states, self.done = [state for state, _ in ends], self.done + count
        rows = {key: np.stack([own[key] for _, own in ends]) for key in ends[0][1]}
        self.leaders.share_attempts(rows["values"])
        self.knot.share_attempts(rows["values"])
        return rows

    @property
    def sweep(self) -> list[tuple[Ridge, int]]:
        """Leaps do most of the work of their own parameters' ridges."""
        leaping = self.knot.leap[0].block if self.knot.leap else ()
        return [(one, min(n, 2) if one.leader in leaping else n) for one, n in self.leaders.sweep]

    def warm_up(self) -> None:
        """Tune the step size, and twice on the way renew the metric and look for leaders."""
        warmup, stages = self.schedule.warmup, []
        renewals = {BLOCK * (warmup * share // (4 * BLOCK)) for share in (2, 3)}
        renewals = {end for end in renewals if end >= BLOCK + _FEWEST_TO_LEARN_FROM}
        for end in sorted({*renewals, warmup} - {0}):
            stages.append(self.run(end - self.done, tuning=True))
            if end < warmup:
                # The first block is still on its way from the start.
                rows = {key: row[:, BLOCK:] for key, row in joined(stages, 1).items()}
                self.metric = stretch(*(np.vstack(list(rows[key])) for key in ("z", "slope")))
                self.leaders.find_ties(rows["values"])
                if rows["diverging"].sum() > 1:
                    self._find_walls(rows)
                self.leaders.find_drift(rows["values"])
            self.gaussian = bool(stages[-1]["n_steps"].mean() < 1.3 * 2 ** (SHORT_DEPTH + 1))
            self._share_step(1.0)
        if stages:
            self.knot.learn(joined(stages, 1)["values"][:, warmup // 2 :])

    def calm(self, rows: Rows) -> None:
        """Answer divergences: by holding what meets a wall, or else with shorter steps."""
        if not (self.leaders.find_ties(rows["values"]) or self._find_walls(rows)):
            self._share_step(_SHORTER)

    def _find_walls(self, rows: Rows) -> bool:
        walled = self.leaders.find_walls(self.metric, WALL)
        return self.leaders.find_snags(self.metric, rows["values"][rows["diverging"]]) or walled

    def _share_step(self, factor: float) -> None:
        """Every chain gets the same step size: their median, times this."""
        log_step = np.median([state["tuning"][1] for state in self.states]) + np.log(factor)
        self.states = [{**state, "tuning": tuning_from(log_step)} for state in self.states]
