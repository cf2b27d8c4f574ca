"""Management strategy evaluation: harvest rules, tried in a closed loop."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.saved import inputs_of
from crabjax.futures import performance, start
from crabjax.futures.annual_refit import Estimator
from crabjax.futures.closed_loop import COLUMNS, Loop
from crabjax.futures.managed_stock import Management
from crabjax.futures.recruits import LAG, log_sd
from crabjax.futures.replicates import run_replicates
from crabjax.inference.checks import Check, concerns, listing
from crabjax.inference.execution.batch import Progress
from crabjax.management.harvest_rules import ADOPTED, LARGE_SIZE, Rule, Rules, named_rules
from crabjax.model.editing.monitoring import future_seasons
from crabjax.model.ranges import as_ranges
from crabjax.model.stock import Model
from crabjax.model.units import tonnes_in
from crabjax.results.calls import public
from crabjax.results.fit import Evaluation
from crabjax.results.posterior import Posterior
from crabjax.results.study import running
from crabjax.store.checkpoints import Checkpoints
from crabjax.store.files import digest
from crabjax.store.folder import ResultFolder

ESTIMATORS = ("perfect", "refit")
MOST_WORKERS = 256
_MOST_FAILED = 0.05  # of a rule's refits, for a result to be trusted
_LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_SHOWN = ("tac", "ofl", "mmb", "mfb", "elm", "total_catch", "male_discards", "female_discards")


@dataclass(frozen=True, eq=False, repr=False)
class Strategies(start.Futures):
    POLICY, COLUMNS = "rule", COLUMNS
    TABLES = ("metrics", "timeseries", "failures", "monitoring")

    rules: Mapping[str, Rule]
    loop: Loop
    burn_in: int

    @property
    def operating(self) -> start.Origin:
        return self.origin

    @property
    def trajectories(self) -> pd.DataFrame:
        """A row for each rule, replicate and year: the truth, and what managers believed."""
        return super().trajectories.astype({"converged": bool, "gradient_evaluations": int})

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A row for each rule and metric, with its Monte Carlo standard error."""
        tonnes = tonnes_in(self.origin.model.units.biomass)
        rows = [
            (rule, name, *found)
            for rule, own in self._by_policy(self.burn_in)
            for name, found in performance.metrics(own, tonnes, self.msst_share).items()
        ]
        return pd.DataFrame(rows, columns=["rule", "metric", "value", "se"])

    @cached_property
    def timeseries(self) -> pd.DataFrame:
        """Quantiles over replicates, and the first two replicates, by rule, quantity and year."""
        tables = []
        for rule, own in self._by_policy():
            shown = {name: own[name] for name in (*_SHOWN, "recruitment")}
            for limit in ("ofl", "abc"):
                shown[f"tac_over_{limit}"] = own["tac"] / np.where(
                    own[limit] > 0, own[limit], np.inf
                )
            if len(self.origin.model.sexes) == 1:
                del shown["mfb"], shown["female_discards"]
            for name, values in shown.items():
                paths = {f"replicate_{i}": path for i, path in enumerate(values[:2], 1)}
                labels = {"rule": rule, "quantity": name, "year": self.years}
                tables.append(pd.DataFrame(labels | start.bands(values, _LEVELS) | paths))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def failures(self) -> pd.DataFrame:
        """Each year whose refit failed. Those years count in every metric."""
        place = np.nonzero(self.values[..., COLUMNS.index("converged")] == 0)
        labels = zip(self._axes().items(), place, strict=True)
        table = pd.DataFrame({name: np.array(axis)[rows] for (name, axis), rows in labels})
        return table.assign(max_gradient=self.values[*place, COLUMNS.index("max_gradient")])

    @property
    def monitoring(self) -> pd.DataFrame:
        """The data that are simulated each year; none with perfect information."""
        rows = self.loop.estimator.monitoring() if self.loop.estimator else pd.DataFrame()
        rows = rows.rename(columns={"kind": "table"}).reset_index(drop=True)
        return rows.reindex(columns=["table", "series", "fleet", "cv", "sample_size"])

    @property
    def checks(self) -> tuple[Check, ...]:
        if self.origin.fit is self.fit:
            return (*self.origin.checks(), *self._checks())
        return (*concerns(self.origin.checks(), "Operating model: "), *super().checks)

    def _refits(self) -> int:
        """For each rule. The first year's assessment is the real one."""
        return self.values.shape[1] * (self.loop.years - 1) if self.loop.estimator else 0

    def _checks(self) -> Iterator[Check]:
        yield from start.rule_cautions(self.origin.model, self.rules)
        yield from start.curve_at_limit(self.loop.recruitment.curve(self.origin.central))
        if self.origin.fit is self.fit and not self.loop.implementation_cv:
            finding = "Managers here know the true model and catch exactly what they mean to."
            advice = "That understates risk. Add implementation error, or another operating model."
            yield Check("understated_risk", True, finding, advice, warning=True)
        yield from self._finite()
        if len(counts := self.failures["rule"].value_counts(sort=False)):
            each = listing(f"{n} of {self._refits()} under {rule}" for rule, n in counts.items())
            few = bool(counts.max() <= _MOST_FAILED * self._refits())
            advice = "In those years the last TAC and OFL stood. The table of failures lists them."
            yield Check("refits", few, f"Refits failed: {each}.", advice, warning=few)
        first = self.values[0, 0, 0, COLUMNS.index("estimated_ofl")]
        ofl = float(self.fit.point.derived["ofl"])
        if self.loop.estimator and abs(first - ofl) > 1e-4 * ofl:
            finding = f"The estimator's first OFL is {first:.6g}, where the model's is {ofl:.6g}."
            advice = "It refits the real data first; start from the fit to avoid the difference."
            yield Check("first_assessment", True, finding, advice, warning=True)

    def _findings(self) -> dict[str, Any]:
        rules, terms = {}, self.loop.true_terms
        for rule, own in self.metrics.groupby("rule", sort=False):
            rules[rule] = {
                **dict(zip(own["metric"], own["value"], strict=True)),
                "standard_errors": dict(zip(own["metric"], own["se"], strict=True)),
                "refits": self._refits(),
                "failed_refits": (self.failures["rule"] == rule).sum(),
            }
        return {
            "operating_model": self.origin.model.name,
            "from_posterior": self.origin.posterior is not None,
            "estimator": ESTIMATORS[self.loop.estimator is not None],
            "replicates": self.values.shape[1],
            "years": self.years,
            "burn_in": self.burn_in,
            "recruitment": asdict(self.loop.recruitment),
            "average_years": as_ranges((self.origin.model.first_year + terms.averaged).tolist()),
            "buffer": terms.buffer,
            "cap": terms.cap,
            "implementation_cv": self.loop.implementation_cv,
            "b_msy": self.origin.central.b_msy,
            "rules": rules,
            "conventions": start.conventions(self.rules),
        }

    def _of_user_code(self) -> Any:
        return self.values[..., COLUMNS.index("tac")].mean((1, 2))

    def _write(self, folder: ResultFolder, command: str) -> None:
        from crabjax.report.futures.strategies import write_strategy_report

        self._write_with(write_strategy_report, folder, command)


