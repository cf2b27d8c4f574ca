"""Run an assessment's studies, and keep each one's tables, summary and findings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import pandas as pd

from crabjax import runtime
from crabjax.assessment.evidence import (
    Evidence,
    record_fit,
    record_posterior,
    smoother_of,
)
from crabjax.assessment.plan import STUDIES, Plan
from crabjax.comparing.comparison import compare
from crabjax.errors import InputError, unknown
from crabjax.futures.rebuilding import catch_options
from crabjax.futures.start import Origin
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Progress, Runner
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model
from crabjax.population.description import describe
from crabjax.results.fit import Fit
from crabjax.results.optima import STARTS
from crabjax.results.posterior import posterior_of
from crabjax.results.study import Study
from crabjax.studies.hindcast import Hindcast, hindcast
from crabjax.studies.jitter import Jitter, jitter
from crabjax.studies.missing_survey import missing_survey
from crabjax.studies.per_recruit import PerRecruit, per_recruit
from crabjax.studies.profile import Profile, profile
from crabjax.studies.residuals import (
    Residuals,
    large_residuals,
    pattern_checks,
    residuals,
    statistics,
)
from crabjax.studies.retrospective import Retrospective, retro
from crabjax.studies.reweighting import METHODS, Reweighting, reweight
from crabjax.studies.sensitivity import sensitivity

THIS_ONE = "this assessment"  # its label, beside others
_MISSING_SURVEY_PEELS = 3
_OTHER_REFITS = 38  # about as many as run at once, besides the peels


class Job(NamedTuple):
    """Jobs run side by side. Their results are recorded afterwards, so that the order is fixed."""

    name: str
    run: Callable[[], Any]
    record: Callable[[Any], None]
    own_lanes: bool = False  # on a GPU it would be slowed by the lanes of the others' many refits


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

    def attempt(self, jobs: Sequence[Job]) -> None:
        """A study that this model cannot have is named, and does not stop the others."""

        def outcome(job: Job) -> Any:
            try:
                return job.run()
            except InputError as error:
                if job.name not in STUDIES:
                    raise
                return error

        jobs = [job for job in jobs if job.name not in self.plan.skip]
        apart = [job for job in jobs if job.own_lanes and runtime.vectorising()]
        found, together = {job: outcome(job) for job in apart}, [j for j in jobs if j not in apart]
        work, refits = [partial(outcome, job) for job in together], self.plan.peels + _OTHER_REFITS
        found |= zip(together, Runner().map(work, tasks_within=refits), strict=True)
        for job in jobs:
            if isinstance(found[job], InputError):
                finding = f"The {job.name} study was not run. {found[job]}"
                self.evidence.note(job.name, [Check("not_run", True, finding, warning=True)])
            else:
                job.record(found[job])

    def keep(self, name: str, study: Study) -> None:
        self.evidence.note(name.replace("_", " "), study.checks)
        self.evidence.tables |= {f"{name}_{table}": getattr(study, table) for table in study.TABLES}

    def add_rows(self, study: Study, name: str, **labels: str) -> None:
        """For a study that runs more than once."""
        self.evidence.note(" ".join([name, *labels.values()]), study.checks)
        for table in study.TABLES:
            key, rows = f"{name}_{table}", getattr(study, table).assign(**labels)
            self.evidence.tables[key] = pd.concat([self.evidence.tables.get(key), rows])

    def examine(self) -> list[Job]:
        """What this kind of model shows of any fit, even one that failed."""
        raise NotImplementedError

    def usual_profiles(self) -> list[str]:
        return ["ofl"]

    def data_refits(self) -> list[Job]:
        """The studies that weight the data in other ways."""
        return []

    def rests_on_draws(self) -> bool:
        return True

    def after_the_draws(self) -> list[Job]:
        return []

    def of_a_good_fit(self) -> list[Job]:
        fit, plan, batch = self.fit, self.plan, self.batch
        peels = self._possible_peels(plan.peels)
        blind = self._possible_peels(min(plan.peels, _MISSING_SURVEY_PEELS))
        policy = (plan.p_star, plan.buffer, None)
        return [
            Job(
                "sample",
                partial(posterior_of, fit, *plan.schedule, policy, search=False, **self.options),
                partial(record_posterior, self.evidence, decisive=self.rests_on_draws()),
                own_lanes=True,
            ),
            Job("retro", partial(retro, fit, peels, **batch), self._retro),
            Job("hindcast", partial(hindcast, fit, **batch), self._hindcast),
            *(
                Job("profile", partial(profile, fit, over, **batch), partial(self._profile, over))
                for over in dict.fromkeys(plan.profiles or self.usual_profiles())
            ),
            *self.data_refits(),
            Job(
                "missing-survey",
                partial(missing_survey, fit, blind, **batch),
                partial(self.keep, "missing_survey"),
            ),
        ]

    def _retro(self, found: Retrospective) -> None:
        self.keep("retro", found)
        self.evidence.summaries["mohns_rho"] = found.mohns_rho
        if (count := len(found.solutions)) < self.plan.peels:
            finding = f"The model is long enough for only {count} peels."
            self.evidence.note("retro", [Check("retro", True, finding, warning=True)])

    def _hindcast(self, found: Hindcast) -> None:
        self.keep("hindcast", found)
        self.evidence.summaries["mase"] = found.skill.set_index("series")["mase"].to_dict()

    def _profile(self, over: str, found: Profile) -> None:
        self.add_rows(found, "profile", over=over)
        self.evidence.summaries.setdefault("profile_intervals", {})[over] = found.interval

    def _possible_peels(self, most: int) -> int:
        for count in range(min(most, len(self.fit.point.problem.years)), 1, -1):
            try:
                self.fit.point.problem.peeled(count)
            except InputError:
                continue
            return count
        return min(most, 1)


class StockStudies(Studies):
    def examine(self) -> list[Job]:
        self.evidence.tables["bounds"] = self.fit.bounds
        self.evidence.tables |= (
            {"correlations": self.fit.correlations} if self.fit.converged else {}
        )
        run = partial(residuals, self.fit, seed=self.plan.seed, out=self.options["out"])
        biology = partial(describe, cast(Model, self.fit.model), self.fit.parameters)
        return [
            Job("residuals", run, self._residuals),
            Job("description", biology, self.evidence.description.update),
        ]

    def data_refits(self) -> list[Job]:
        fit, keep = self.fit, partial(self.keep, "sensitivity")
        runs = (partial(reweight, fit, method, **self.options) for method in METHODS)
        return [
            *(Job("reweight", run, self._reweight) for run in runs),
            Job("sensitivity", partial(sensitivity, fit, **self.batch), keep),
        ]

    def of_a_good_fit(self) -> list[Job]:
        def next_year() -> dict[str, pd.DataFrame]:
            central = Origin(self.fit, "a table of catches").central
            return {"catch_options": catch_options(central, (), ())}

        own = Job("catch-options", next_year, self.evidence.tables.update)
        return [*super().of_a_good_fit(), own]

    def after_the_draws(self) -> list[Job]:
        """Only other currencies need the draws, since the model's own has them already."""
        sizes = self.plan.currencies
        if not sizes and cast(Model, self.fit.model).reference_points.tier != 3:
            return []
        start = (self.evidence.posterior if sizes else None) or self.fit
        run = partial(per_recruit, start, sizes, progress=self.options["progress"])
        return [Job("per-recruit", run, self._per_recruit)]

    def _per_recruit(self, found: PerRecruit) -> None:
        self.keep("per_recruit", found)
        summary = found.summary()
        self.evidence.summaries["per_recruit"] = {key: summary[key] for key in found._findings()}

    def _residuals(self, found: Residuals) -> None:
        self.evidence.note("residuals", found.checks)
        tables = {f"fit_{name}": getattr(found, name) for name in found.TABLES}
        self.evidence.tables |= {name: table for name, table in tables.items() if len(table)}

    def _reweight(self, found: Reweighting) -> None:
        self.add_rows(found, "reweight", method=found.method)
        ofl = found.refit.point.derived["ofl"] if found.trusted else None
        self.evidence.summaries.setdefault("reweighted_ofl", {})[found.method] = ofl


