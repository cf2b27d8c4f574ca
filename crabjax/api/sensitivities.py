"""How much the advice depends on each source of data, and on the last survey."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.api.calls import public
from crabjax.api.fitting import Fit
from crabjax.api.retrospective import peeled
from crabjax.api.study import (
    QUANTITIES,
    Study,
    failures,
    outcome,
    predictions_of,
    running,
    series_of,
    size_structured,
)
from crabjax.errors import InputError
from crabjax.inference.batch import Progress
from crabjax.inference.checks import Check, listing
from crabjax.inference.solution import Solution
from crabjax.model.checks import unknown
from crabjax.population.predictions import Predictions
from crabjax.population.weighting import weighted
from crabjax.studies import sensitivity as variants
from crabjax.studies.retrospective import mohns_rho

LARGE_CHANGE = 0.25  # in the OFL: the usual buffer, which such a change would use up
_STAND_INS = {"low": 0.25, "high": 0.75}


def _changes(solution: Solution, base: Solution) -> dict[str, Any]:
    """A refit's outcome, and its relative change from the base."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = {name: solution.derived[name] / base.derived[name] for name in QUANTITIES}
    known = solution.converged and base.converged
    changes = {f"{name}_change": float(r - 1) if known else np.nan for name, r in ratios.items()}
    return {**outcome(solution), **changes}


@dataclass(frozen=True, eq=False)
class Sensitivity(Study[Fit]):
    TABLES = ("runs", "timeseries")

    weight: float
    solutions: dict[str, Solution] = field(repr=False)  # by source

    @property
    def runs(self) -> pd.DataFrame:
        pairs = self.solutions.items()
        return pd.DataFrame({"source": s, **_changes(one, self.fit.point)} for s, one in pairs)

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
    rows = Predictions(model, fit.setup.start).observations
    labels = rows[["fleet", "series"]].assign(source=variants.sources(rows))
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
        problems.append(weighted(fit.point.problem, rows[chosen], weight).starting_at(fit.point.x))
    settings: dict[str, Any] = {"sources": names, "weight": weight}
    with running(fit, "sensitivity", device, scheduler, out, progress, **settings) as run:
        solutions = run.solve(problems, "Refitting without each source")
    return run.finish(Sensitivity(fit, weight, dict(zip(names, solutions, strict=True))))


@dataclass(frozen=True, eq=False)
class MissingSurvey(Study[Fit]):
    TABLES = ("runs", "timeseries")

    survey: str
    survey_years: tuple[int, ...]  # by peel
    solutions: dict[tuple[int, str], Solution] = field(repr=False)  # by peel and survey

    @property
    def runs(self) -> pd.DataFrame:
        """`survey` is "kept", "missing", "low" or "high". Changes are from the same peel's kept."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return pd.DataFrame(
                {
                    "peel": peel,
                    "survey_year": self.survey_years[peel],
                    "survey": survey,
                    **_changes(one, self.solutions[peel, "kept"]),
                    "ofl_cv": float(one.derived_se["ofl"] / one.derived["ofl"]),
                }
                for (peel, survey), one in self.solutions.items()
            )

    @property
    def timeseries(self) -> pd.DataFrame:
        pairs = self.solutions.items()
        tables = [series_of(self.fit, one, peel=n, survey=survey) for (n, survey), one in pairs]
        return pd.concat(tables, ignore_index=True)

    @property
    def mohns_rho(self) -> dict[str, float]:
        """Of MMB, with each peel's last survey kept and missing."""
        peels = [(s, one) for (n, s), one in self.solutions.items() if n and one.converged]
        return {
            survey: mohns_rho(self.fit.point, [one for s, one in peels if s == survey], "mmb")
            for survey in ("kept", "missing")
        }

    def _checks(self) -> Iterator[Check]:
        refits = {key: one for key, one in self.solutions.items() if one is not self.fit.point}
        return failures((f"Peel {n}, survey {survey}" for n, survey in refits), refits.values())

    def _findings(self) -> dict[str, Any]:
        changes = self.runs.query("survey == 'missing'")["ofl_change"]
        return {
            "survey": self.survey,
            "runs": self.runs,
            "mean_ofl_change": changes.mean(),
            "root_mean_square_ofl_change": (changes**2).mean() ** 0.5,
            "mohns_rho": self.mohns_rho,
        }


@public
def missing_survey(
    fit: Fit,
    peels: int = 3,
    *,
    survey: str | None = None,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> MissingSurvey:
    """Refit the model and each peel without its last survey, and the model with stand-ins.

    `survey` is the fleet that is missed. The default is the one with an index in the most years.
    """
    problems = [fit.point.problem, *(peeled(fit, peels) if peels else [])]
    predictions = predictions_of(fit)
    name, rows = variants.one_survey(predictions.observations, survey)
    surveys = [variants.last_survey(problem, rows) for problem in problems]
    settings: dict[str, Any] = {"peels": peels, "survey": name}
    with running(fit, "missing-survey", device, scheduler, out, progress, **settings) as run:
        # Parameters that only the survey informs must not keep the values that it gave them.
        blind = [weighted(p, rows, 0.0) for p, rows in zip(problems, surveys, strict=True)]
        phased = fit.setup.start is None
        found = run.solve([*problems[1:], *blind], "Refitting", phased=phased, standard_errors=True)
        solutions = {}
        for n, pair in enumerate(zip([fit.point, *found[:peels]], found[peels:], strict=True)):
            solutions[n, "kept"], solutions[n, "missing"] = pair
        if (missing := solutions[0, "missing"]).converged:
            totals, start = predictions.totals(missing.x), problems[0].starting_at(missing.x)
            imputed = [
                variants.with_imputed_survey(start, surveys[0], totals, quantile)
                for quantile in _STAND_INS.values()
            ]
            found = run.solve(imputed, "Fitting stand-ins", standard_errors=True)
            solutions |= {(0, name): one for name, one in zip(_STAND_INS, found, strict=True)}
    years = tuple(int(rows["year"].iloc[0]) for rows in surveys)
    by_peel = dict(sorted(solutions.items(), key=lambda item: item[0][0]))
    return run.finish(MissingSurvey(fit, name, years, by_peel))
