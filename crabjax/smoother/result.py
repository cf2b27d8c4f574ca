"""A fitted smoother, as the tables that rema gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError, require_count
from crabjax.inference.laplace.small_fit import LaplaceFit, fit_laplace
from crabjax.inference.problem import Problem
from crabjax.model.survey.indices import Index, SurveyModel
from crabjax.model.survey.parameters import Parameter, fixed_parameters, natural
from crabjax.smoother.problem import survey_problem
from crabjax.smoother.residuals import one_step_ahead
from crabjax.smoother.series import Predictions, Series, predict, total
from crabjax.smoother.simulate import refit_simulated
from crabjax.store.files import plain

MOST_REPLICATES = 100_000
_MOST_PROBED = 12
_SERIES_KEYS = ("log_pred", "sd_log_pred", "sd_log_pred_given_par", "pred", "pred_lci", "pred_uci")
_TABLES = (
    "parameters",
    "total_biomass",
    "biomass_by_strata",
    "total_cpue",
    "cpue_by_strata",
    "biomass_by_cpue_strata",
    "residuals",
)


@dataclass(frozen=True, eq=False, repr=False)
class SmootherFit:
    """Smoothed indices with their uncertainty. A table that does not apply is None."""

    model: SurveyModel
    _laplace: LaplaceFit

    def __repr__(self) -> str:
        return f"SmootherFit({self.model.name!r}, nll={self.nll:.4f}, converged={self.converged})"

    @property
    def nll(self) -> float:
        """The marginal negative log-likelihood, with any penalties and weights."""
        return self._laplace.nll

    @property
    def n_parameters(self) -> int:
        return sum(not p.fixed for p in self._fixed)

    @property
    def aic(self) -> float:
        return 2 * self.nll + 2 * self.n_parameters

    @property
    def failures(self) -> tuple[str, ...]:
        """Why the fit is not to be trusted. A Tweedie power may rest at either end."""
        ran_away = [p for p, _, bound in self._ends() if bound and p.kind != "tweedie_p"]
        return (*self._laplace.failures, *(f"{p.name} ran to its upper limit" for p in ran_away))

    @property
    def converged(self) -> bool:
        return not self.failures

    @property
    def notes(self) -> tuple[str, ...]:
        """The parameters that ended at a limit or have a better optimum, and what that means."""
        notes = []
        for p, zero, bound in self._ends():
            if zero and p.kind == "process_error":
                notes.append(
                    f"{p.name} runs to zero: the surveys vary no more than their CVs explain. "
                    "The fit shown is the limit, a constant biomass."
                )
            elif zero:
                notes.append(f"{p.name} runs to zero. The fit shown is the one without it.")
            elif bound:
                notes.append(f"{p.name} is at the end of its range, and has no standard error.")
        return (*notes, *self.other_optima)

    @cached_property
    def other_optima(self) -> tuple[str, ...]:
        """The search comes down from a large process error, as rema's does, and can stop short."""
        fit, found = self._laplace, []
        errors = [i for i in fit.estimated if self._fixed[i].kind == "process_error"]
        for i in errors if len(errors) <= _MOST_PROBED and self.converged else ():
            logs = np.append(
                np.arange(fit.x[i] - 0.5, self._fixed[i].lower, -0.5), self._fixed[i].lower
            )
            chosen = np.arange(len(fit.x)) == i
            gains = [self.nll - fit.marginal(np.where(chosen, log, fit.x)).nll for log in logs]
            if max(gains) > 1e-3:
                found.append(
                    f"{self._fixed[i].name} has a better optimum: at "
                    f"{np.exp(logs[np.argmax(gains)]):.2g} the log-likelihood is {max(gains):.2g} "
                    "higher. Look for an outlying survey, or give it a prior."
                )
        return tuple(found)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        fit, rows = self._laplace, []
        errors = dict(zip(fit.estimated, np.sqrt(np.diag(self._covariance)), strict=True))
        for i, (p, zero, bound) in enumerate(self._ends()):
            link, error = fit.x[i], errors.get(i, np.nan)
            value = 0.0 if zero else natural(p.kind, link)
            slope = (value - 1.05) * (2 - value) / 0.95 if p.kind == "tweedie_p" else value
            rows.append(
                {
                    "name": p.kind,
                    "group": p.group,
                    "strata": ", ".join(p.strata),
                    "fixed": p.fixed,
                    "at_boundary": zero or bound,
                    "link_estimate": -np.inf if zero else link,
                    "link_se": error,
                    "estimate": value,
                    "std_err": slope * error,
                    "lci": natural(p.kind, link - self._quantile * error),
                    "uci": natural(p.kind, link + self._quantile * error),
                }
            )
        return pd.DataFrame(rows)

    @cached_property
    def total_biomass(self) -> pd.DataFrame:
        return pd.DataFrame(self._columns(self._predictions.total_biomass))

    @cached_property
    def biomass_by_strata(self) -> pd.DataFrame:
        return self._with_observations("biomass", self.model.biomass, self._predictions.biomass)

    @cached_property
    def cpue_by_strata(self) -> pd.DataFrame | None:
        cpue = self.model.cpue
        return (
            None if cpue is None else self._with_observations("cpue", cpue, self._predictions.cpue)
        )

    @cached_property
    def total_cpue(self) -> pd.DataFrame | None:
        cpue = self._predictions.cpue
        if len(cpue) == 1 or (cpue and self.model.options.sum_cpue_index):
            return pd.DataFrame(self._columns(total(cpue)))
        return None

    @cached_property
    def biomass_by_cpue_strata(self) -> pd.DataFrame | None:
        cpue = self.model.cpue
        if cpue is None or len(cpue.strata) == len(self.model.biomass.strata):
            return None
        return pd.DataFrame(self._stacked(cpue, self._predictions.biomass_by_cpue_strata))

    @cached_property
    def proportion_biomass_by_strata(self) -> pd.DataFrame:
        """The apportionment: each stratum's share of the year's total, indexed by year."""
        logs = np.stack([series.log_pred for series in self._predictions.biomass], axis=1)
        shares = np.exp(logs - self._predictions.total_biomass.log_pred[:, None])
        years = pd.Index(self.model.years, name="year")
        return pd.DataFrame(shares, index=years, columns=list(self.model.biomass.strata))

    @cached_property
    def residuals(self) -> pd.DataFrame | None:
        """One step ahead. A weighted or a Tweedie likelihood has none."""
        model, options = self.model, self.model.options
        weights = {options.wt_biomass, options.wt_cpue if model.cpue else 1, options.process_weight}
        if options.tweedie or weights != {1} or not np.isfinite(self.nll):
            return None
        tables = []
        for kind, values in one_step_ahead(model, self._laplace).items():
            table = getattr(self, f"{kind}_by_strata").assign(index=kind, residual=values.T.ravel())
            tables.append(table.dropna(subset="obs").sort_values("year", kind="stable"))
        columns = ["index", "strata", "year", "log_pred", "log_obs", "residual"]
        return pd.concat(tables, ignore_index=True)[columns]

    def refit_simulated(self, replicates: int, seed: int = 0) -> pd.DataFrame:
        """Simulate surveys from this fit and estimate the parameters again from each."""
        require_count("replicates", replicates, 1, MOST_REPLICATES)
        return refit_simulated(self._problem, self._fixed, self._laplace.x, replicates, seed)

    def compare(self, *others: "SmootherFit") -> pd.DataFrame:
        """This fit and others of the same observations, from the lowest AIC to the highest."""
        return _compare([self, *others])

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table that applies, by name."""
        found = {name: getattr(self, name) for name in _TABLES}
        found["proportion_biomass_by_strata"] = self.proportion_biomass_by_strata.reset_index(
            allow_duplicates=True
        )
        return {name: table for name, table in found.items() if table is not None}

    def summary(self) -> dict[str, Any]:
        """Everything but the residuals, as lists and numbers."""

        def series(table: pd.DataFrame | None) -> dict[str, Any] | None:
            return None if table is None else {key: table[key].tolist() for key in _SERIES_KEYS}

        def by_strata(table: pd.DataFrame | None) -> dict[Any, Any] | None:
            if table is None:
                return None
            return {name: series(rows) for name, rows in table.groupby("strata", sort=False)}

        summary = {
            "model": self.model.name,
            "nll": self.nll,
            "n_parameters": self.n_parameters,
            "aic": self.aic,
            "converged": self.converged,
            "trusted": self.converged,
            "max_gradient": self._laplace.max_gradient,
            "at_boundary": self.parameters["at_boundary"].any(),
            "failures": list(self.failures),
            "notes": list(self.notes),
            "remarks": [remark.text for remark in self.model.remarks],
            "ci_level": self.model.options.ci_level,
            "parameters": self.parameters.to_dict("records"),
            "years": list(self.model.years),
            "total_biomass": series(self.total_biomass),
            "biomass_by_strata": by_strata(self.biomass_by_strata),
            "total_cpue": series(self.total_cpue),
            "cpue_by_strata": by_strata(self.cpue_by_strata),
            "biomass_by_cpue_strata": by_strata(self.biomass_by_cpue_strata),
            "proportion_biomass_by_strata": self.proportion_biomass_by_strata.to_dict("list"),
        }
        return plain(summary)

    @property
    def _problem(self) -> Problem:
        return self._laplace.marginal.problem

    @cached_property
    def _fixed(self) -> tuple[Parameter, ...]:
        return tuple(fixed_parameters(self.model))

    @property
    def _covariance(self) -> np.ndarray:
        return np.asarray(self._laplace.covariance)

    @property
    def _quantile(self) -> float:
        return NormalDist().inv_cdf((1 + self.model.options.ci_level) / 2)

    @cached_property
    def _predictions(self) -> Predictions:
        return predict(self.model, self._laplace)

    def _ends(self) -> Iterable[tuple[Parameter, bool, bool]]:
        at_zero, at_bound = self._laplace.at_zero, self._laplace.at_bound
        return zip(self._fixed, at_zero.tolist(), at_bound.tolist(), strict=False)

    def _columns(self, series: Series) -> dict[str, np.ndarray]:
        log, sd = series.log_pred, series.sd(self._covariance)
        with np.errstate(over="ignore"):
            limits = np.exp(log - self._quantile * sd), np.exp(log + self._quantile * sd)
        values = log, sd, np.sqrt(series.variance), np.exp(log), *limits
        return {"year": np.array(self.model.years), **dict(zip(_SERIES_KEYS, values, strict=True))}

    def _stacked(self, index: Index, series: Sequence[Series]) -> dict[str, np.ndarray]:
        each = [self._columns(one) for one in series]
        stacked = {key: np.concatenate([columns[key] for columns in each]) for key in each[0]}
        return {"strata": np.repeat(index.strata, len(self.model.years)), **stacked}

    def _with_observations(self, kind: str, index: Index, series: Sequence[Series]) -> pd.DataFrame:
        obs, cv = index.value.T.ravel(), index.cv.T.ravel()
        log = np.log(np.where(obs > 0, obs, np.nan))
        columns = self._stacked(index, series) | {"obs": obs, "obs_cv": cv, "log_obs": log}
        spreads = {"": cv}
        if index.extra_cv_groups:
            extra = np.exp(self._laplace.x[self._problem.data[kind]["extra_cv"]])
            columns["extra_cv"] = np.repeat(extra, len(self.model.years))
            spreads["tot_"] = cv + columns["extra_cv"]
        for prefix, spread in spreads.items():
            sd = columns[f"{prefix}sd_log_obs"] = np.sqrt(np.log1p(spread**2))
            columns[f"{prefix}obs_lci"] = np.exp(log - self._quantile * sd)
            columns[f"{prefix}obs_uci"] = np.exp(log + self._quantile * sd)
        return pd.DataFrame(columns)


def fit_survey(model: SurveyModel) -> SmootherFit:
    return SmootherFit(model, fit_laplace(survey_problem(model)))


def _compare(fits: Sequence[SmootherFit]) -> pd.DataFrame:
    for fit in fits[1:]:
        if _observations(fit.model) != _observations(fits[0].model):
            raise InputError(
                f"{fits[0].model.name} and {fit.model.name} differ in their observations, weights "
                "or treatment of zeros, so their AICs cannot be compared."
            )
    rows = [(f.model.name, f.nll, f.n_parameters, f.aic, f.converged) for f in fits]
    columns = ["model_name", "objective_function", "n_parameters", "aic", "converged"]
    table = pd.DataFrame(rows, columns=columns).sort_values("aic", ignore_index=True)
    table.insert(4, "delta_aic", table["aic"] - table.loc[table["converged"], "aic"].min())
    return table


def _observations(model: SurveyModel) -> list[object]:
    found: list[object] = [model.options.tweedie]
    for index, weight in (
        (model.biomass, model.options.wt_biomass),
        (model.cpue, model.options.wt_cpue),
    ):
        if index:
            seen = np.argwhere(index.observed)
            found += [weight, sorted((model.years[t], index.value[t, j]) for t, j in seen)]
    return found
