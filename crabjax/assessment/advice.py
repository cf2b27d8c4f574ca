"""The advice for each kind of model, and the tables that only that kind has."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from crabjax.assessment.evidence import Evidence, smoother_of
from crabjax.assessment.fallback import Fallback
from crabjax.assessment.plan import Plan
from crabjax.errors import InputError
from crabjax.futures.managed_stock import ManagedStock, Management
from crabjax.futures.start import Origin, conventions, rule_cautions
from crabjax.inference.checks import Check
from crabjax.management import status, tier5
from crabjax.management.advice import Advice, max_abc_below
from crabjax.management.harvest_rules import Rule, named_rules, tac_under
from crabjax.model.checking.overview import series_table
from crabjax.model.ranges import as_ranges
from crabjax.model.stock import Model
from crabjax.model.survey.indices import SurveyModel
from crabjax.model.tiers.settings import AverageCatch
from crabjax.model.tiers.stocks import Tier4Model, Tier5Model, TierModel
from crabjax.model.units import POUNDS_PER_TONNE, tonnes_in
from crabjax.results.fit import Evaluation, Fit
from crabjax.results.loading import AnyModel, warn_of
from crabjax.results.plausibility import input_checks
from crabjax.results.posterior import Posterior
from crabjax.results.study import size_structured

Tables = dict[str, pd.DataFrame]
Facts = dict[str, Any]


def advise(
    model: AnyModel,
    form: Callable[..., Advice],
    evidence: Evidence,
    plan: Plan,
    history: pd.DataFrame,
) -> tuple[Facts, Tables]:
    """`form` gives the advice for this kind of model, and adds to the facts and the tables."""
    about: Any = getattr(model, "settings", model)
    facts: Facts = {
        "model": model.name,
        "origin": model.origin and model.origin.summary(),
        "verification": None,
        "units": {"biomass": model.units.biomass, "numbers": model.units.numbers},
        "faults": model.faults(),
        "corrected_ofl": evidence.fit and evidence.fit.corrected_ofl,
        "ofl_basis": "control rule",
        "notes": [*about.notes, *[f"Source: {about.source}"] * bool(about.source)],
        "calendar_years": about.calendar_years,
    }
    tables: Tables = {"series": series_table(model)}
    advice = form(model, evidence, plan, facts, tables)
    if evidence.posterior is not None and facts["ofl_basis"] == "control rule":
        draws = evidence.posterior.draws.derived["ofl"].ravel()
        tables["ofl_draws"] = pd.DataFrame({"ofl": draws})
        advice = replace(advice, max_abc=max_abc_below(advice.ofl, draws, plan.p_star))

    advice = with_completed_year(advice, history, model.units.biomass)
    return {**facts, **advice.summary()}, tables


def with_completed_year(advice: Advice, history: pd.DataFrame, unit: str) -> Advice:
    tonnes = tonnes_in(unit) or 1.0
    last = history.reindex([advice.year - 1]).apply(pd.to_numeric, errors="coerce").iloc[0] / tonnes
    advice = replace(advice, completed_ofl=last["ofl"])
    if math.isfinite(last["total_catch"]):
        advice = replace(advice, completed_catch=last["total_catch"])
    written = str(history["total_catch"].get(advice.year - 1))
    if below := re.fullmatch(r"[<≤]=? *(\d*\.?\d+)", written):
        advice = replace(advice, completed_catch_below=float(below[1]) / tonnes)
    return advice


def tier_5_advice(
    model: Tier5Model, evidence: Evidence, plan: Plan, facts: Facts, tables: Tables
) -> Advice:
    warn_of(model.remarks)
    evidence.note("input", input_checks(model.remarks), decisive=True)
    settings = model.settings
    ofl = _average_catch(model, settings.average_catch, plan, facts, tables)
    years = {year for own in model.averaged_years(settings.average_catch).values() for year in own}
    return Advice(
        year=settings.assessment_year,
        tier=5,
        ofl=ofl,
        max_abc=status.AVERAGE_CATCH_SHARE * ofl,
        buffer=plan.buffer,
        averaging_years=_span(sorted(years)),
        natural_mortality=settings.natural_mortality or math.nan,
    )


def _average_catch(
    model: TierModel, average: AverageCatch, plan: Plan, facts: Facts, tables: Tables
) -> float:
    components, years = model.averaged_catch(average), model.averaged_years(average)
    together = average.resample == "years"
    draws = tier5.bootstrap(components, together=together, seed=plan.seed)
    tables["ofl_draws"] = pd.DataFrame({"ofl": draws})
    tables["averaged_catch"] = pd.concat(
        pd.DataFrame({"source": name, "year": years[name], "mortality": catch})
        for name, catch in components.items()
    ).reset_index(drop=True)
    mean, sd = draws.mean(), draws.std(ddof=1)
    facts["ofl_basis"] = "average catch"
    facts["mean_catch"] = {name: catch.mean() for name, catch in components.items()}
    facts["bootstrap"] = {"mean": mean, "sd": sd, "cv": sd / mean if mean else math.nan}
    facts["cv_of_mean"] = tier5.cv_of_mean(components) if together else None
    return tier5.average_catch(components)


def tier_4_advice(
    model: Tier4Model, evidence: Evidence, plan: Plan, facts: Facts, tables: Tables
) -> Advice:
    fit = cast(Fit, evidence.fit)
    settings, derived = model.settings, fit.point.derived
    smoother = smoother_of(fit)
    tables |= {f"smoother_{name}": table for name, table in smoother.tables().items()}
    errors = smoother.parameters.query("name == 'process_error'")["estimate"].tolist()
    facts["process_error"] = errors[0] if len(errors) == 1 else errors
    facts["ci_level"] = settings.smoother.ci_level
    facts["control_rule_ofl"] = derived["ofl"]

    catch = model.mortality()
    steps = ("survey_mmb", "mmb_before_fishery", "mmb_after_fishery", "mmb", "recruitment")
    years = catch.assign(**{name: derived[name] for name in steps}).rename_axis("year")
    tables["survey_to_mating"] = years.reset_index()
    left = 1 - years["retained"] / years["mmb_before_fishery"]
    f = -np.log(left.where(left > 0))
    tables["directed_fishing"] = years[["mmb"]].assign(f=f).reset_index()
    tables["abundance"] = pd.DataFrame(
        {
            "survey_mmb": years["survey_mmb"],
            "retained_catch": years["retained"],
            "total_catch": years["retained"] + years["discard_total"],
            "exploitation_rate": (years["retained"] + years["discard_mature_male"])
            / years["survey_mmb"],
        }
    ).reset_index()

    advice = replace(
        advice_from(fit),
        buffer=plan.buffer,
        p_star=plan.p_star,
        completed_retained=catch["retained"].iloc[-1],
        completed_catch=catch["retained"].iloc[-1] + catch["discard_total"].iloc[-1],
    )
    if average := model.average_at(advice.f_ofl):
        ofl = _average_catch(model, average, plan, facts, tables)
        return replace(advice, ofl=ofl, max_abc=status.AVERAGE_CATCH_SHARE * ofl, p_star=math.nan)
    return advice


def size_structured_advice(
    model: Model, evidence: Evidence, plan: Plan, facts: Facts, tables: Tables
) -> Advice:
    fit, settings = cast(Fit, evidence.fit), model.reference_points
    facts["units"]["size"], facts["n_seasons"] = model.units.size, len(model.seasons)
    tables |= evidence.description
    tables["directed_fishing"].insert(1, "mmb", fit.point.derived["mmb"])
    completed = tables["abundance"].set_index("year").loc[model.last_year].to_dict()
    advice = replace(
        advice_from(fit),
        buffer=plan.buffer,
        p_star=plan.p_star,
        completed_retained=completed["retained_catch"],
        completed_catch=completed["total_catch"],
    )
    if settings.winter_and_summer is not None:
        facts["winter_and_summer"] = _winter_and_summer(fit, evidence.posterior, plan)
    if settings.tier == 4:
        return advice
    rates = tables["natural_mortality"].query("year == @model.last_year")
    males = rates[~rates["crab"].str.contains("female|immature")]["rate"]
    return replace(advice, natural_mortality=males.iloc[0]) if males.nunique() == 1 else advice


def advice_from(result: Evaluation) -> Advice:
    """All that needs no draws, no buffer and no history."""
    names = ("ofl", "b_msy", "current_mmb", "projected_mmb", "f_msy", "f_ofl")
    values: dict[str, Any] = {name: float(result.point.derived[name]) for name in names}
    model, years = result.model, result.point.problem.years
    settings: Any = model.reference_points
    if isinstance(model, Tier4Model):
        averaged = list(model.years_in("b_msy_years"))
        values |= {"tier": 4, "overfished_by": settings.overfished_by}
        values["natural_mortality"] = settings.natural_mortality
    else:
        averaged = sorted(set(model.years_in(settings.recruitment_years)) & set(years))
        values["tier"] = settings.tier
        values |= (
            {"natural_mortality": values["f_msy"] / settings.gamma} if settings.tier == 4 else {}
        )
    return Advice(
        year=years[-1] + 1,
        max_abc=math.nan,
        buffer=None,
        averaging_years=_span(averaged),
        alpha=settings.alpha,
        beta=settings.beta,
        msst_share=settings.msst_share,
        **values,
    )


def _winter_and_summer(fit: Fit, posterior: Posterior | None, plan: Plan) -> Facts:
    derived, split = fit.point.derived, cast(Model, fit.model).reference_points.winter_and_summer
    names = {"mmb": "winter_mmb", "f_ofl": "f_winter_summer", "ofl": "winter_summer_ofl"}
    names |= {"winter": "winter_ofl", "summer": "summer_ofl", "unretained_ofl": "unretained_ofl"}
    found = {key: float(derived[name]) for key, name in names.items()}
    most = math.nan
    if posterior is not None:
        most = max_abc_below(found["ofl"], posterior.draws.derived[names["ofl"]], plan.p_star)
    return {
        **found,
        "status_ratio": found["mmb"] / derived["b_msy"],
        "max_abc": most,
        "abc": status.buffered_abc(found["ofl"], plan.buffer, most),
        **dict(split or ()),
    }


def _span(years: Any) -> str:
    return as_ranges(years).replace(":", "-")


@dataclass(frozen=True)
class ChosenRule:
    name: str
    rule: Rule
    terms: Management
    checks: tuple[Check, ...]
    esb: float | None  # in million lb

    @classmethod
    def of(
        cls,
        model: Any,
        rule: str | Rule | None,
        large_size: float,
        average_years: str | None,
        esb: float | None,
    ) -> "ChosenRule | None":
        named = {} if rule is None else named_rules(rule)
        if esb is not None and not any("esb" in getattr(r, "NEEDS", ()) for r in named.values()):
            raise InputError("Effective spawning biomass is an input of the rule bristol-bay.")
        if esb is not None and not 0 <= esb <= 1000:
            raise InputError(f"Effective spawning biomass is in million lb, such as 25, not {esb}.")
        if rule is None:
            return None
        model = size_structured(model, "a state harvest rule")
        if len(named) != 1:
            raise InputError("An assessment shows the TAC of one rule. To compare rules, use mse.")
        terms = Management.of(model, large_size, average_years, rules=named)
        checks = tuple(rule_cautions(model, named, proxy=esb is None))
        return cls(*named.copy().popitem(), terms, checks, esb)

    def advice(self, fit: Fit, abc: float | None) -> dict[str, Any]:
        """`abc_retained` is the retained catch when catch mortality equals the ABC."""
        found: dict[str, Any] = {"rule": self.name, "abc_retained": None, "inputs": None}
        if not fit.converged:
            return {"tac": None, "harvest_rule": found}
        stock = ManagedStock(Origin(fit, "a state harvest rule").central, rule=self.name)
        now = stock.situation(self.terms, stock.outlook.b_msy)
        if self.esb is not None:
            now = now._replace(esb=1e6 * self.esb / POUNDS_PER_TONNE / now.tonnes)
        if abc is not None and math.isfinite(abc):
            now = now._replace(abc=abc)
            f = stock.harvest.f_for(stock.numbers, math.inf, abc)
            passed = stock.harvest.pass_year(
                stock.numbers, f, stock.outlook.rates["recruits"].sum()
            )
            found["abc_retained"] = passed.totals.retained
        found["inputs"] = {**now._asdict(), "elm": now.elm}
        averaged = self.terms.counting_for(self.name).averaged
        found["average_years"] = as_ranges(stock.outlook.years[averaged].tolist())
        found["convention"] = conventions({self.name: self.rule}).get(self.name)
        return {"tac": tac_under(self.name, self.rule, now), "harvest_rule": found}


def add_fallback(
    model: Model, survey: SurveyModel, facts: Facts, tables: Tables, evidence: Evidence
) -> None:
    """It needs nothing of the fit but a default M, so that it stands when the fit fails."""
    assert model.fallback is not None
    m = model.fallback.natural_mortality or facts["natural_mortality"]
    try:
        if not 0 < m <= 5:
            raise InputError("Mature males have no single M, so give fallback.natural_mortality.")
        rule, points = model.fallback.but(natural_mortality=m), model.reference_points
        found = Fallback.of(survey, rule, points.but(buffer=facts["buffer"]), model.units.biomass)
    except InputError as error:
        finding = f"The fallback was not run. {error}"
        evidence.note("fallback", [Check("not_run", True, finding, warning=True)])
        return
    evidence.note("fallback", found.checks)
    facts["fallback"] = found.summary() | {"model": model.name, "series": rule.series}
    tables["fallback_biomass"] = found.biomass
