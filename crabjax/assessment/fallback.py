"""The Tier 4 fallback: an OFL from a smoothed survey alone, with nothing projected."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from crabjax import runtime
from crabjax.errors import InputError, InputWarning
from crabjax.formats.survey import read_survey, validated
from crabjax.formats.tables.read import TableSource
from crabjax.inference.checks import Check, Judged
from crabjax.management import status
from crabjax.management.control_rule import ALPHA, BETA
from crabjax.management.tiers import unprojected_ofl
from crabjax.model.ranges import as_ranges, expand
from crabjax.model.reference_points import FallbackRule, ReferencePoints
from crabjax.model.settings import MORTALITY
from crabjax.model.stock import Model
from crabjax.model.survey.indices import SurveyModel
from crabjax.results.calls import public
from crabjax.results.fit import verdict, warn_unless_trusted
from crabjax.results.plausibility import input_checks
from crabjax.smoother.result import fit_survey
from crabjax.smoother.running_mean import running_mean, surveyed
from crabjax.store.files import digest, plain
from crabjax.store.folder import ResultFolder


@dataclass(frozen=True, eq=False)
class Fallback(Judged):
    """`biomass` has each year's survey and its smoothed value, with their limits."""

    survey: SurveyModel = field(repr=False)
    rule: FallbackRule
    points: ReferencePoints = field(repr=False)  # of which alpha, beta, the MSST and buffer apply
    unit: str
    biomass: pd.DataFrame = field(repr=False)
    checks: tuple[Check, ...] = field(repr=False)

    @classmethod
    def of(
        cls, survey: SurveyModel, rule: FallbackRule, points: ReferencePoints, unit: str
    ) -> "Fallback":
        years, checks = b_msy_years(survey, rule), input_checks(survey.remarks)
        if rule.running_mean:
            smoothed = running_mean(survey)
        else:
            fit = fit_survey(survey)
            smoothed = fit.total_biomass.set_index("year")[["pred", "sd_log_pred"]]
            checks += [Check("smoother", False, f"In the smoother, {t}.") for t in fit.failures]
            checks += [Check("smoother", True, text, warning=True) for text in fit.notes]
        table = surveyed(survey).join(smoothed)
        z = NormalDist().inv_cdf(0.5 + survey.options.ci_level / 2)
        for name in ("obs", "pred"):
            factor = np.exp(z * table.pop(f"sd_log_{name}"))
            table[f"{name}_lci"], table[f"{name}_uci"] = table[name] / factor, table[name] * factor
        gaps = [y for y in sorted({*years, survey.years[-1]}) if not table["pred"][y] > 0]
        if gaps and rule.running_mean:
            raise InputError(
                f"{survey.name}: no survey lies within a year of {as_ranges(gaps)}, so there is no "
                "running mean. Choose other years, or use the random walk."
            )
        low, high = MORTALITY.usual or (0, math.inf)
        if not low <= (m := rule.natural_mortality or 0) <= high:
            finding = f"M is {m:g}, and crab assessments use {low:g} to {high:g} a year."
            checks.append(Check("natural_mortality", True, finding, warning=True))
        return cls(survey, rule, points, unit, table.reset_index(), tuple(checks))

    @cached_property
    def b_msy(self) -> float:
        years = self.biomass["year"].isin(b_msy_years(self.survey, self.rule))
        return float(self.biomass["pred"][years].mean())

    @property
    def ofl(self) -> float:
        return self._at(self.biomass["pred"].iloc[-1])["ofl"]

    def _at(self, biomass: float) -> dict[str, float]:
        if not math.isfinite(biomass + self.b_msy):
            return dict.fromkeys(("status_ratio", "f_ofl", "ofl"), math.nan)
        how = {"alpha": self.points.alpha, "beta": self.points.beta, "flat": self.rule.flat}
        m = self.rule.natural_mortality or math.nan
        found = unprojected_ofl(biomass, self.b_msy, m, 0, equation=self.rule.equation, **how)  # type: ignore[arg-type]
        return {name: value for name, value in found.items() if name != "projected_mmb"}

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        last, points = self.biomass.iloc[-1], self.points
        now, limits = self._at(last["pred"]), [last["pred_lci"], last["pred_uci"]]
        found = {
            "model": self.survey.name,
            "units": {"biomass": self.unit},
            "year": self.survey.years[-1],
            "biomass": last["pred"],
            "biomass_interval": limits,
            "b_msy": self.b_msy,
            **now,
            "ofl_interval": [self._at(limit)["ofl"] for limit in limits],
            "ci_level": self.survey.options.ci_level,
            "level": status.level(now["status_ratio"], points.beta),
            "msst": status.msst(self.b_msy, points.msst_share),
            "buffer": points.buffer,
            "abc": None if points.buffer is None else (1 - points.buffer) * now["ofl"],
            "alpha": points.alpha,
            "beta": points.beta,
            **{name: getattr(self.rule, name) for name in FallbackRule.model_fields},
            "b_msy_years": as_ranges(b_msy_years(self.survey, self.rule)),
        }
        return plain({**found, **verdict(self.checks)})


