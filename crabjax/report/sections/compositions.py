"""The section on the fit to size compositions."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.items import Plot, Summary, Tables, amount, slug
from crabjax.report.words import words

_LARGEST_BUBBLE = 4.0  # standard deviations
_BUBBLES: dict[bool, dict[str, Any]] = {
    True: {"facecolors": style.BLUE, "edgecolors": style.BLUE, "lw": 0.6, "alpha": 0.7},
    False: {"facecolors": "none", "edgecolors": style.VERMILION, "lw": 0.6, "alpha": 0.7},
}


def composition_items(summary: Summary, tables: Tables) -> Iterator[Plot]:
    if "fit_compositions" not in tables:
        return
    size, means = f"Size ({summary['units']['size']})", tables["fit_mean_sizes"]
    table = tables["fit_compositions"].sort_values("fitted", ascending=False, kind="stable")
    for name, cells in table.groupby("series", sort=False):
        title = f"Size compositions: {words(name)}" + (
            "" if cells["fitted"].any() else " (not fitted)"
        )
        caption = (
            "Above: the mean of all years, and mean size with 95% intervals from the sample "
            "sizes. Below: residuals, filled where more crab were seen than predicted. "
            "Any beyond 4 SDs are drawn as 4. Patches or diagonals of one sign show misfit."
        )
        draw = partial(overview, cells, means[means["series"] == name], size)
        yield Plot(slug(f"sizes {name}"), title, caption, draw)
        caption = (
            "Each year's proportions as they are fitted, with the sample size N. An end bin holds "
            "any tail that was compressed into it, and joined series add up to 1 together."
        )
        draw = partial(by_year, cells, size)
        yield Plot(slug(f"sizes by year {name}"), f"{title}, by year", caption, draw)


def overview(cells: pd.DataFrame, means: pd.DataFrame, size: str) -> Figure:
    figure = Figure((style.WIDTH, 6.4), layout="constrained")
    grid = figure.subplots(2, 2, height_ratios=(2, 3))
    pooled, mean_size = grid[0]

    shares = cells.groupby("size")[["observed", "predicted"]].sum() / cells["sample"].nunique()
    pooled.bar(
        shares.index, shares["observed"], _bin_width(cells), color=style.PALE, label="Observed"
    )
    pooled.plot(shares.index, shares["predicted"], ".-", color=style.BLUE, label="Model")
    style.label(pooled, size, "Mean proportion")

    means = means.sort_values("year", kind="stable")
    year, observed, margin = means["year"], means["observed"], 1.96 * means["sd"]
    limits = np.clip([observed - margin, observed + margin], *cells["size"].agg(["min", "max"]))
    mean_size.vlines(year, *limits, color=style.GREY, lw=0.8)
    mean_size.plot(year, observed, "o", ms=3, color=style.BLACK)
    style.line_by_year(mean_size, year, means["predicted"])
    style.label(mean_size, "Year", f"Mean {size[0].lower()}{size[1:]}")

    names = {"pearson": "Pearson residuals", "osa": "One-step-ahead residuals"}
    for axes, (column, title) in zip(grid[1], names.items(), strict=True):
        _bubbles(axes, cells, cells[column].to_numpy(float), key=column == "osa")
        axes.set_title(title, loc="left")
        style.label(axes, "Year", size)
    style.legend(figure)
    return figure


def by_year(cells: pd.DataFrame, size: str) -> Figure:
    samples = list(cells.sort_values("size").groupby(["year", "sample"]))
    highest = cells[["observed", "predicted"]].to_numpy().max()
    half = _bin_width(cells) / 2
    span = pd.Series([cells["size"].min() - half, cells["size"].max() + half])
    grid = style.Cells(len(samples), span, highest, size, "Proportion")
    for place, ((year, _), rows) in enumerate(samples):
        sides = (rows["size"].to_numpy()[:, None] + [-half, -half, half, half]).ravel()
        heights = (rows["observed"].to_numpy()[:, None] * [0, 1, 1, 0]).ravel()
        grid.axes.fill(*grid.at(place, sides, heights), color=style.PALE, lw=0, label="Observed")
        line = grid.at(place, rows["size"], rows["predicted"])
        grid.axes.plot(*line, color=style.BLUE, ls="-", lw=1.1, label="Model")
        grid.name(place, f"{year}, N={amount(rows['sample_size'].iloc[0], 3)}")
    style.legend(grid.figure)
    return grid.figure


def _bubbles(axes: Axes, cells: pd.DataFrame, residuals: np.ndarray, key: bool) -> None:
    crowding = max(np.ptp(cells["year"].to_numpy()) + 1, cells["size"].nunique())
    scale = float(np.clip(700 / crowding, 14, 45))
    for sign in (1, -1):
        own = sign * residuals > 0
        area = scale * np.minimum(np.abs(residuals[own]), _LARGEST_BUBBLE)
        where = cells["year"][own], cells["size"][own]
        axes.scatter(*where, area, rasterized=True, **_BUBBLES[sign > 0])
    if key:
        marks = {
            f"{value:+g}": axes.scatter([], [], scale * abs(value), **_BUBBLES[value > 0])
            for value in (_LARGEST_BUBBLE, 2, 1, -1, -2, -_LARGEST_BUBBLE)
        }
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handletextpad": 0}
        axes.legend(marks.values(), marks, title="SDs", **place)
    room = _bin_width(cells)
    axes.set_ylim(cells["size"].min() - room, cells["size"].max() + room)
    axes.set_xlim(cells["year"].min() - 1, cells["year"].max() + 1)


def _bin_width(cells: pd.DataFrame) -> float:
    steps = np.diff(np.unique(cells["size"]))
    return float(steps.min()) if steps.size else 1.0
