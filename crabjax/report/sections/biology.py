"""The sections on the estimated biology of a size-structured stock, and on its fleets."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.items import Plot, Summary, Tables, slug
from crabjax.report.words import words

_MOST_NAMED_PERIODS = 5
_MOLTING = {
    "molting": "Chance of molting",
    "maturing": "Chance of maturing at a molt",
    "mature": "Mature share",
}


def biology_items(summary: Summary, tables: Tables) -> Iterator[Plot]:
    if "growth" not in tables:
        return
    unit = summary["units"]["size"]
    caption = "Where a crab that molts ends up: darker is likelier."
    yield Plot("growth", "Growth", caption, partial(growth, tables["growth"], unit))
    if "molting" in tables:
        table = tables["molting"].assign(curve=tables["molting"]["curve"].map(_MOLTING))
        caption = "The chance of maturing is by the size after the molt."
        draw = partial(curves, table, unit, "Probability")
        yield Plot("molting", "Molting and maturity", caption, draw)
    if "natural_mortality" in tables:
        draw = partial(natural_mortality, tables["natural_mortality"])
        yield Plot("natural_mortality", "Natural mortality", "For each kind of crab.", draw)
    caption = (
        "A cohort's sizes in each year after it recruits, without fishing and under the last "
        "year's biology. Each row is scaled to its own peak, beside the share that survives."
    )
    yield Plot("cohort", "Cohort progression", caption, partial(cohort, tables["cohort"], unit))
    caption = (
        "At the start of each year. A strong cohort shows as a streak that rises to the right."
    )
    draw = partial(numbers, tables["numbers"], unit, summary["units"]["numbers"])
    yield Plot("numbers_at_size", "Numbers at size", caption, draw)


def fleet_items(summary: Summary, tables: Tables) -> Iterator[Plot]:
    if "fishing" in tables:
        caption = "The rate at which fully selected crab are captured. Not all of them die."
        yield Plot("fishing", "Fishing by fleet", caption, partial(fishing, tables["fishing"]))
    if "selectivity" in tables:
        for fleet, rows in tables["selectivity"].groupby("fleet", sort=False):
            caption = "Selectivity is relative to full selection; retention is the share landed."
            if (rows["curve"] == "catchability").all():
                caption = "The share of the stock that the survey sees: q times selectivity."
            rows = rows.assign(curve=rows["curve"].str.capitalize())
            draw = partial(curves, rows, summary["units"]["size"], "Share")
            yield Plot(slug(f"selectivity {fleet}"), f"Selectivity: {words(fleet)}", caption, draw)


def curves(table: pd.DataFrame, unit: str, label: str) -> Figure:
    groups = list(table.groupby(["curve", "crab"], sort=False))
    titles = [f"{curve}, {crab}" for (curve, crab), _ in groups]
    columns = 1 if len(groups) == 3 else 2  # a wider panel has room for its legend
    figure, panels = style.panels(titles, f"Size ({unit})", label, columns, height=2.8)
    for axes, (_, rows) in zip(panels, groups, strict=True):
        periods = list(rows.groupby("years", sort=False))
        if len(periods) > _MOST_NAMED_PERIODS:
            _coloured_by_year(figure, axes, rows)
        else:
            for place, (years, own) in enumerate(periods):
                axes.plot(own["size"], own["value"], label=_years(str(years)), **style.look(place))
            if len(periods) > 1:
                axes.legend(frameon=True, edgecolor="none", framealpha=0.85, handlelength=1.5)
        axes.set_ylim(min(0, rows["value"].min()), 1.06 * rows["value"].max())
    return figure


def growth(table: pd.DataFrame, unit: str) -> Figure:
    groups = list(table.groupby(["sex", "years"], sort=False))
    titles = [f"{sex.capitalize()}, {_years(years)}" for (sex, years), _ in groups]  # type: ignore[attr-defined,arg-type]
    x, y = (f"Size {when} the molt ({unit})" for when in ("before", "after"))
    figure, panels = style.panels(titles, x, y, height=3.4)
    for axes, (_, rows) in zip(panels, groups, strict=True):
        matrix = rows.pivot(index="new_size", columns="size", values="probability")
        mesh = axes.pcolormesh(matrix.columns, matrix.index, matrix, cmap="Blues", vmin=0, vmax=1)
        mean = matrix.index.to_numpy() @ matrix.to_numpy() / matrix.sum().to_numpy()
        axes.plot(matrix.columns, mean, color=style.VERMILION, ls="-", label="Mean")
        axes.plot(matrix.columns, matrix.columns, color=style.GREY, ls=":", label="No growth")
    style.legend(figure)
    figure.colorbar(mesh, ax=panels, label="Probability", aspect=30)
    return figure


def natural_mortality(table: pd.DataFrame) -> Figure:
    figure, axes = style.single("Year", "M (per year)", height=3.5)
    for place, (crab, rows) in enumerate(table.groupby("crab", sort=False)):
        axes.step(rows["year"], rows["rate"], where="mid", label=crab, **style.look(place))
    if table["rate"].max() > 20 * table["rate"].min() > 0:  # a die-off would flatten all else
        axes.set(yscale="log", ylabel="M (per year, log scale)")
        style.plain_logs(axes.yaxis)
    else:
        style.amounts(axes)
    style.legend(figure)
    return figure


def fishing(table: pd.DataFrame) -> Figure:
    groups = list(table.groupby("fleet", sort=False))
    figure, panels = style.panels([str(name) for name, _ in groups], "Year", "F (per year)")
    kinds = list(table["crab"].unique())
    for axes, (_, rows) in zip(panels, groups, strict=True):
        for crab, own in rows.groupby("crab", sort=False):
            place = kinds.index(crab)
            axes.plot(own["year"], own["rate"], label=crab, **style.look(place))
        style.amounts(axes)
    style.legend(figure)
    return figure


def cohort(table: pd.DataFrame, unit: str) -> Figure:
    groups = list(table.groupby("sex", sort=False))
    titles = [str(sex).capitalize() for sex, _ in groups]
    figure, panels = style.panels(titles, f"Size ({unit})", "Years after recruiting", height=5)
    for axes, (_, rows) in zip(panels, groups, strict=True):
        for _, own in rows.groupby("years_after"):
            after = own["years_after"].iloc[0]
            wide = own.pivot(index="size", columns="maturity", values="share")
            heights = 0.9 * wide.cumsum(axis=1) / (wide.sum(axis=1).max() or 1.0)
            edges, below = _edges(wide.index.to_numpy()), np.full(len(wide), float(after))
            for name, colour in zip(heights, (style.SKY, style.VERMILION), strict=False):
                top = after + heights[name].to_numpy()
                label = None if name == "all" else str(name).capitalize()
                axes.stairs(top, edges, baseline=below, fill=True, color=colour, label=label)
                below = top
            axes.text(
                edges[-1], after, f" {own['share'].sum():.0%}", va="bottom", fontsize=style.SMALL
            )
        axes.set_xlim(edges[0], edges[-1] + 0.16 * np.ptp(edges))
    style.legend(figure)
    return figure


def numbers(table: pd.DataFrame, unit: str, numbers_unit: str) -> Figure:
    groups = list(table.groupby("sex", sort=False))
    titles = [str(sex).capitalize() for sex, _ in groups]
    figure, panels = style.panels(titles, "Year", f"Size ({unit})", columns=1, height=2.8)
    for axes, (_, rows) in zip(panels, groups, strict=True):
        matrix = rows.pivot(index="size", columns="year", values="numbers")
        # A square-root scale, or the recruits would hide every larger crab.
        norm = PowerNorm(0.5, 0)
        mesh = axes.pcolormesh(matrix.columns, matrix.index, matrix, cmap="cividis", norm=norm)
        mesh.set_rasterized(True)
        figure.colorbar(mesh, ax=axes, label=f"Numbers ({numbers_unit})", format=style.PLAIN)
    return figure


def _coloured_by_year(figure: Figure, axes: Axes, rows: pd.DataFrame) -> None:
    first = rows["years"].str.extract(r"(\d+)")[0].astype(int)
    shades = style.year_shades(first.min(), first.max())
    for year, own in rows.groupby(first):
        colour = shades.to_rgba(np.asarray(year))
        axes.plot(own["size"], own["value"], color=colour, ls="-", lw=0.9)
    figure.colorbar(shades, ax=axes, label="First year", format="%d")


def _edges(midpoints: np.ndarray) -> np.ndarray:
    if len(midpoints) < 2:
        return midpoints + np.array([-0.5, 0.5])
    inner = (midpoints[:-1] + midpoints[1:]) / 2
    return np.array([2 * midpoints[0] - inner[0], *inner, 2 * midpoints[-1] - inner[-1]])


def _years(ranges: str) -> str:
    """A long list is shown by its ends."""
    parts = ranges.replace(":", "-").split(", ")
    return ", ".join(parts) if len(parts) < 3 else f"{ranges[:4]}-{ranges[-4:]}, with gaps"
