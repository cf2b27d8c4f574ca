"""The fit and the posterior that an assessment's advice rests on, and a record of the rest."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.inference.checks import Check
from crabjax.inference.laplace.small_fit import LaplaceFit
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model
from crabjax.results.fit import Fit
from crabjax.results.loading import AnyModel
from crabjax.results.posterior import Posterior
from crabjax.results.verification import Verification, verified
from crabjax.results.versions import as_read, same_arithmetic
from crabjax.smoother.result import SmootherFit

_OF_EVERY_REFIT = ("bounds", "uninformed", "at_zero")


@dataclass
class Evidence:
    """`checks` are those worth the first screen; `findings` has them all, each with its source."""

    fit: Fit | None = None
    posterior: Posterior | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    description: dict[str, pd.DataFrame] = field(default_factory=dict)  # of the fitted biology
    summaries: dict[str, Any] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    findings: list[tuple[str, Check]] = field(default_factory=list)

    def note(self, source: str, checks: Iterable[Check], decisive: bool = False) -> None:
        """A failure that the advice does not rest on is only a caution."""
        said = {check.finding for _, check in self.findings}
        new = [check for check in checks if check.finding not in said]
        self.findings += [(source, check) for check in new]
        if decisive:
            self.checks += new
            return
        self.checks += [c for c in new if c.passed and c.warning and c.name not in _OF_EVERY_REFIT]
        if failed := [check for check in new if not check.passed]:
            more = f" ({len(failed) - 1} more under Checks.)" if len(failed) > 1 else ""
            finding = f"{source.capitalize()}: {failed[0].finding}{more}"
            advice = "The OFL and ABC do not rest on it."
            self.checks.append(
                replace(failed[0], passed=True, warning=True, finding=finding, advice=advice)
            )

    def table_of_findings(self) -> pd.DataFrame:
        rows = [
            (source, "failed" if not c.passed else "caution" if c.warning else "passed", c.finding)
            for source, c in self.findings
        ]
        return pd.DataFrame(rows, columns=["source", "result", "finding"])


def smoother_of(fit: Fit) -> SmootherFit:
    assert isinstance(fit.model, Tier4Model) and isinstance(fit.point.marginal, LaplaceFit)
    return SmootherFit(fit.model.survey, fit.point.marginal)


def record_fit(evidence: Evidence, fit: Fit) -> None:
    evidence.fit = fit
    evidence.note("fit", fit.checks, decisive=True)
    kept = "objective n_parameters converged max_gradient components years mmb mfb recruitment"
    wanted = (*kept.split(), "mean_recruitment", "standard_errors", "process_sd", "marginal_aic")
    evidence.summaries |= {name: value for name, value in fit.summary().items() if name in wanted}
    series = fit.timeseries
    estimate, margin = series["estimate"], NormalDist().inv_cdf(0.95) * series["se"]
    # Lognormal limits stay positive, but Tier 4 recruitment is a difference and need not.
    positive = estimate.gt(0).groupby(series["quantity"]).transform("all")
    factor = np.exp((margin / estimate).where(positive).clip(upper=50))
    evidence.tables |= fit._tables()
    evidence.tables["timeseries"] = series.assign(
        q05=(estimate / factor).where(positive, estimate - margin),
        q95=(estimate * factor).where(positive, estimate + margin),
    )


def record_posterior(evidence: Evidence, posterior: Posterior, decisive: bool) -> None:
    evidence.posterior = posterior
    evidence.note("posterior", posterior.checks, decisive)
    summary = posterior.summary()
    shown: tuple[str, ...] = (
        "ofl",
        "max_abc_error",
        "chains",
        "draws",
        "divergences",
        "min_ess_bulk",
        "max_r_hat",
    )
    shown += ("optima", "ridges")
    evidence.summaries["posterior"] = {name: summary[name] for name in shown}
    fitted = evidence.tables["timeseries"].drop(columns=["q05", "q95"])
    ofl = pd.DataFrame(posterior.draws.derived["ofl"]).rename_axis(index="chain", columns="draw")
    chains = ofl.stack().reset_index(name="ofl")  # type: ignore[call-overload]
    evidence.tables |= {
        "timeseries": fitted.merge(posterior.timeseries, how="left"),
        "posterior_reference_points": posterior.reference_points.reset_index(),
        "posterior_against_fit": posterior.against_fit,
        "posterior_chains": chains.assign(optimum=posterior.nearest.ravel()),
        "posterior_optima": posterior.optima,
    }
    if len(posterior.against_prior):
        evidence.tables["posterior_against_prior"] = posterior.against_prior


@dataclass(frozen=True)
class Author:
    verification: Verification | None = None
    unedited: bool = False  # whether the model being assessed is just what the files say
    problem: str = ""  # why results that are there could not be read

    @classmethod
    def of(cls, model: AnyModel) -> "Author":
        if not isinstance(model, Model) or model.origin is None:
            return cls()
        original = as_read(model, model.origin.version)
        if original is None:
            return cls()
        try:
            return cls(
                verified(original.but(origin=model.origin)), same_arithmetic(original, model)
            )
        except InputError as error:
            return cls(problem=str(error))

    @property
    def start(self) -> Mapping[str, float] | None:
        """Their estimates, where these are known to be an optimum of this very model."""
        found = self.verification
        if found is None or not (self.unedited and found.agrees) or found.overridden:
            return None
        return found.estimates

    def record(self, evidence: Evidence, started: bool) -> None:
        """Old results beside edited inputs are common, so a disagreement is only a caution."""
        found, source = self.verification, "author's results"
        if self.problem:
            finding = f"The author's results could not be compared. {self.problem}"
            evidence.note(source, [Check("agreement", True, finding, warning=True)])
        if found is None:
            return
        checks = (replace(c, passed=True, warning=c.warning or not c.passed) for c in found.checks)
        evidence.note(source, checks)
        facts = {"same_model": self.unedited, "started_there": started}
        evidence.summaries["verification"] = found.summary() | facts
        evidence.tables["verification"] = found.table.reset_index()
