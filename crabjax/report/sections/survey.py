"""The section on the smoothed survey of a Tier 4 stock."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.items import Plot, Summary, Table, Tables


def survey_items(summary: Summary, tables: Tables) -> Iterator[Plot | Table]:
    if "smoother_parameters" not in tables:
        return
    caption = (
        f"Points are surveys and the line is the random walk, each with its "
        f"{100 * summary['ci_level']:g}% interval. The line follows precise surveys more closely."
    )
    for kind, name, title, label in (
        ("biomass", "survey", "Smoothed survey", f"Survey MMB ({summary['units']['biomass']})"),
        ("cpue", "cpue", "Smoothed CPUE", "CPUE (in the index's unit)"),
    ):
        if (rows := tables.get(f"smoother_{kind}_by_strata")) is not None:
            yield Plot(name, title, caption, partial(smoothed, rows, label))
    caption = "The process error is the SD of a year's change in log biomass."
    columns = ("name", "strata", "estimate", "std_err", "lci", "uci", "fixed", "at_boundary")
    yield Table("smoother_parameters", "Parameters of the smoother", caption, columns)
    if "smoother_residuals" in tables:
        caption = (
            "Each survey against the prediction from those before it, in standard deviations. "
            "About 19 in 20 should lie between the dotted lines, with no long runs of one sign."
        )
        draw = partial(residuals, tables["smoother_residuals"])
        yield Plot("survey_residuals", "One-step-ahead residuals", caption, draw)
    caption = "The survey, the catch, and MMB before and after the fishery and at mating."
    yield Table("survey_to_mating", "From the survey to mating (t)", caption, folded=True)


def smoothed(table: pd.DataFrame, label: str) -> Figure:
    strata = list(table["strata"].unique())
    figure, panels = style.panels(strata if len(strata) > 1 else [""], "Year", label)
    for axes, (_, rows) in zip(panels, table.groupby("strata", sort=False), strict=True):
        year = rows["year"]
        axes.fill_between(
            year, rows["pred_lci"], rows["pred_uci"], color=style.SKY, alpha=0.45, lw=0
        )
        axes.plot(year, rows["pred"], color=style.BLUE, label="Smoothed")
        axes.vlines(year, rows["obs_lci"], rows["obs_uci"], color=style.GREY, lw=0.8)
        axes.plot(year, rows["obs"], "o", color=style.BLACK, label="Observed")
        style.amounts(axes)
    style.legend(figure)
    return figure


def residuals(table: pd.DataFrame) -> Figure:
    groups = list(table.groupby(["index", "strata"], sort=False))
    titles = [f"{index}, {stratum}" if len(groups) > 1 else "" for (index, stratum), _ in groups]
    figure, panels = style.panels(titles, "Year", "Residual (standard deviations)")
    for axes, (_, rows) in zip(panels, groups, strict=True):
        style.residual_bars(axes, rows["year"], rows["residual"])
    return figure
