"""Run an assessment's studies, and keep each one's tables, summary and findings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import pandas as pd

from crabjax.assessment.evidence import (
    Evidence,
    posterior_of,
    record_fit,
    record_posterior,
    smoother_of,
)
from crabjax.assessment.plan import Plan
from crabjax.errors import InputError, unknown
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Progress
from crabjax.model.tiers.stocks import Tier4Model
from crabjax.results.comparison import compare
from crabjax.results.fit import Fit
from crabjax.results.study import Study
from crabjax.studies.hindcast import hindcast
from crabjax.studies.jitter import Jitter, jitter
from crabjax.studies.missing_survey import missing_survey
from crabjax.studies.profile import profile
from crabjax.studies.residuals import large_residuals, pattern_checks, residuals, statistics
from crabjax.studies.retrospective import retro
from crabjax.studies.reweighting import METHODS, reweight
from crabjax.studies.sensitivity import sensitivity

_MISSING_SURVEY_PEELS = 3


@dataclass
class Studies:
    fit: Fit
    plan: Plan
    evidence: Evidence
    options: dict[str, Any]
    scheduler: str | None

    @property
    def batch(self) -> dict[str, Any]:
        """The options of a study whose refits can run side by side."""
        return {**self.options, "scheduler": self.scheduler}

    def attempt(self, name: str, work: Callable[[], None]) -> None:
        """A study that this model cannot have is named, and does not stop the others."""
        if name not in self.plan.skip:
            try:
                work()
            except InputError as error:
                finding = f"The {name} study was not run. {error}"
                self.evidence.note(name, [Check("not_run", True, finding, warning=True)])

    def keep(self, name: str, study: Study) -> None:
        self.evidence.note(name.replace("_", " "), study.checks)
        self.evidence.tables |= {f"{name}_{table}": getattr(study, table) for table in study.TABLES}

    def add_rows(self, study: Study, name: str, **labels: str) -> None:
        """For a study that runs more than once."""
        self.evidence.note(" ".join([name, *labels.values()]), study.checks)
        for table in study.TABLES:
            key, rows = f"{name}_{table}", getattr(study, table).assign(**labels)
            self.evidence.tables[key] = pd.concat([self.evidence.tables.get(key), rows])

    def examine(self) -> None:
        """What this kind of model shows of any fit, even one that failed."""
        raise NotImplementedError

    def usual_profiles(self) -> list[str]:
        return ["ofl"]

    def refit_data(self) -> None:
        """The studies that weight the data in other ways."""

    def rests_on_draws(self) -> bool:
        return True

    def retro(self) -> None:
        count = self._possible_peels(self.plan.peels)
        found = retro(self.fit, count, **self.batch)
        self.keep("retro", found)
        self.evidence.summaries["mohns_rho"] = found.mohns_rho
        if count < self.plan.peels:
            finding = f"The model is long enough for only {count} peels."
            self.evidence.note("retro", [Check("retro", True, finding, warning=True)])

    def hindcast(self) -> None:
        found = hindcast(self.fit, **self.batch)
        self.keep("hindcast", found)
        self.evidence.summaries["mase"] = found.skill.set_index("series")["mase"].to_dict()

    def profile(self, over: str) -> None:
        found = profile(self.fit, over, **self.batch)
        self.add_rows(found, "profile", over=over)
        self.evidence.summaries.setdefault("profile_intervals", {})[over] = found.interval

    def missing_survey(self) -> None:
        count = self._possible_peels(min(self.plan.peels, _MISSING_SURVEY_PEELS))
        self.keep("missing_survey", missing_survey(self.fit, count, **self.batch))

    def _possible_peels(self, most: int) -> int:
        for count in range(min(most, len(self.fit.point.problem.years)), 1, -1):
            try:
                self.fit.point.problem.peeled(count)
            except InputError:
                continue
            return count
        return min(most, 1)


class StockStudies(Studies):
    def examine(self) -> None:
        self.evidence.tables["bounds"] = self.fit.bounds
        self.evidence.tables |= (
            {"correlations": self.fit.correlations} if self.fit.converged else {}
        )
        self.attempt("residuals", self.residuals)

    def refit_data(self) -> None:
        for method in METHODS:
            self.attempt("reweight", partial(self.reweight, method))
        self.attempt("sensitivity", self.sensitivity)

    def residuals(self) -> None:
        found = residuals(self.fit, seed=self.plan.seed, out=self.options["out"])
        self.evidence.note("residuals", found.checks)
        tables = {f"fit_{name}": getattr(found, name) for name in found.TABLES}
        self.evidence.tables |= {name: table for name, table in tables.items() if len(table)}

    def reweight(self, method: str) -> None:
        found = reweight(self.fit, method, **self.options)
        self.add_rows(found, "reweight", method=method)
        ofl = found.refit.point.derived["ofl"] if found.trusted else None
        self.evidence.summaries.setdefault("reweighted_ofl", {})[method] = ofl

    def sensitivity(self) -> None:
        self.keep("sensitivity", sensitivity(self.fit, **self.batch))


class SurveyStudies(Studies):
    def examine(self) -> None:
        self.attempt("residuals", self.residuals)
        found = smoother_of(self.fit).other_optima
        self.evidence.note(
            "fit", (Check("better_optimum", True, text, warning=True) for text in found)
        )

    def usual_profiles(self) -> list[str]:
        """The OFL depends on random effects, so it has none."""
        return (
            self.fit.estimates.query("parameter == 'process_error' and se > 0").index[:4].tolist()
        )

    def rests_on_draws(self) -> bool:
        f_ofl = float(self.fit.point.derived["f_ofl"])
        return cast(Tier4Model, self.fit.model).average_at(f_ofl) is None

    def residuals(self) -> None:
        """Each stratum's first has nothing to be predicted from, and is left out."""
        rows = smoother_of(self.fit).residuals
        if rows is not None:
            rows = rows[rows.duplicated("strata") | (rows["index"] == "cpue")]
            rows = rows.assign(
                kind="indices",
                series=rows["index"] + "[" + rows["strata"] + "]",
                standardised=rows["residual"],
                residual=rows["log_obs"] - rows["log_pred"],
            )
            self.evidence.tables["fit_statistics"] = table = statistics(rows)
            found = (*large_residuals(rows), *pattern_checks(table))
            self.evidence.note("residuals", found)