@public
def mse(
    fit: Evaluation | Posterior,
    rules: Rules = ADOPTED,
    *,
    replicates: int = 100,
    years: int = 100,
    estimator: str = "perfect",
    operating: Evaluation | Posterior | None = None,
    recruitment: str = "resample",
    recruitment_years: str | None = None,
    steepness: float | None = None,
    lag: int = LAG,
    burn_in: int | None = None,
    large_size: float = LARGE_SIZE,
    average_years: str | None = None,
    buffer: float | None = None,
    cap: str = "ofl",
    implementation_cv: float = 0.0,
    seed: int = 0,
    device: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Strategies:
    """Manage the stock under each rule, with the same recruits and observation errors.

    The truth is `fit`, or each of a posterior's draws, unless `operating` gives another.
    With `estimator="refit"`, the model of `fit` is refitted to simulated data every year.
    With `implementation_cv`, the fleet takes what it is allowed times a lognormal error of mean 1.
    It runs on the CPU, unless `device` is "cuda". Then the replicates advance together.
    """
    named = named_rules(rules)
    require_loop(named, replicates, years, estimator, burn_in, seed, workers, scheduler)
    require_implementation_cv(implementation_cv)
    study = "a strategy evaluation"
    assessed = start.Origin(fit, study, faults=False)
    truth = assessed if operating is None else start.Origin(operating, study, faults=False)
    if operating is not None:
        require_alike(assessed.model, truth.model, estimator)
    recruits = start.recruitment_for(truth.model, recruitment, recruitment_years, steepness, lag)
    true_terms = Management.of(truth.model, large_size, average_years, buffer, cap, named)
    terms = Management.of(assessed.model, large_size, average_years, buffer, cap, named)
    burn_in = min(10, years // 5) if burn_in is None else burn_in

    design = {"rules": list(named), "replicates": replicates, "years": years, "burn_in": burn_in}
    policy = {
        "large_size": large_size,
        "average_years": average_years,
        "buffer": buffer,
        "cap": cap,
    }
    other = operating and digest(inputs_of(truth.model), round(truth.fit.objective, 3))[:16]
    record: dict[str, Any] = {**design, **policy, "estimator": estimator, "seed": seed}
    record |= {"operating": other, "posterior": truth.identity(), "recruitment": asdict(recruits)}
    record["implementation_cv"] = implementation_cv or None
    with running(assessed.fit, "mse", device or "cpu", None, out, progress, **record) as run:
        truths = truth.truths(replicates, seed, recruits)
        refits = _estimator(assessed, years, run.progress) if estimator == "refit" else None
        fisheries = tuple(truth.outlooks.fisheries)
        loop = Loop(
            years, seed, recruits, true_terms, fisheries, refits, terms, float(implementation_cv)
        )
        values = run_replicates(
            loop,
            truths,
            named,
            workers=workers,
            scheduler=scheduler,
            checkpoints=run.folder.checkpoints if run.folder else Checkpoints(),
            progress=run.progress,
        )
    return run.finish(Strategies(assessed.fit, truth, tuple(named), values, named, loop, burn_in))


def require_loop(
    rules: Mapping[str, Rule],
    replicates: int,
    years: int,
    estimator: str,
    burn_in: int | None,
    seed: int,
    workers: int | None,
    scheduler: str | None,
) -> None:
    if not rules:
        raise InputError(f"Give at least one harvest rule, such as {ADOPTED}.")
    start.require_design(len(rules), replicates, years, seed)
    if estimator not in ESTIMATORS:
        raise InputError(f"The estimator is perfect or refit, not {estimator!r}.")
    if burn_in is not None and not (isinstance(burn_in, numbers.Integral) and 0 <= burn_in < years):
        raise InputError(f"The burn-in must be from 0 to {years - 1} years, not {burn_in}.")
    if workers is not None and workers not in range(1, MOST_WORKERS + 1):
        raise InputError(f"There can be from 1 to {MOST_WORKERS} workers, not {workers}.")
    if workers is not None and scheduler is not None:
        raise InputError("A scheduler has its own workers. Give one or the other.")


def require_implementation_cv(cv: float) -> None:
    if not 0 <= cv <= 1:
        raise InputError(f"The implementation CV is from 0 to 1, such as 0.1, and not {cv}.")


def require_alike(assessed: Model, truth: Model, estimator: str) -> None:
    """The truth must be able to give every sample that the estimator fits."""
    if estimator != "refit":
        raise InputError("A separate operating model needs the refit estimator.")

    def frame(model: Model) -> dict[str, Any]:
        return {
            "last year": model.last_year,
            "size bins": model.size_edges,
            "sexes": model.sexes,
            "units": model.units,
            "seasons": [season.name for season in model.seasons],
        }

    differences = [name for name, value in frame(assessed).items() if frame(truth)[name] != value]
    fleets = {fleet.name: set(future_seasons(truth, fleet)) for fleet in truth.fleets}
    differences += [
        f"fleet {fleet.name}"
        for fleet in assessed.fleets
        if fleets.get(fleet.name) != set(future_seasons(assessed, fleet))
    ]
    for kind in ("indices", "size_compositions"):
        known = {series.name for series in getattr(truth, kind)}
        differences += [
            f"series {series.name}"
            for series in getattr(assessed, kind)
            if series.catchability != 1.0 and series.name not in known
        ]
    if differences:
        raise InputError(
            f"The operating model must match the assessed one in its {', '.join(differences)}."
        )


def _estimator(assessed: start.Origin, years: int, progress: Progress) -> Estimator:
    fit, model = assessed.fit, assessed.model
    if fit.point.problem.integration:
        raise InputError(
            "A model with random processes cannot be refitted every year. Make it the operating "
            "model, and assess with one that has none."
        )
    progress("Preparing the estimator", 0, 1)
    recruits = start.recruitment_for(model, "mean", None, None, LAG)
    past = fit.point.derived["recruitment"][recruits.rows(model.first_year, model.last_year)]
    known = set(model.elements()["name"])
    stored = {name: value for name, value in fit.parameters.items() if name in known}
    estimator = Estimator(model, stored, years, log_sd(past))
    if not estimator.first.converged:
        raise InputError(
            f"{model.name} does not converge on its real data (largest gradient "
            f"{estimator.first.steepest:.2g}), so it cannot be refitted. See `crabjax fit`."
        )
    estimator.outlook(estimator.first.x, model.last_year)  # compiled here, not by each worker
    progress("Preparing the estimator", 1, 1)
    return estimator
