"""Figures of how models differ: their curves, and the steps from one OFL to another."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.items import Plot


def curves_plot(table: pd.DataFrame) -> Plot:
    return Plot("curves", "Curves", "Each is that of its last period.", partial(_curves, table))


def waterfall_plot(steps: pd.DataFrame, unit: str) -> Plot:
    caption = "Each bar is what one change does, after those above it."
    return Plot("waterfall", "The bridge", caption, partial(_waterfall, steps, unit))


def _curves(table: pd.DataFrame) -> Figure:
    groups, labels = list(table.groupby(["curve", "crab"], sort=False)), table["result"].unique()
    titles = [f"{curve}, {crab}" for (curve, crab), _ in groups]
    figure, panels = style.panels(titles, "Size", columns=3 if len(groups) > 4 else 2, height=2.1)
    for axes, (_, rows) in zip(panels, groups, strict=True):
        for place, label in enumerate(labels):
            if len(own := rows[rows["result"] == label]):
                axes.plot(own["size"], own["value"], label=label, **style.look(place))
        style.amounts(axes)
    style.legend(figure, verbatim=True)
    return figure


def _waterfall(steps: pd.DataFrame, unit: str) -> Figure:
    """The ends are points and not bars, so that the axis need not start at zero."""
    ofl, rows = steps["ofl"].to_numpy(float), np.arange(len(steps) + 1)
    figure, axes = style.single(f"OFL ({unit})", "", height=1.4 + 0.42 * len(rows))
    change = np.diff(ofl)
    colours = np.where(change > 0, style.BLUE, style.VERMILION)
    bars = axes.barh(rows[1:-1], change, 0.6, left=ofl[:-1], color=colours)
    for bar, trusted in zip(bars, steps["trusted"][1:], strict=True):
        bar.set_hatch("" if trusted else "//")
    axes.vlines(ofl, rows[:-1], rows[1:], color=style.GREY, lw=0.7)
    axes.plot(ofl[[0, -1]], rows[[0, -1]], "o", color=style.BLACK, ms=7)
    failed = ["" if trusted else " (failed)" for trusted in steps["trusted"][1:]]
    places = max(4 - int(np.log10(np.nanmax([*ofl, 1e-3]))), 0)  # five digits of the largest
    effects = (f"{one:+z,.{places}f}{mark}" for one, mark in zip(change, failed, strict=True))
    texts = [f"{ofl[0]:,.{places}f}", *effects, f"{ofl[-1]:,.{places}f}"]
    for row, right, text in zip(
        rows, [ofl[0], *np.fmax(ofl[1:], ofl[:-1]), ofl[-1]], texts, strict=True
    ):
        axes.annotate(text, (right, row), (7, 0), textcoords="offset points", va="center")
    axes.set_yticks(rows, [style.wrapped(text, 50) for text in (*steps["change"], "the new model")])
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.12)
    axes.xaxis.set_major_formatter(style.PLAIN)
    return figure
