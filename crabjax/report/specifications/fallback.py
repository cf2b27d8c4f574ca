"""The Tier 4 fallback, as a page of its own or a section of an assessment's."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.items import Items, Plot, Section, Summary, Table, Tables, amount, in_unit
from crabjax.report.page import write_study_report
from crabjax.report.sections.survey import smoothed
from crabjax.store.folder import ResultFolder

_EQUATIONS = {
    "linear": "F B",
    "exponential": "B (1 - exp(-F))",
    "baranov": "Baranov's, B (1 - exp(-F - M)) F / (F + M)",
}


def sentences(found: Summary) -> list[str]:
    if found["ofl"] is None:
        return ["The smoother gave no biomass, so there is no fallback OFL."]
    unit, (low, high) = found["units"]["biomass"], found["ofl_interval"]
    smoother = "a random walk"
    if found["running_mean"]:
        smoother = "a centred three-year mean, weighted by inverse variance"
    rule = f"falls along the sloping rule below B_MSY, with alpha {found['alpha']:g}"
    rule = "has no slope, a rule that the SSC rejected in 2025" if found["flat"] else rule
    abc = f" With a buffer of {100 * (found['buffer'] or 0):g}%, the ABC is {amount(found['abc'])}."
    return [
        f"The fallback OFL for {found['year']} is {in_unit(found['ofl'], unit)}, with "
        f"{100 * found['ci_level']:g}% limits of {amount(low) or 'unknown'} and "
        f"{amount(high) or 'unknown'}.{abc * (found['abc'] is not None)}",
        f"Biomass B is the survey's last value, smoothed by {smoother}: "
        f"{amount(found['biomass'])}. That is {100 * found['status_ratio']:.0f}% of B_MSY, "
        f"{amount(found['b_msy'])}, which is the smoothed mean of {found['b_msy_years']}. Nothing "
        "is decayed or projected.",
        f"F_OFL is {amount(found['f_ofl'], 4)}. It is at most M, {found['natural_mortality']:.4g}, "
        f"is zero up to {100 * found['beta']:g}% of B_MSY, and {rule}. The catch equation is "
        f"{_EQUATIONS[found['equation']]}. The limits are those of B, put through the same rule.",
    ]


def fallback_items(summary: Summary, tables: Tables) -> Items:
    if found := summary.get("fallback"):
        yield from sentences(found)
        yield from _items(found, tables["fallback_biomass"])


def write_fallback_report(folder: ResultFolder, found: Summary, biomass: pd.DataFrame) -> None:
    sections = [Section("Survey", tuple(_items(found, biomass)))]
    tables = {"fallback_biomass": biomass}
    subject = "the Tier 4 fallback"
    write_study_report(folder, "fallback", subject, found, sentences(found), tables, sections)


def _items(found: Summary, biomass: pd.DataFrame) -> Items:
    caption = f"Surveys and their smoothed line, each with {100 * found['ci_level']:g}% limits."
    yield Plot("fallback", "The fallback's survey", caption, partial(_survey, found, biomass))
    yield Table("fallback_biomass", "The fallback's biomass", caption, folded=True)


def _survey(found: Summary, biomass: pd.DataFrame) -> Figure:
    label = f"Survey biomass ({found['units']['biomass']})"
    figure = smoothed(biomass.assign(strata=""), label)
    if found["b_msy"] is not None:
        figure.axes[0].axhline(found["b_msy"], color=style.BLACK, ls="--", lw=1, label="B_MSY")
        figure.legends.clear()
        style.legend(figure)
    return figure
