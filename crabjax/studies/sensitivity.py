"""Problems that leave out one source of data, or the last survey."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError, unknown
from crabjax.inference.checks import Check, listing
from crabjax.inference.execution.batch import Progress
from crabjax.inference.result import Solution
from crabjax.results.calls import public
from crabjax.results.fit import Fit
from crabjax.results.study import (
    Study,
    changes_from,
    failures,
    observations_of,
    running,
    series_of,
    size_structured,
)

LARGE_CHANGE = 0.25  # in the OFL: the usual buffer, which such a change would use up


def sources_of(observations: pd.DataFrame) -> pd.Series:
    """Each observation's source: its fleet and kind of data, as in "NMFS/indices"."""
    return (observations["fleet"] + "/" + observations["kind"]).str.removeprefix("/")


@dataclass(frozen=True, eq=False)
class Sensitivity(Study[Fit]):
    TABLES = ("runs", "timeseries")

    weight: float
    solutions: dict[str, Solution] = field(repr=False)  # by source

    @property
    def runs(self) -> pd.DataFrame:
        pairs = self.solutions.items()
        return pd.DataFrame({"source": s, **changes_from(one, self.fit.point)} for s, one in pairs)

    @property
    def timeseries(self) -> pd.DataFrame:
        """The full fit's series have the source "none"."""
        pairs = {"none": self.fit.point, **self.solutions}.items()
        tables = [series_of(self.fit, one, source=source) for source, one in pairs]
        return pd.concat(tables, ignore_index=True).drop(columns="se")

    def _checks(self) -> Iterator[Check]:
        yield from failures(self.solutions, self.solutions.values())
        runs = self.runs.sort_values("ofl_change", key=abs, ascending=False)
        if len(large := runs[runs["ofl_change"].abs() > LARGE_CHANGE]):
            facts = large[["ofl", "ofl_change", "source"]].to_numpy()
            how = "without" if self.weight == 0 else f"with {self.weight:g} times the weight on"
            named = listing((f"{a:.4g} ({b:+.0%}) {how} {source}" for a, b, source in facts), 3)
            finding = f"The OFL of {self.fit.point.derived['ofl']:.4g} becomes {named}."
            advice = "The advice rests on how these data are weighted against the rest."
            yield Check("influential_data", True, finding, advice, warning=True)

    def _findings(self) -> dict[str, Any]:
        return {"weight": self.weight, "runs": self.runs}


@public
def sensitivity(
    fit: Fit,
    sources: Sequence[str] | None = None,
    *,
    weight: float = 0.0,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Sensitivity:
    """Refit with the weight of one source of data at a time multiplied by `weight`.

    A source is a fleet's data of one kind, such as "NMFS/indices", or a fleet, or a series.
    The default is each fleet and kind but catch, without which nothing fixes a fleet's F.
    """
    if not 0 <= weight < np.inf:
        raise InputError(f"The weight must be 0 or more, not {weight}.")
    model = size_structured(fit.model, "a sensitivity to its data")
    rows = observations_of(fit.point.problem).rows
    labels = rows[["fleet", "series"]].assign(source=sources_of(rows))
    if sources is None:
        sources = labels.loc[rows["kind"] != "catch", "source"].unique().tolist()
    names = list(dict.fromkeys([sources] if isinstance(sources, str) else sources))
    if not names:
        raise InputError(f"{model.name}: there is no source of data to leave out.")
    problems = []
    for name in names:
        chosen = labels.eq(name).any(axis=1)
        if not (name and chosen.any()):
            cause = unknown("source of data", name, set(labels.to_numpy().ravel()))
            raise InputError(f"{model.name}: {cause}")
        problems.append(fit.point.problem.weighted(rows[chosen], weight).starting_at(fit.point.x))
    settings: dict[str, Any] = {"sources": names, "weight": weight}
    with running(fit, "sensitivity", device, scheduler, out, progress, **settings) as run:
        solutions = run.solve(problems, "Refitting without each source")
    return run.finish(Sensitivity(fit, weight, dict(zip(names, solutions, strict=True))))
