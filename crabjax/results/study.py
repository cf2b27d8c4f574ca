"""What every study of a fit shares: where it runs, what it saves, and how it is judged."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from crabjax import runtime
from crabjax.errors import InputError
from crabjax.inference.checks import Check, Judged, concerns
from crabjax.inference.execution.batch import Progress, Runner
from crabjax.inference.execution.cluster import connected
from crabjax.inference.optima.explore import improve
from crabjax.inference.problem import Observations, Problem
from crabjax.inference.result import Solution
from crabjax.inference.solve import solve_all
from crabjax.model.stock import Model
from crabjax.results.calls import reporting
from crabjax.results.fit import Evaluation, Fit, verdict, warn_unless_trusted
from crabjax.results.optima import QUANTITIES, at_initial_values, outcome
from crabjax.store.files import plain
from crabjax.store.folder import ResultFolder

F = TypeVar("F", bound=Evaluation)


@dataclass(frozen=True, eq=False)
class Study(Judged, Generic[F]):
    TABLES: ClassVar[tuple[str, ...]]  # the attributes that are written as CSV files

    fit: F = field(repr=False)

    @property
    def checks(self) -> tuple[Check, ...]:
        """The study's own, and whatever the fit failed or warned of."""
        return (*concerns(self.fit.checks), *self._checks())

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        found = {
            name: value.to_dict("records") if isinstance(value, pd.DataFrame) else value
            for name, value in self._findings().items()
        }
        fitted = {"objective": self.fit.objective, "ofl": self.fit.point.derived["ofl"]}
        return plain({**self.fit.heading(), **fitted, **found, **verdict(self.checks)})

    def _checks(self) -> Iterable[Check]:
        raise NotImplementedError

    def _findings(self) -> dict[str, Any]:
        raise NotImplementedError

    def _of_user_code(self) -> Any:
        """What shows that a function of the user's was edited, which no hash of it can."""
        return None

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in self.TABLES}

    def _write(self, folder: ResultFolder, command: str) -> None:
        folder.write(command, self._tables(), self.summary())


S = TypeVar("S", bound=Study)


@dataclass(frozen=True)
class Run:
    """A study in progress."""

    command: str
    folder: ResultFolder | None
    runner: Runner
    progress: Progress

    @property
    def options(self) -> dict[str, Any]:
        checkpoints = self.folder.checkpoints if self.folder else None
        return {"runner": self.runner, "checkpoints": checkpoints, "progress": self.progress}

    def solve(self, problems: Sequence[Problem], label: str, **options: Any) -> list[Solution]:
        """With all parameters free at once, unless `options` say `phased`."""
        return solve_all(problems, label=label, **{"phased": False, **options, **self.options})

    def searched(self, fit: Fit, solutions: list[Solution], search: bool) -> list[Solution]:
        """Refits try the optima that their fit has found. With `search` they look for more."""
        rivals = fit.account.found.rivals if fit.account else []
        if not (search or rivals):
            return solutions
        initial = (
            at_initial_values(fit.setup, fit.point.problem).parameters.start if search else None
        )
        known, done = [one.x for one in (fit.point, *rivals)], count(1)

        def tick(*_: Any) -> None:
            self.progress("Searching the refits", next(done), len(solutions))

        return self.runner.map([partial(improve, one, known, initial) for one in solutions], tick)

    def finish(self, study: S) -> S:
        if self.folder is not None:
            claim_rules(study.fit, self.folder, self.command, study._of_user_code())
            study._write(self.folder, self.command)
        warn_unless_trusted("This result is not to be trusted.", study.checks, stacklevel=5)
        return study


@contextmanager
def running(
    fit: Evaluation,
    command: str,
    device: str | None,
    scheduler: str | None,
    out: str | Path | None,
    progress: bool | Progress,
    **settings: Any,
) -> Iterator[Run]:
    with runtime.on_device(device), connected(scheduler) as runner, reporting(progress) as report:
        yield Run(command, fit.claim(out, command, **settings), runner, report)


def claim_rules(fit: Evaluation, folder: ResultFolder, command: str, catches: Any) -> None:
    """Refuse to write over the results of a harvest rule that has the same name but other TACs."""
    if catches is not None:
        shown = {"the TACs of its harvest rules": [f"{one:.6g}" for one in np.ravel(catches)]}
        fit.setup.claim(folder.path, f"{command} rules", **shown)  # type: ignore[arg-type]


def size_structured(model: Any, study: str) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{model.name} is not a size-structured model, which {study} needs.")
    return model


def observations_of(problem: Problem) -> Observations:
    assert problem.observations is not None
    return problem.observations


def failures(labels: Iterable[str], solutions: Iterable[Solution]) -> Iterator[Check]:
    for label, solution in zip(labels, solutions, strict=True):
        yield from (check for check in concerns(solution.checks, f"{label}: ") if not check.passed)


def series_of(fit: Fit, solution: Solution, **labels: Any) -> pd.DataFrame:
    return replace(fit, point=solution).timeseries.assign(**labels)


def changes_from(solution: Solution, base: Solution) -> dict[str, Any]:
    """A refit's outcome, and its relative change from the base."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = {name: solution.derived[name] / base.derived[name] for name in QUANTITIES}
    known = solution.converged and base.converged
    changes = {f"{name}_change": float(r - 1) if known else np.nan for name, r in ratios.items()}
    return {**outcome(solution), **changes}