class SurveyStudies(Studies):
    def examine(self) -> list[Job]:
        smoother = smoother_of(self.fit)
        return [
            Job("residuals", lambda: smoother.residuals, self._residuals),
            Job("fit", lambda: smoother.other_optima, self._other_optima),
        ]

    def _other_optima(self, found: Sequence[str]) -> None:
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

    def _residuals(self, rows: pd.DataFrame | None) -> None:
        """Each stratum's first has nothing to be predicted from, and is left out."""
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
    """Go on from the best optimum of a search. A fit that failed gets only its residuals."""
    for over in plan.profiles:
        _require_profile(fit, over)
    options: dict[str, Any] = {"out": out, "progress": progress}
    evidence = Evidence()
    studies, jittered = kind(fit, plan, evidence, options, scheduler), list[Jitter]()
    starts = max(min(plan.jitters, STARTS), plan.jitters // 2)  # hops cost as much again
    starts = plan.jitters if fit.point.problem.integration else starts  # where none can be made
    scatter = partial(jitter, fit, starts, search=True, seed=plan.seed, **studies.batch)
    studies.attempt([Job("jitter", scatter, jittered.append, own_lanes=True)])
    studies.fit = fit = jittered[0].best if jittered else fit
    record_fit(evidence, fit)
    if jittered:
        _record_jitter(studies, jittered[0])
    studies.attempt([*studies.examine(), *(studies.of_a_good_fit() if fit.converged else ())])
    studies.attempt(studies.after_the_draws() if fit.converged else ())
    if "sample" in plan.skip and studies.rests_on_draws():
        finding = (
            "The posterior was left out, so there is no distribution of the OFL and no maximum "
            "ABC, and intervals are by the delta method."
        )
        advice = "Run the assessment with its posterior before giving an ABC."
        evidence.note("posterior", [Check("no_posterior", True, finding, advice, warning=True)])
    if plan.compare:
        others = compare({**{str(path): path for path in plan.compare}, THIS_ONE: fit})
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
        **found.account.effort,
    }


def _require_profile(fit: Fit, over: str) -> None:
    estimates, series = fit.estimates, fit.timeseries
    known = [*estimates.index, *filter(None, estimates["original"]), *fit.reference_points.index]
    known += [f"{name}[{year}]" for name, year in series[["quantity", "year"]].to_numpy()]
    if over not in known:
        raise InputError(f"{fit.model.name}: {unknown('parameter or quantity', over, known)}")
