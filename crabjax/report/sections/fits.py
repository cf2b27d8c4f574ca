"""The sections on the data, and on the fit to all of them but size compositions."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crabjax.model.ranges import expand
from crabjax.report import style
from crabjax.report.items import Plot, Summary, Table, Tables, slug
from crabjax.report.words import words

_SERIES_IN_A_FIGURE = 2
_MOST_ROWS = 36  # of a figure of the data's years
DATA_KINDS = {
    "catch": "Catch",
    "effort": "Effort",
    "indices": "Index",
    "survey": "Survey",
    "size_compositions": "Size compositions",
    "increments": "Molt increments",
    "maturity": "Maturity",
    "tags": "Tags",
    "covariates": "Covariate",
    "custom": "Other",
}
_KINDS = {"indices": "Index", "catch": "Catch"}


def data_items(summary: Summary, tables: Tables) -> Iterator[Plot | Table]:
    if "series" not in tables:
        return
    used = tables["series"].query("fitted and years != ''")
    for first in range(0, len(used), _MOST_ROWS):
        rows = used.iloc[first : first + _MOST_ROWS][["kind", "series", "fleet", "years"]]
        rows = rows.assign(year=rows.pop("years").map(lambda years: list(expand(years, 0, 0))))
        title = "Data by year" + ", continued" * bool(first)
        draw = partial(coverage, rows.explode("year").astype({"year": int}))
        yield Plot("data_coverage", title, "The years of each series that is used.", draw)
    columns = ("kind", "series", "years", "fitted", "likelihood", "weight")
    yield Table("series", "Series of data", columns=columns, folded=True)


def fit_items(summary: Summary, tables: Tables) -> Iterator[Plot | Table]:
    caption = (
        "Left: observations with 95% intervals from their CVs, and the model's line. An orange "
        "bar shows any added CV. Right: residuals in standard deviations, which should scatter "
        "between the dotted lines."
    )
    totals_table = tables.get("fit_totals", pd.DataFrame(columns=["kind", "fleet"]))
    for kind, label in _KINDS.items():
        for fleet, rows in totals_table[totals_table["kind"] == kind].groupby("fleet", sort=False):
            names = list(
                rows.sort_values("fitted", ascending=False, kind="stable")["series"].unique()
            )
            for first in range(0, len(names), _SERIES_IN_A_FIGURE):
                title = f"{label}: {words(fleet)}" + (", continued" if first else "")
                own = names[first : first + _SERIES_IN_A_FIGURE]
                draw = partial(totals, rows[rows["series"].isin(own)], own)
                yield Plot(slug(f"{label} {fleet}"), title, caption, draw)
    if "fit_increments" in tables:
        caption = "Each point is one crab's growth at a molt. The line is the model's mean."
        draw = partial(increments, tables["fit_increments"], summary["units"]["size"])
        yield Plot("molt_increments", "Molt increments", caption, draw)
    if "fit_maturity" in tables:
        caption = "The mature share of new-shell crab. Larger points come from larger samples."
        for name, rows in tables["fit_maturity"].groupby("series", sort=False):
            draw = partial(maturity, rows, summary["units"]["size"])
            yield Plot(slug(f"maturity {name}"), f"Maturity: {words(name)}", caption, draw)
    if "fit_tags" in tables:
        caption = "The sizes at which tagged crab were recaptured, summed over sizes at release."
        keys = ["sex", "years_at_liberty", "size"]
        for name, rows in tables["fit_tags"].groupby("series", sort=False):
            sums = rows.groupby(keys, as_index=False)[["observed", "predicted"]].sum()
            draw = partial(tags, sums, summary["units"]["size"])
            yield Plot(slug(f"tags {name}"), f"Tags: {words(name)}", caption, draw)


def coverage(table: pd.DataFrame) -> Figure:
    groups = list(table.groupby(["kind", "series", "fleet"], sort=False))
    figure, axes = style.single("Year", "", height=1.6 + 0.25 * len(groups))
    kinds, labels = list(table["kind"].unique()), []
    for place, (_, rows) in enumerate(groups):
        kind, name, fleet = rows.iloc[0][["kind", "series", "fleet"]]
        colour = style.COLOURS[kinds.index(kind) % len(style.COLOURS)]
        axes.barh(place, 0.8, 0.6, rows["year"] - 0.4, color=colour, label=DATA_KINDS[kind])
        labels.append(f"{fleet} effort" if kind == "effort" else name)
    axes.set_yticks(range(len(groups)), [style.wrapped(label, 50) for label in labels])
    years = table["year"].min() - 1, table["year"].max() + 1
    axes.set(xlim=years, ylim=(len(groups) - 0.4, -0.6))
    style.legend(figure)
    return figure


def tags(table: pd.DataFrame, unit: str) -> Figure:
    groups = list(table.groupby(["sex", "years_at_liberty"]))
    titles = [f"{sex}s, {n:g} year{'s' * (n > 1)} at liberty" for (sex, n), _ in groups]  # type: ignore[operator]
    figure, panels = style.panels(titles, f"Size at recapture ({unit})", "Recaptures", 3)
    for axes, (_, rows) in zip(panels, groups, strict=True):
        width = np.diff(rows["size"]).min() if len(rows) > 1 else 1.0
        axes.bar(rows["size"], rows["observed"], width, color=style.PALE, label="Observed")
        axes.plot(rows["size"], rows["predicted"], ".-", color=style.BLUE, label="Model")
    style.legend(figure)
    return figure


def totals(table: pd.DataFrame, names: list[str]) -> Figure:
    figure = Figure((style.WIDTH, 0.9 + 2.5 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 2, squeeze=False, sharex="row", width_ratios=(5, 3))
    for (left, right), name in zip(grid, names, strict=True):
        rows = table[table["series"] == name].sort_values("year", kind="stable")
        year, observed, fitted = rows["year"], rows["observed"], rows["fitted"].any()
        # A series that is not fitted can have years in which its fleet has no gear.
        known = rows["fitted"] | (rows["predicted"] > 0)
        spread = np.exp(1.96 * np.sqrt(np.log1p(rows["cv"] ** 2)))
        if (added := rows[rows["extra_cv"] > 0.05 * rows["cv"]]).size:
            wider = np.exp(1.96 * np.sqrt(np.log1p(added["total_cv"] ** 2)))
            limits = added["observed"] / wider, added["observed"] * wider
            left.vlines(added["year"], *limits, color=style.ORANGE, lw=1, label="With added CV")
        left.vlines(year, observed / spread, observed * spread, color=style.GREY, lw=1)
        left.plot(year, observed, "o", ms=3, color=style.BLACK, label="Observed")
        style.line_by_year(left, year, rows["predicted"].where(known), label="Model")
        left.set_title(style.wrapped(name + ("" if fitted else " (not fitted)"), 50), loc="left")
        style.label(left, "Year", f"{_KINDS[rows['kind'].iloc[0]]} ({rows['unit'].iloc[0]})")
        style.amounts(left)
        # One vague observation should not flatten all the others.
        highest = 2 * max(observed.max(), rows["predicted"].max())
        if 0 < highest < left.get_ylim()[1]:
            left.set_ylim(top=highest)
        style.residual_bars(right, year, rows["standardised"].where(known))
        style.label(right, "Year", "Residual (SDs)")
        right.locator_params("x", nbins=4)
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