def gather(
    kind: type[Studies],
    fit: Fit,
    plan: Plan,
    scheduler: str | None,
    out: str | Path | None,
    progress: Progress,
) -> Evidence:
    """Go on from a jitter if it beats the fit. A fit that failed gets only its residuals."""
    for over in plan.profiles:
        _require_profile(fit, over)
    options: dict[str, Any] = {"out": out, "progress": progress}
    evidence = Evidence()
    studies, jittered = kind(fit, plan, evidence, options, scheduler), []
    studies.attempt(
        "jitter",
        lambda: jittered.append(jitter(fit, plan.jitters, seed=plan.seed, **studies.batch)),
    )
    studies.fit = fit = jittered[0].best if jittered else fit
    record_fit(evidence, fit)
    if jittered:
        _record_jitter(studies, jittered[0])

    studies.examine()
    if fit.converged:
        record_posterior(evidence, posterior_of(fit, plan, out, progress), studies.rests_on_draws())
        studies.attempt("retro", studies.retro)
        studies.attempt("hindcast", studies.hindcast)
        for over in plan.profiles or studies.usual_profiles():
            studies.attempt("profile", partial(studies.profile, over))
        studies.refit_data()
        studies.attempt("missing-survey", studies.missing_survey)
    if plan.compare:
        others = compare({**{str(path): path for path in plan.compare}, "this assessment": fit})
        evidence.note("comparison", (Check(**check) for check in others.summary()["checks"]))
        evidence.tables |= {f"compare_{name}": table for name, table in others._tables().items()}
    evidence.summaries["skipped"] = plan.skip
    return evidence


def _record_jitter(studies: Studies, found: Jitter) -> None:
    advice = "Everything here is from the better fit, whose estimates are in jitter/best."
    checks = [replace(c, advice=advice) if c.name == "better_optimum" else c for c in found.checks]
    studies.evidence.note("jitter", checks)
    studies.keep("jitter", found)
    studies.evidence.summaries["jitter"] = {
        "runs": len(found.runs),
        "converged": found.runs["converged"].sum(),
        "optima": len(found.optima),
        "beats_fit": found.beats_fit,
    }


def _require_profile(fit: Fit, over: str) -> None:
    estimates, series = fit.estimates, fit.timeseries
    known = [*estimates.index, *filter(None, estimates["original"]), *fit.reference_points.index]
    known += [f"{name}[{year}]" for name, year in series[["quantity", "year"]].to_numpy()]
    if over not in known:
        raise InputError(f"{fit.model.name}: {unknown('parameter or quantity', over, known)}")
