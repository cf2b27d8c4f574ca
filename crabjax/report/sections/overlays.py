"""The section in which several models' results are drawn over one another."""

from collections.abc import Mapping
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.items import Items, Plot, Summary, Table, Tables
from crabjax.report.sections.refits import overlaid

_PANELS_IN_A_FIGURE = 6


def overlay_tables(assessments: Mapping[str, Tables]) -> dict[str, pd.DataFrame]:
    """The rows of each assessment that has them, with its label as `result`."""
    wanted = {
        "compare_indices": ("fit_totals", "kind == 'indices' and fitted"),
        "compare_fishing": ("directed_fishing", "f == f"),
        "compare_mortality": ("natural_mortality", "rate == rate"),
        "compare_selectivity": ("selectivity", "value == value"),
    }
    found = {}
    for name, (source, rows) in wanted.items():
        own = {label: t for label, t in assessments.items() if source in t}
        if len(own) < 2:
            continue
        chosen = [t[source].query(rows).assign(result=label) for label, t in own.items()]
        if any(map(len, chosen)):
            found[name] = pd.concat(chosen, ignore_index=True)
    return found


def comparison_items(summary: Summary, tables: Tables) -> Items:
    if "compare_timeseries" in tables:
        yield comparison_plot(tables["compare_timeseries"])
    if "compare_indices" in tables:
        rows = tables["compare_indices"]
        rows = rows.assign(panel=rows["series"] + " (" + rows["unit"] + ")")
        caption = "Points are the observations of the first model that has the series."
        labels = ("year", "predicted", "Year", "Index")
        yield from _plots(
            "compare_indices", "Each model's fit to the indices", caption, rows, labels
        )
    if "compare_fishing" in tables:
        rows, labels = tables["compare_fishing"], ("year", "f", "Year", "Directed F (per year)")
        caption = "It is on the scale of each model's own F_MSY."
        title = "Each model's directed fishing"
        yield from _plots("compare_fishing", title, caption, rows.assign(panel=""), labels)
    if "compare_mortality" in tables:
        rows, labels = tables["compare_mortality"], ("year", "rate", "Year", "M (per year)")
        rows, title = rows.assign(panel=rows["crab"]), "Each model's natural mortality"
        yield from _plots("compare_mortality", title, "For each kind of crab.", rows, labels)
    if "compare_selectivity" in tables:
        rows = tables["compare_selectivity"]
        rows = rows.assign(panel=rows["fleet"] + " " + rows["curve"] + ", " + rows["crab"])
        last = rows["years"].str.extract(r"(\d+)$")[0].astype(int)
        rows = rows[last == last.groupby([rows["result"], rows["panel"]]).transform("max")]
        labels = ("size", "value", f"Size ({summary['units'].get('size', 'mm')})", "Share")
        caption, title = "Each curve is that of its last period.", "Each model's selectivity"
        yield from _plots("compare_selectivity", title, caption, rows, labels)
    if "compare_quantities" in tables:
        yield Table("compare_quantities", "Quantities", "Changes are relative to the first result.")
        caption = "They compare only between models with the same data and weights."
        yield Table("compare_components", "Likelihood components", caption, folded=True)


def comparison_plot(series: pd.DataFrame) -> Plot:
    draw = partial(overlaid, series.rename(columns={"result": "line"}))
    title = "Each model's biomass and recruitment"
    return Plot("comparison", title, "Where the lines part, the changes matter.", draw)


def _plots(
    name: str, title: str, caption: str, rows: pd.DataFrame, labels: tuple[str, ...]
) -> Items:
    panels, results = rows["panel"].unique(), list(rows["result"].unique())
    for first in range(0, len(panels), _PANELS_IN_A_FIGURE):
        own = rows[rows["panel"].isin(panels[first : first + _PANELS_IN_A_FIGURE])]
        draw = partial(_lines, own, results, *labels)
        yield Plot(name, title + ", continued" * bool(first), caption, draw)


def _lines(table: pd.DataFrame, results: list[str], x: str, y: str, across: str, up: str) -> Figure:
    groups = list(table.groupby("panel", sort=False))
    figure, panels = style.panels([str(name) for name, _ in groups], across, up)
    for axes, (_, rows) in zip(panels, groups, strict=True):
        if "observed" in rows:
            first = rows[rows["result"] == rows["result"].iloc[0]]
            axes.plot(first[x], first["observed"], "o", ms=3, color=style.GREY, label="Observed")
        for result, own in rows.groupby("result", sort=False):
            own = own.sort_values(x)
            axes.plot(own[x], own[y], label=result, **style.look(results.index(str(result))))
        style.amounts(axes)
    style.legend(figure, verbatim=True)
    return figure
