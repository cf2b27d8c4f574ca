"""The report of a management strategy evaluation."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.futures.shared import FILES, fan, recruitment_sentence, rule_sentences
from crabjax.report.items import Plot, Section, Summary, Table, Tables, slug
from crabjax.report.page import write_study_report
from crabjax.store.folder import ResultFolder

_RISKS = {
    "p_catch_over_ofl": "Pr(catch > OFL)",
    "p_catch_over_abc": "Pr(catch > ABC)",
    "p_overfished": "Pr(overfished)",
    "p_below_bmsy": "Pr(MMB < B_MSY)",
    "p_mmb_below_ave": "Pr(MMB < its average)",
    "p_closure": "Pr(closure)",
    "aav": "Annual change in TAC (AAV)",
}
_QUANTITIES = {
    "tac": "TAC",
    "ofl": "OFL",
    "total_catch": "Catch mortality",
    "mmb": "MMB",
    "mfb": "Mature female biomass",
    "elm": "Exploitable legal males",
    "male_discards": "Dead male discards",
    "female_discards": "Dead female discards",
    "recruitment": "Recruitment",
    "tac_over_ofl": "TAC over OFL",
    "tac_over_abc": "TAC over ABC",
}
_MARKERS = "os^DvP"


def sentences(summary: Summary) -> list[str]:
    years, rules, count = summary["years"], summary["rules"].values(), summary["replicates"]
    origin = "posterior draws" if summary["from_posterior"] else "the point estimates"
    knowledge = "Managers have perfect information."
    if summary["estimator"] == "refit":
        failed, refits = (sum(rule[key] for rule in rules) for key in ("failed_refits", "refits"))
        knowledge = f"The assessment is refitted every year: {failed} of {refits:,} refits failed."
    return [
        f"{count} replicate{'s' * (count > 1)} of {years[0]} to {years[-1]}, from {origin} of "
        f"{summary['operating_model']}. Metrics leave out the first {summary['burn_in']} years. "
        + recruitment_sentence(summary),
        f"{knowledge} The directed fishery stops at the TAC, or when catch mortality reaches their "
        f"{summary['cap'].upper()}. The ABC is {100 * (1 - summary['buffer']):g}% of the OFL. "
        f"Long-term averages cover {summary['average_years']}.",
        *rule_sentences(summary),
    ]


def write_strategy_report(folder: ResultFolder, summary: Summary, tables: Tables) -> None:
    units, metrics, series = summary["units"], tables["metrics"], tables["timeseries"]
    tables = {**tables, "by_rule": _wide(metrics, "value"), "errors": _wide(metrics, "se")}
    performance = (
        Plot(
            "trade_offs",
            "Yield against risk",
            "Up and to the left is better. Bars are two Monte Carlo standard errors each way.",
            partial(_trade_offs, metrics, units["biomass"]),
        ),
        Table(
            "by_rule",
            "Metrics",
            f"Biomass is in {units['biomass']}. MMB is at mating, or at the start of the year "
            "where the name ends in july. AAV skips the years that follow a closure.",
        ),
        Table("errors", "Monte Carlo standard errors", "Between whole replicates.", folded=True),
    )
    paths = tuple(
        Plot(
            f"rule_{place}_{slug(rule)}",
            f"Rule {rule}",
            f"True values, in {units['biomass']}; recruitment is in {units['numbers']}.",
            partial(_trajectories, series[series["rule"] == rule], summary),
        )
        for place, rule in enumerate(summary["rules"], 1)
    )
    sections = [Section("Performance", performance), Section("Trajectories", paths)]
    if summary["estimator"] == "refit":
        refits = (
            Table("failures", "Failed refits", "Last year's TAC and OFL stood in these years."),
            Table("monitoring", "Data simulated each year", "A closed fishery gives none."),
        )
        sections.append(Section("Refits", refits))
    subject = "management strategy evaluation"
    write_study_report(folder, "mse", subject, summary, sentences(summary), tables, sections, FILES)


def _wide(metrics: pd.DataFrame, column: str) -> pd.DataFrame:
    table = metrics.pivot(index="rule", columns="metric", values=column)
    return table.loc[metrics["rule"].unique(), metrics["metric"].unique()].reset_index()


def _trade_offs(metrics: pd.DataFrame, unit: str) -> Figure:
    figure, panels = style.panels([""] * len(_RISKS), "", f"Mean TAC ({unit})", 3, 2.6)
    for axes, (risk, label) in zip(panels, _RISKS.items(), strict=True):
        for place, (rule, own) in enumerate(metrics.groupby("rule", sort=False)):
            by_name = own.set_index("metric")
            (x, dx), (y, dy) = (
                by_name.loc[[name], ["value", "se"]].iloc[0] for name in (risk, "mean_tac")
            )
            colour = style.COLOURS[place % len(style.COLOURS)]
            look = {"marker": _MARKERS[place % len(_MARKERS)], "color": colour, "ms": 6, "ls": ""}
            axes.errorbar(x, y, 2 * dy, 2 * dx, elinewidth=0.7, color=colour, ls="", alpha=0.6)
            axes.plot(x, y, label=f"Rule {rule}", clip_on=False, **look)  # type: ignore[arg-type]
        highest = max(1.05 * axes.dataLim.xmax, 0.02)
        axes.set(xlabel=label, xlim=(-0.04 * highest, highest))
        axes.locator_params("x", nbins=4)
        style.amounts(axes, from_zero=False)
    style.legend(figure, 8)
    return figure


def _trajectories(series: pd.DataFrame, summary: Summary) -> Figure:
    by_quantity = dict(iter(series.groupby("quantity")))
    shown = [name for name in _QUANTITIES if name in by_quantity]
    figure, panels = style.panels([_QUANTITIES[name] for name in shown], "Year", "", 3, 1.8)
    for axes, name in zip(panels, shown, strict=True):
        rows = by_quantity[name]
        fan(axes, rows, ("q05", "q95"), 90)
        for number, colour in ((1, style.VERMILION), (2, style.BLACK))[: summary["replicates"]]:
            path = rows["year"], rows[f"replicate_{number}"]
            axes.plot(*path, color=colour, ls="-", lw=0.6, label=f"replicate {number}")
        style.amounts(axes)
        axes.locator_params(nbins=4)
    style.legend(figure)
    return figure
