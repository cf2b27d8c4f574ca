"""What the figures share: colours that colour-blind readers can tell apart, and layout."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

# Okabe and Ito (2008).
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#000000", "#777777"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
DASHES = ("-", "--", ":", "-.")
WIDTH = 9.0

SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a dollar sign in a name is only that
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "figure.labelsize": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(linestyle=DASHES) * cycler(color=COLOURS),
    "lines.markersize": 4,
}


def single(x: str, y: str, height: float = 4.0) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, height), layout="constrained")
    axes = figure.subplots()
    label(axes, x, y)
    return figure, axes


def panels(
    titles: Sequence[str], x: str = "", y: str = "", columns: int = 2, height: float = 2.5
) -> tuple[Figure, list[Axes]]:
    """A panel for each title, row by row, with one label for all their axes."""
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = Figure((WIDTH, max(3.8, rows * height + 0.4)), layout="constrained")
    found = [figure.add_subplot(rows, columns, place + 1) for place in range(len(titles))]
    for axes, title in zip(found, titles, strict=True):
        axes.set_title(wrapped(title, 100 // columns), loc="left")
        if x == "Year":
            whole_numbers(axes)
    if x:
        figure.supxlabel(x)
    if y:
        figure.supylabel(y)
    return figure, found


def label(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    if x == "Year":
        whole_numbers(axes)


def whole_numbers(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def amounts(axes: Axes, from_zero: bool = True) -> None:
    """Call after drawing. The vertical axis shows 40,000 and not 4e4."""
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    if from_zero and not axes.dataLim.ymin < 0:
        axes.set_ylim(bottom=0)


def legend(figure: Figure, sources: Iterable[Axes] | None = None, columns: int = 5) -> None:
    """One legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes if sources is None else sources:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        longest = max(map(len, entries))
        columns = max(1, min(columns, 125 // (longest + 8)))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


def ordered_colours(count: int) -> np.ndarray:
    """From dark to light, for things that have an order."""
    return matplotlib.colormaps["viridis"](np.linspace(0.05, 0.9, count))


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=2, placeholder="...")
