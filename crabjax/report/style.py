"""What the figures share: colours that colour-blind readers can tell apart, and layout."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from crabjax.report.words import SYMBOL, words

# Okabe and Ito (2008).
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#000000", "#777777"
PALE = "#BBBBBB"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
DASHES = ("-", "--", ":", "-.")
WIDTH = 9.0  # inches; printed at 6.5, the smallest text is of 8 points
SMALL = 11
PLAIN = "{x:,.10g}"

SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a dollar sign in a name is only that
    "mathtext.default": "regular",
    "font.size": 12,
    "axes.titlesize": 12,
    "figure.labelsize": 12,
    **dict.fromkeys(("legend.fontsize", "xtick.labelsize", "ytick.labelsize"), SMALL),
    "svg.fonttype": "none",  # so that labels can be edited
    "svg.hashsalt": "crabjax",
    "pdf.fonttype": 42,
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
        axes.set_title(wrapped(title, 80 // columns), loc="left")
        if x == "Year":
            whole_numbers(axes)
    if x:
        figure.supxlabel(x)
    if y:
        figure.supylabel(y)
    return figure, found


def label(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=words(x), ylabel=words(y))
    if x == "Year":
        whole_numbers(axes)


def whole_numbers(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))


def amounts(axes: Axes, from_zero: bool = True) -> None:
    """Call after drawing. The vertical axis shows 40,000 and not 4e4."""
    axes.yaxis.set_major_formatter(PLAIN)
    if from_zero and not axes.dataLim.ymin < 0:
        axes.set_ylim(bottom=0)


def plain_logs(axis: Axis) -> None:
    """Ticks such as 0.5 and 20 on a log scale."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 3000 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def legend(figure: Figure, columns: int = 5, verbatim: bool = False) -> None:
    """One legend above the panels, with each label once. Models' names are `verbatim`."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        labels = [textwrap.fill(text if verbatim else words(text), 88) for text in entries]
        columns = max(1, min(columns, 102 // (max(map(len, labels)) + 9)))
        figure.legend(entries.values(), labels, loc="outside upper center", ncols=columns)


def set_symbols(figure: Figure) -> None:
    """Give B_MSY its subscript, except beside text that matplotlib would take for mathematics."""
    for text in figure.findobj(Text):
        if SYMBOL.search(text.get_text()) and not {"$", "\\"} & set(text.get_text()):
            text.set(text=SYMBOL.sub(r"\1$_{\2}$", text.get_text()), parse_math=True)


def look(place: int) -> dict[str, Any]:
    """Lines differ in their dashes too, so that they survive printing in grey."""
    return {"color": COLOURS[place % (len(COLOURS) - 1)], "ls": DASHES[place % len(DASHES)]}


def ordered_colours(count: int) -> np.ndarray:
    """From dark to light, for things that have an order."""
    return matplotlib.colormaps["viridis"](np.linspace(0.05, 0.9, count))


def year_shades(first: int, last: int) -> ScalarMappable:
    return ScalarMappable(Normalize(first, last), "viridis_r")


def line_by_year(axes: Axes, years: Any, values: Any, label: str | None = None) -> None:
    """The model's line, broken where years have no observation."""
    years, values = np.asarray(years, float), np.asarray(values, float)
    gaps = np.flatnonzero(np.diff(years) > 1) + 1
    broken = np.insert(years, gaps, np.nan), np.insert(values, gaps, np.nan)
    axes.plot(*broken, "-", marker="_", ms=5, mew=1.5, color=BLUE, label=label)


def residual_bars(axes: Axes, years: Any, residuals: Any) -> None:
    axes.bar(years, residuals, 0.6, color=np.where(np.asarray(residuals) > 0, BLUE, VERMILION))
    axes.axhline(0, color=BLACK, lw=0.8)
    for limit in (-1.96, 1.96):
        axes.axhline(limit, color=GREY, ls=":")


class Cells:
    """Dozens of small panels on one scale. They share one Axes, which draws many times faster."""

    def __init__(self, count: int, x: Any, highest: float, x_label: str, y_label: str) -> None:
        self.columns = min(count, 5 if count > 16 else 4)
        rows = math.ceil(count / self.columns)
        self.low, self.span, self.highest = min(x), (max(x) - min(x)) or 1.0, highest or 1.0
        self.figure, self.axes = single(x_label, y_label, 1.3 + rows * (0.85 if rows > 3 else 1.4))
        across = _ticks(self.low, self.low + self.span, 3)
        up = next(own for n in (2, 3, 5) if len(own := _ticks(0, self.highest, n)) > 1)
        places = np.concatenate([self.at(column, across, 0)[0] for column in range(self.columns)])
        self.axes.set_xticks(places, [f"{value:g}" for value in across] * self.columns)
        places = np.concatenate([self.at(row * self.columns, 0, up)[1] for row in range(rows)])
        self.axes.set_yticks(places, [f"{value:g}" for value in up] * rows)
        self.axes.set(xlim=(0, self.columns), ylim=(-rows - 0.04, 0))
        for place in range(count):
            corner = self.at(
                place, self.low + self.span * np.array([0, 0, 1]), [self.highest, 0, 0]
            )
            self.axes.plot(*corner, color=GREY, ls="-", lw=0.5)

    def at(self, place: int, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        row, column = divmod(place, self.columns)
        across = 0.06 + 0.88 * (np.asarray(x, float) - self.low) / self.span
        return column + across, 0.72 * np.asarray(y, float) / self.highest - row - 1

    def name(self, place: int, text: str) -> None:
        row, column = divmod(place, self.columns)
        self.axes.text(column + 0.08, -row - 0.12, text, va="top", fontsize=SMALL)


def _ticks(low: float, high: float, count: int) -> np.ndarray:
    ticks = np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))
    return ticks[(ticks >= low) & (ticks <= high)]


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(words(text), width, max_lines=3, placeholder="...")
