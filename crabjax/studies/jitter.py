"""Refit from scattered start values, to find out whether a fit is the best of several optima."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from crabjax.errors import MOST_REFITS, InputError, require_count, require_seed
from crabjax.inference.checks import Check, concerns
from crabjax.inference.execution.batch import Progress
from crabjax.inference.optima.explore import explore
from crabjax.inference.optima.hops import FRACTION, jittered
from crabjax.inference.result import Solution
from crabjax.results.calls import public
from crabjax.results.fit import Fit
from crabjax.results.optima import Account, movable, outcome, search_from
from crabjax.results.study import Study, running
from crabjax.store.folder import ResultFolder


@dataclass(frozen=True, eq=False)
class Jitter(Study[Fit]):
    TABLES = ("runs", "optima", "differences", "components")

    account: Account = field(repr=False)
    best: Fit  # at the reported fit's optimum, unless that was beaten

    @property
    def solutions(self) -> tuple[Solution, ...]:
        return self.account.found.runs

    @property
    def beats_fit(self) -> bool:
        return self.account.found.better is not None

    @property
    def runs(self) -> pd.DataFrame:
        """`optimum` counts from 1, the lowest, and is 0 for a run that did not converge."""
        optimum = {run: n for n, group in enumerate(self.account.found.groups, 1) for run in group}
        return pd.DataFrame(
            {"run": run, **outcome(one), "optimum": optimum.get(run, 0)}
            for run, one in enumerate(self.solutions, 1)
        )

    @property
    def optima(self) -> pd.DataFrame:
        return self.account.optima

    @property
    def differences(self) -> pd.DataFrame:
        """What separates each optimum from the best: natural values, and standard errors apart."""
        return self.account.differences

    @property
    def components(self) -> pd.DataFrame:
        """The data and priors that tell each optimum from the best."""
        return self.account.components

    @property
    def checks(self) -> tuple[Check, ...]:
        """The study's own, and whatever the best fit failed or warned of."""
        return (*concerns(self.best.checks), *self._checks())

    def _checks(self) -> Iterator[Check]:
        converged, runs = sum(one.converged for one in self.solutions), len(self.solutions)
        finding, advice = f"{converged} of {runs} runs converged.", "Try a smaller fraction."
        yield Check("jitter_runs", converged > 0, finding, advice, 0 < converged < 0.8 * runs)
        if self.best.account is not self.account:  # or the best fit has said so
            yield from self.account.rivals(but_first=True)
        advice = "Go on from the better fit: `.best`, or jitter/best in the result folder."
        yield from self.account.better("A run", advice)

    def _findings(self) -> dict[str, Any]:
        return {
            "best_objective": self.best.objective if self.best.converged else None,
            "best_ofl": self.best.point.derived["ofl"] if self.best.converged else None,
            "beats_fit": self.beats_fit,
            **self._tables(),
        }

    def _write(self, folder: ResultFolder, command: str) -> None:
        self.best._write(folder, f"{command}/best")
        super()._write(folder, command)


def require_jitter(runs: int, fraction: float, seed: int) -> None:
    require_count("runs", runs, 1, MOST_REFITS)
    require_seed(seed)
    if not 0 < fraction <= 3:
        raise InputError(f"The jitter fraction must be above 0 and at most 3, not {fraction}.")


@public
def jitter(
    fit: Fit,
    runs: int = 20,
    *,
    fraction: float = FRACTION,
    search: bool = False,
    seed: int = 0,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Jitter:
    """Refit from values scattered around those that the fit started from.

    With `search`, the runs are the starts of a search, as in `fit`.
    """
    require_jitter(runs, fraction, seed)
    setup, problem = fit.setup, fit.point.problem
    if not (search or (movable(setup) & problem.parameters.free).any()):
        raise InputError(f"{fit.model.name} marks none of its estimated parameters for jitter.")
    settings: dict[str, Any] = {"runs": runs, "fraction": fraction, "seed": seed}
    settings |= {"search": True} if search else {}
    with running(fit, "jitter", device, scheduler, out, progress, **settings) as run:
        if search:
            best = Fit.best_of(
                setup, search_from(setup, fit.point, runs, seed, fraction, **run.options)
            )
            assert best.account is not None
            return run.finish(Jitter(fit, best.account, best))
        problems = [jittered(problem, movable(setup), fraction, seed, n) for n in range(runs)]
        found = explore(fit.point, problems, None, phased=setup.start is None, **run.options)
        best = fit if found.better is None else Fit.of(setup, found.better)
        return run.finish(Jitter(fit, Account(setup, found), best))