def b_msy_years(survey: SurveyModel, rule: FallbackRule) -> list[int]:
    first, last = survey.years[0], survey.years[-1]
    years = sorted(expand(rule.b_msy_years, first, last))
    if not years or years[0] < first or years[-1] > last:
        raise InputError(
            f"{survey.name}: the years of B_MSY must lie in {first}:{last}, "
            f"not {rule.b_msy_years!r}."
        )
    return years


def survey_in(model: Model) -> SurveyModel:
    """The rows that a model's `fallback` names, up to the survey after its last year."""
    assert model.fallback is not None
    rows, where = model.tables["indices"], f"{model.name}: fallback"
    used = rows["series"].isin(model.fallback.series) & (rows["use"] > 0)
    rows = rows[used & (rows["year"] <= model.last_year + 1)].sort_values("year")
    if (again := rows["year"].duplicated()).any() or rows.empty:
        years = as_ranges(rows["year"][again].unique().tolist())
        cause = f"more than one value in {years}" if years else "no rows in use"
        raise InputError(f"{where}.series has {cause}.")
    table = rows[["year", "value", "cv"]].rename(columns={"value": "biomass"})
    survey = replace(read_survey(table, where=where), name=where, remarks=())
    b_msy_years(survey, model.fallback)
    return survey


@public
def fallback(
    survey: TableSource,
    *,
    natural_mortality: float,
    b_msy_years: str,
    equation: str,
    flat: bool = False,
    running_mean: bool = False,
    buffer: float | None = None,
    alpha: float = ALPHA,
    beta: float = BETA,
    biomass_unit: str = "survey units",
    device: str | None = None,
    out: str | Path | None = None,
    **options: Any,
) -> Fallback:
    """The OFL from the last smoothed value of a survey. `survey` and `options` are as in `smooth`.

    `equation` is linear, exponential or baranov. In `b_msy_years`, "last" is the survey's.
    """
    given = {"natural_mortality": natural_mortality or 0, "b_msy_years": b_msy_years}
    given |= {"equation": str(equation).strip().lower(), "flat": flat, "running_mean": running_mean}
    rule = validated(FallbackRule, given, "The fallback")
    policy = {"buffer": buffer, "alpha": alpha, "beta": beta}
    points = validated(ReferencePoints, policy, "The fallback")
    model = read_survey(survey, None, options)
    for remark in model.remarks:
        warnings.warn(remark.text, InputWarning, stacklevel=3)
    with runtime.on_device(device):
        result = Fallback.of(model, rule, points, biomass_unit)
    if out is not None:
        from crabjax.report.specifications.fallback import write_fallback_report

        inputs = {**model.sources, "model settings and data": digest(model.content())}
        folder = ResultFolder.claim(out, "fallback", inputs, {**given, **policy})
        write_fallback_report(folder, result.summary(), result.biomass)
    warn_unless_trusted("This fallback is not to be trusted.", result.checks)
    return result
