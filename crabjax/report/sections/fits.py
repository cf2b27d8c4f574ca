"""The section on the fit to indices, catches, molt increments and maturity."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.items import Plot, Summary, Table, Tables, slug

_SERIES_IN_A_FIGURE = 4
_KINDS = {"indices": "Index", "catch": "Catch"}


def fit_items(summary: Summary, tables: Tables) -> Iterator[Plot | Table]:
    caption = (
        "Left: observations with 95% intervals from their CVs, and the model's line. Right: "
        "residuals in standard deviations, which should scatter between the dotted lines."
    )
    totals_table = tables.get("fit_totals", pd.DataFrame(columns=["kind", "fleet"]))
    for kind, label in _KINDS.items():
        for fleet, rows in totals_table[totals_table["kind"] == kind].groupby("fleet", sort=False):
            names = list(
                rows.sort_values("fitted", ascending=False, kind="stable")["series"].unique()
            )
            for first in range(0, len(names), _SERIES_IN_A_FIGURE):
                title = f"{label}: {fleet}" + (", continued" if first else "")
                draw = partial(totals, rows, names[first : first + _SERIES_IN_A_FIGURE])
                yield Plot(slug(f"{label} {fleet}"), title, caption, draw)
    if "fit_increments" in tables:
        caption = "Each point is one crab's growth at a molt. The line is the model's mean."
        draw = partial(increments, tables["fit_increments"], summary["units"]["size"])
        yield Plot("molt_increments", "Molt increments", caption, draw)
    if "fit_maturity" in tables:
        caption = "The mature share of new-shell crab. Larger points come from larger samples."
        for name, rows in tables["fit_maturity"].groupby("series", sort=False):
            draw = partial(maturity, rows, summary["units"]["size"])
            yield Plot(slug(f"maturity {name}"), f"Maturity: {name}", caption, draw)


def totals(table: pd.DataFrame, names: list[str]) -> Figure:
    figure = Figure((style.WIDTH, 0.6 + 2.3 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 2, squeeze=False, sharex="row", width_ratios=(5, 3))
    for (left, right), name in zip(grid, names, strict=True):
        rows = table[table["series"] == name].sort_values("year", kind="stable")
        year, observed, fitted = rows["year"], rows["observed"], rows["fitted"].any()
        # A series that is not fitted can have years in which its fleet has no gear.
        known = rows["fitted"] | (rows["predicted"] > 0)
        spread = np.exp(1.96 * np.sqrt(np.log1p(rows["cv"] ** 2)))
        left.vlines(year, observed / spread, observed * spread, color=style.GREY, lw=0.8)
        left.plot(year, observed, "o", ms=3, color=style.BLACK, label="Observed")
        style.line_by_year(left, year, rows["predicted"].where(known), label="Model")
        left.set_title(style.wrapped(name + ("" if fitted else " (not fitted)"), 65), loc="left")
        style.label(left, "Year", f"{_KINDS[rows['kind'].iloc[0]]} ({rows['unit'].iloc[0]})")
        style.amounts(left)
        # One vague observation should not flatten all the others.
        highest = 2 * max(observed.max(), rows["predicted"].max())
        if 0 < highest < left.get_ylim()[1]:
            left.set_ylim(top=highest)
        style.residual_bars(right, year, rows["standardised"].where(known))
        style.label(right, "Year", "Residual (SDs)")
    style.legend(figure)
    return figure


def increments(table: pd.DataFrame, unit: str) -> Figure:
    groups = list(table.groupby("series", sort=False))
    titles = [str(name) for name, _ in groups]
    figure, panels = style.panels(titles, f"Size before the molt ({unit})", f"Increment ({unit})")
    for axes, (_, rows) in zip(panels, groups, strict=True):
        rows = rows.sort_values("size")
        axes.plot(
            rows["size"], rows["observed"], "o", color=style.GREY, alpha=0.6, label="Observed"
        )
        axes.plot(rows["size"], rows["predicted"], color=style.BLUE, lw=2, label="Model")
        style.amounts(axes)
    style.legend(figure)
    return figure


def maturity(table: pd.DataFrame, unit: str) -> Figure:
    cells = style.Cells(
        table["year"].nunique(), table["size"], 1.0, f"Size ({unit})", "Mature share"
    )
    largest = table["sample_size"].max() or 1.0
    for place, (year, rows) in enumerate(table.sort_values("size").groupby("year")):
        area = 2 + 22 * rows["sample_size"] / largest
        observed = cells.at(place, rows["size"], rows["observed"])
        cells.axes.scatter(*observed, area, style.GREY, lw=0, label="Observed")
        predicted = cells.at(place, rows["size"], rows["predicted"])
        cells.axes.plot(*predicted, color=style.BLUE, ls="-", lw=1.2, label="Model")
        cells.name(place, str(year))
    style.legend(cells.figure)
    return cells.figure
