"""Look for the best optimum, by rounds of hops before and after fits from scattered starts."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from crabjax import runtime
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Progress, Runner, silent
from crabjax.inference.execution.programs import fingerprint
from crabjax.inference.optima import hops
from crabjax.inference.optima.account import MOST_DESCRIBED, NEAR, Optima
from crabjax.inference.optima.basin import Basin
from crabjax.inference.optimise.search import relax
from crabjax.inference.problem import Problem
from crabjax.inference.result import Solution
from crabjax.inference.solve import solve_all
from crabjax.store.checkpoints import Checkpoints

WIDTH = 24  # hops in a round
CHANGED = "changed_optimum"
_ENOUGH_FOR_ONE = 4 * WIDTH  # hops, when they and the starts all end in one optimum
_GAIN = 2e-3  # more than the error of a short descent
_TOLERANCE, _LONGEST = 1e-5, 200  # of a hop's descent
_STALE = 2.0  # a hop is worth trying again once the best has fallen by this much
_PARENTS = 16
_FAR = 3.0  # standard deviations


@dataclass(eq=False)
class _Seen:
    x: np.ndarray
    value: float
    basin: Basin | None = None  # known after a whole fit
    arrivals: int = 0  # of hops from other optima


@dataclass
class _Explorer:
    best: Basin
    initial: np.ndarray | None  # without them, it only borrows
    rng: np.random.Generator
    runner: Runner
    checkpoints: Checkpoints
    spent: int = 0  # gradients
    seen: list[_Seen] = field(default_factory=list)
    tried: dict[Hashable, float] = field(default_factory=dict)  # the best value at the time
    lopsided: np.ndarray | None = None
    from_best: int = 0  # hops since the last gain
    gains: list[tuple[int, float]] = field(default_factory=list)

    @classmethod
    def at(cls, fit: Solution, *settings: Any) -> "_Explorer":
        explorer = cls(Basin.of(fit), *settings)
        explorer.meet(fit.x, explorer.best.value, explorer.best)
        return explorer

    def meet(self, x: np.ndarray, value: float, basin: Basin | None = None) -> _Seen:
        """The optimum that a descent ended in."""
        for known in self.seen:
            if abs(known.value - value) < 5 * _GAIN and self._apart(known.x, x) < _FAR:
                break
        else:
            self.seen.append(known := _Seen(x, value))
        if value < known.value:
            known.x, known.value = x, value
        known.basin = basin or known.basin
        return known

    def _apart(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.max(np.abs(a - b)[self.best.index] / self.best.sd))

    def move_on(self) -> bool:
        """To the lowest optimum seen, if that is a gain."""
        self.seen.sort(key=lambda one: one.value)
        if (lowest := self.seen[0]).value >= self.best.value - _GAIN:
            return False
        self.gains.append((self.spent, lowest.value))
        if lowest.basin is None:
            (lowest.basin,) = Runner().run([partial(Basin.at, self.best.problem, lowest.x)])
            self.spent += len(self.best.index)
        if lowest.value < self.best.value - _STALE:
            self.lopsided = None
        self.best, self.from_best = replace(lowest.basin, value=lowest.value), 0
        return True

    def _plan(self) -> tuple[list[np.ndarray], bool]:
        """A round's starts, and whether any of them is more than a guess."""
        best, fitted = self.best, [one.basin for one in self.seen if one.basin][:_PARENTS]
        others: list[Any] = [*(one.x for one in self.seen[:_PARENTS] if not one.basin), *fitted]
        borrowed = self._new(hops.borrowed(best, others))
        if self.initial is None:
            return list(islice(borrowed, WIDTH)), False
        if self.lopsided is None:
            (self.lopsided,) = Runner().run([partial(hops.lopsidedness, best)])
            self.spent += 2 * len(best.index)
        kicked = self._new(hops.kicked(best, self.lopsided))
        reset = self._new(hops.reset(best, self.initial))
        shares = (islice(kicked, WIDTH // 4), islice(reset, WIDTH // 4), borrowed, kicked, reset)
        planned = list(islice(chain(*shares), WIDTH))
        guesses = self._new(hops.shaken(best, self.lopsided, self.rng))
        return [*planned, *islice(guesses, WIDTH - len(planned))], bool(planned)

    def _new(self, candidates: Iterator[hops.Hop]) -> Iterator[np.ndarray]:
        for hop in candidates:
            if self.tried.get(hop.key, np.inf) > self.best.value + _STALE:
                self.tried[hop.key] = self.best.value
                yield hop.x

    def hop(self) -> bool:
        """One round. False if it gained nothing, and only guesses are left."""
        best, (starts, informed) = self.best, self._plan()
        if not starts:
            return False
        name = f"hops-{fingerprint(best.problem, best.x, *starts)}"
        if (ends := self.checkpoints.load(name)) is None:
            descent = (best.index, best.hessian, _TOLERANCE, _LONGEST)
            rests = self.runner.run([partial(relax, best.problem, x, *descent) for x in starts])
            ends = {k: np.array([getattr(r, k) for r in rests]) for k in rests[0]._fields}
            self.checkpoints.save(name, ends)
        self.spent += int(ends["evaluations"].sum())
        self.from_best += len(starts)
        home = self.meet(best.x, best.value)
        for x, value, settled in zip(ends["x"], ends["value"], ends["settled"], strict=True):
            if settled or value < best.value - _GAIN:
                known = self.meet(x, float(value))
                known.arrivals += known is not home
        return self.move_on() or informed

    def hop_for(self, budget: float, guessing: bool, progress: Progress = silent) -> None:
        """After a gain at least half of the budget is left, up to three times it in all."""
        first, end = self.spent, self.spent + budget
        while self.spent < end:
            progress("Hopping between optima", self.spent - first, int(end - first))
            promising = self.hop()
            if not self.from_best:
                end = min(max(end, self.spent + budget / 2), first + 3 * budget)
            alone = len(self.seen) == 1 and self.from_best >= _ENOUGH_FOR_ONE
            if not promising and (alone or not guessing):
                break
        progress("Hopping between optima", 1, 1)

    def switches(self) -> tuple[int, ...]:
        """The parameters in which optima near the best lie far from it, from the lowest up."""
        best, found = self.best, list[int]()
        for one in (one for one in self.seen if one.value < best.value + NEAR):
            apart = np.abs(one.x - best.x)[best.index] / best.sd
            for leader in best.leaders(apart * (apart > _FAR), 3):
                found += [] if best.block(leader)[found].any() else [leader]
        return tuple(best.index[found].tolist())

    def worth_finishing(self) -> list[_Seen]:
        """The best, and for each block the lowest optimum that differs from it most there."""
        chosen: dict[tuple[int, ...], _Seen] = {(): self.seen[0]}
        for one in self.seen:
            if one.value < self.best.value + NEAR:
                chosen.setdefault(tuple(self.best.separating(one.x, 1)), one)
        return list(chosen.values())[:MOST_DESCRIBED]


def _spell(fit: Solution) -> int:
    """The gradients in the shortest spell of hops: about what a fit takes, or several rounds."""
    return max(10 * len(fit.index), 100 * WIDTH)


def can_hop(fit: Solution) -> bool:
    """A hop descends the joint objective, which is not the one that a Laplace fit minimises."""
    return not fit.problem.integration and len(fit.index) > 0 and fit.curvature is not None


def explore(
    fit: Solution,
    starts: Sequence[Problem],
    initial: np.ndarray | None,
    *,
    phased: bool = True,
    seed: int = 0,
    runner: Runner | None = None,
    checkpoints: Checkpoints | None = None,
    progress: Progress = silent,
) -> Optima:
    """Fit from the `starts`. Given the model's `initial` values, spend as much again on hops."""
    runner, checkpoints = runner or Runner(), checkpoints or Checkpoints()
    solve = partial(solve_all, runner=runner, checkpoints=checkpoints, progress=progress)
    settings = (initial, np.random.default_rng([seed, 1]), runner, checkpoints)
    explorer, runs = None, list[Solution]()
    # Two fits give most of what there is to borrow, so the hops need not wait for the rest.
    batches = [starts] if initial is None else [[], starts[:2], starts[2:]]
    with runtime.computing(), runtime.one_blas_thread():
        for number, batch in enumerate(batches):
            new = solve(batch, phased=phased, label="Fitting scattered starts") if batch else []
            runs += new
            usable = [one for one in (new if number else [fit]) if one.converged and can_hop(one)]
            if initial is not None and usable:
                explorer = explorer or _Explorer.at(usable[0], *settings)
                explorer.spent += sum(one.evaluations for one in new)
                for one in usable:
                    explorer.meet(one.x, float(one.terms.sum()), Basin.of(one))
                explorer.move_on()
                left = 2 * sum(one.evaluations for one in runs) - explorer.spent
                explorer.hop_for(max(left, _spell(fit)), number == 2, progress)
        found = Optima(fit, tuple(runs), gradients=sum(one.evaluations for one in runs))
        found = found if explorer is None else _finished(found, explorer, solve)
    if not found.groups or 0 in found.groups[0]:
        return found
    start = found.distinct[0].starts(fit.problem)
    (best,) = solve([start], phased=False, standard_errors=True, label="Finishing the best")
    # Peels start from a fit's start values, which must not have seen their future.
    best = replace(best, problem=fit.problem)
    return replace(found, better=best, gradients=found.gradients + best.evaluations)


def _finished(found: Optima, explorer: _Explorer, solve: Callable[..., list[Solution]]) -> Optima:
    """A hop's short descent proves nothing, so the optima that matter get a whole fit."""

    def place(one: Solution) -> _Seen | None:
        return explorer.meet(one.x, float(one.terms.sum())) if one.converged else None

    best, places = explorer.best, [place(one) for one in found.fits]
    wanted = [one for one in explorer.worth_finishing() if one not in places]
    problems = [_from(best, one.x) for one in wanted]
    ends = solve(problems, phased=False, label="Finishing other optima") if wanted else []
    places += map(place, ends)
    explorer.seen = [one for one in explorer.seen if one in places or one not in wanted]
    return replace(
        found,
        hopped=tuple(ends),
        arrivals=tuple(one.arrivals if one else 0 for one in places),
        gradients=explorer.spent + sum(one.evaluations for one in ends),
        seen=tuple(sorted(one.value - best.value for one in explorer.seen)),
        switches=explorer.switches(),
        hops_from_best=explorer.from_best,
        gains=tuple(explorer.gains),
    )


def _from(best: Basin, x: np.ndarray) -> Problem:
    return replace(best.problem.starting_at(x), nearby=(best.index, best.hessian))


def changes_of(refit: Solution) -> list[Check]:
    """Its findings that it changed optimum."""
    return [check for check in refit.checks if check.name == CHANGED]


def improve(fit: Solution, known: Sequence[np.ndarray], initial: np.ndarray | None) -> Solution:
    """A refit after hops that borrow from the `known` points; and, given `initial`, all others.

    If it ends in a better optimum, it says so among its checks.
    """
    if not (fit.converged and can_hop(fit)):
        return fit
    explorer = _Explorer.at(fit, initial, np.random.default_rng(0), Runner(), Checkpoints())
    explorer.seen += [_Seen(x, np.inf) for x in known]
    explorer.hop_for(_spell(fit), guessing=False)
    if not explorer.gains:
        return fit
    (better,) = solve_all([_from(explorer.best, explorer.best.x)], phased=False)
    if not (better.converged and better.terms.sum() < fit.terms.sum()):
        return fit
    fall = fit.terms.sum() - better.terms.sum()
    finding = f"It changed optimum: a search lowered the objective by {fall:.3g}."
    changed = Check(CHANGED, True, finding, "The better optimum is the one reported.", warning=True)
    return replace(better, problem=fit.problem, checks=(*better.checks, changed))
