"""Run what an assessment plans, and keep each study's tables, summary and findings.

Only the fit and the posterior can make an assessment untrusted, since the advice rests on
them. Whatever goes wrong in another study is a caution.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from crabjax.api import retrospective
from crabjax.api.fitting import Fit
from crabjax.api.sampling import Posterior
from crabjax.errors import InputError
from crabjax.inference.batch import Progress
from crabjax.inference.checks import Check
from crabjax.inference.draws import draw, require_schedule
from crabjax.inference.nuts import Schedule
from crabjax.management.abc import require_policy
from crabjax.model.tiers import Tier4Model
from crabjax.store.folder import ResultFolder

DRAWS = 500
STUDIES = ("jitter", "retro")


@dataclass(frozen=True)
class Plan:
    jitters: int
    peels: int
    chains: int
    draws: int | None
    warmup: int
    target_accept: float
    skip: Collection[str]
    p_star: float
    buffer: float | None
    compare: Sequence[str | Path]
    seed: int

    @classmethod
    def checked(cls, *values: Any) -> "Plan":
        """A slip in the options should not wait for the fit."""
        plan = cls(*values)
        skip = {plan.skip} if isinstance(plan.skip, str) else set(plan.skip)
        if unknown := sorted(skip - set(STUDIES)):
            raise InputError(f"There is no study {unknown[0]!r}. Choose from {', '.join(STUDIES)}.")
        if min(plan.jitters, plan.peels) < 0:
            raise InputError("The numbers of jitters and peels cannot be negative.")
        draws = DRAWS if plan.draws is None else plan.draws
        require_schedule(plan.chains, Schedule(plan.warmup, draws, plan.target_accept, plan.seed))
        require_policy(plan.p_star, plan.buffer, None)
        skip |= {name for name, n in (("jitter", plan.jitters), ("retro", plan.peels)) if not n}
        return replace(plan, skip=sorted(skip), compare=[str(path) for path in plan.compare])

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "seed"}


@dataclass
class Evidence:
    fit: Fit | None = None
    posterior: Posterior | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    summaries: dict[str, Any] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)

    def note(self, checks: Iterable[Check], decisive: bool = False) -> None:
        """Studies repeat the fit's findings, which are kept once."""
        said = {check.finding for check in self.checks}
        for check in checks:
            if check.finding not in said:
                caution = not (decisive or check.passed)
                self.checks.append(replace(check, passed=True, warning=True) if caution else check)


def gather(fit: Fit, plan: Plan, out: str | Path | None, progress: Progress) -> Evidence:
    evidence, shared = Evidence(fit), {"out": out, "progress": progress}
    evidence.note(fit.checks, decisive=True)
    _record_fit(evidence, fit)
    if not fit.converged:
        return evidence
    _record_posterior(evidence, _posterior(fit, plan, out, progress))
    if "retro" not in plan.skip:
        _retro(evidence, fit, plan, shared)
    return evidence


def _record_fit(evidence: Evidence, fit: Fit) -> None:
    summary = fit.summary()
    for name in ("objective", "n_parameters", "converged", "max_gradient", "years", "mmb"):
        evidence.summaries[name] = summary[name]
    series = fit.timeseries
    estimate, margin = series["estimate"], NormalDist().inv_cdf(0.95) * series["se"]
    # Lognormal limits stay positive, but Tier 4 recruitment is a difference and need not.
    positive = estimate.gt(0).groupby(series["quantity"]).transform("all")
    factor = np.exp((margin / estimate).where(positive).clip(upper=50))
    evidence.tables |= {
        "components": pd.DataFrame(fit.components.items(), columns=["component", "value"]),
        "estimates": fit.estimates.reset_index(),
        "reference_points": fit.reference_points.reset_index(),
        "timeseries": series.assign(
            q05=(estimate / factor).where(positive, estimate - margin),
            q95=(estimate * factor).where(positive, estimate + margin),
        ),
    }


def _posterior(fit: Fit, plan: Plan, out: str | Path | None, progress: Progress) -> Posterior:
    """Unless the user chose the number of draws, chains that fail are run again, for longer."""
    schedule = Schedule(plan.warmup, plan.draws or DRAWS, plan.target_accept, plan.seed)
    checkpoints = ResultFolder(Path(out)).checkpoints if out is not None else None

    def run() -> Posterior:
        drawn = draw(fit.point, plan.chains, schedule, checkpoints=checkpoints, progress=progress)
        return Posterior(fit, drawn, plan.p_star, plan.buffer)

    posterior = run()
    if plan.draws is None and not posterior.trusted:
        if any(check.name == "divergences" and not check.passed for check in posterior.checks):
            schedule = schedule._replace(target_accept=max(plan.target_accept, 0.97))
        schedule = schedule._replace(warmup=2 * plan.warmup, draws=2 * DRAWS)
        posterior = run()
    policy: dict[str, Any] = {"p_star": plan.p_star, "buffer": plan.buffer, "sigma_b": None}
    if folder := fit.setup.claim(out, "sample", chains=plan.chains, **schedule._asdict(), **policy):
        posterior._write(folder)
    return posterior


def _record_posterior(evidence: Evidence, posterior: Posterior) -> None:
    model, f_ofl = posterior.fit.model, float(posterior.fit.point.derived["f_ofl"])
    by_average = isinstance(model, Tier4Model) and model.average_at(f_ofl) is not None
    evidence.posterior = posterior
    evidence.note(posterior.checks, decisive=not by_average)
    summary = posterior.summary()
    shown = ("ofl", "max_abc_error", "chains", "draws", "divergences", "min_ess_bulk", "max_r_hat")
    evidence.summaries["posterior"] = {name: summary[name] for name in shown}
    fitted = evidence.tables["timeseries"].drop(columns=["q05", "q95"])
    evidence.tables["timeseries"] = fitted.merge(posterior.timeseries, how="left")
    evidence.tables["posterior_reference_points"] = posterior.reference_points.reset_index()


def _retro(evidence: Evidence, fit: Fit, plan: Plan, shared: dict[str, Any]) -> None:
    result = retrospective.retro(fit, plan.peels, **shared)
    evidence.note(result.checks)
    evidence.summaries["mohns_rho"] = result.mohns_rho
    evidence.tables |= {"retro_peels": result.peels, "retro_timeseries": result.timeseries}
