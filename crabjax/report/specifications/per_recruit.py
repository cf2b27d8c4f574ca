"""Per-recruit curves and currencies, as a page of their own or a section of an assessment's."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from crabjax.management.stock_recruit import relative_recruits
from crabjax.report import style
from crabjax.report.items import Items, Plot, Section, Summary, Table, Tables, amount
from crabjax.report.page import write_study_report
from crabjax.store.folder import ResultFolder

_PREFIX = "per_recruit_"
_SHOWN = ("currency", "from_size", "b_msy", "f_msy", "status_ratio", "f_ofl", "ofl", "ofl_se")
_OF_DRAWS = ("ofl_q05", "ofl_q95", "max_abc", "abc")
_ACROSS = "Directed F (per year; logarithmic above 0.1)"


def sentences(found: Summary) -> list[str]:
    def rate(name: str) -> str:
        se = found["standard_errors"][name]
        error = f" (SE {amount(se, 2)})" if se is not None else ""
        return (
            "not found up to an F of 1,000"
            if found[name] is None
            else amount(found[name], 4) + error
        )

    scenarios = pd.DataFrame(found["scenarios"])
    over = {name: scenarios[name].unique() for name in ("currency", "curve", "steepness")}
    least = found["maximin_least_yield"]
    maximin = (
        f"The maximin F is {rate('maximin')}, where every scenario gives at least "
        f"{100 * (least or 0):.1f}% of its own greatest yield."
    )
    if least is None:
        maximin = "There is no maximin F, since in some scenario bycatch alone leaves no stock."
    basis = "the same share of its unfished biomass" if found["tier"] == 3 else "its own mean"
    return [
        f"F0.1 is {rate('f01')}, and F_max is {rate('f_max')}. Yield is the retained catch at "
        "mean recruitment, while bycatch goes on at its average.",
        f"{maximin} The scenarios cross the currencies ({', '.join(over['currency'])}) with "
        f"{' and '.join(map(str.title, over['curve']))} curves of steepness "
        f"{', '.join(f'{h:.3g}' for h in over['steepness'])}. A Ricker curve has the first slope "
        "of the Beverton-Holt curve of that steepness.",
        "A currency counts the mature males from its size up, and a bin that the size cuts in "
        f"proportion. Each has the same fit and control rule, and {basis} as B_MSY. SPR is "
        "measured against no fishing at all.",
    ]


def per_recruit_items(summary: Summary, tables: Tables) -> Items:
    if found := summary.get("per_recruit"):
        yield from sentences(found)
        yield from _items(found, tables, _PREFIX, summary["units"]["biomass"])


def write_per_recruit_report(
    folder: ResultFolder, command: str, found: Summary, tables: Tables
) -> None:
    sections = [Section("Per recruit", tuple(_items(found, tables, "", found["units"]["biomass"])))]
    subject = "yield and spawning biomass per recruit"
    write_study_report(folder, command, subject, found, sentences(found), tables, sections)


def _items(found: Summary, tables: Tables, prefix: str, unit: str) -> Items:
    curves = tables[f"{prefix}curves"]
    caption = f"In {unit}. The ABC is the buffered OFL."
    if found["p_star"] is not None:
        caption += f" It is at most the maximum, at P* = {found['p_star']:g} of the same draws."
    yield Table(f"{prefix}currencies", "The OFL in each currency", caption, _SHOWN + _OF_DRAWS)
    caption = "Bands, where the model was fitted, are 1.96 standard errors on each side."
    yield Plot("per_recruit", "Yield and SPR", caption, partial(_curves, found, curves, unit))
    caption = f"F35 leaves 35% of unfished biomass in its currency, and so on. Yield is in {unit}."
    yield Table(f"{prefix}rates", "Reference fishing rates", caption)
    if found["maximin"] is not None:
        caption = "A line is one currency and stock-recruit curve. The maximin tops the lowest."
        yield Plot("maximin", "The maximin F", caption, partial(_maximin, found, curves))
        caption = "Each one's yield at the maximin F, as a share of its own greatest."
        yield Table(f"{prefix}scenarios", "The maximin's scenarios", caption, folded=True)


def _curves(found: Summary, curves: pd.DataFrame, unit: str) -> Figure:
    titles = [f"Retained yield ({unit})", "Spawning biomass per recruit, as a share of unfished"]
    figure, (yields, spawners) = style.panels(titles, _ACROSS)
    groups = list(curves.groupby("currency", sort=False))
    _banded(yields, groups[0][1], "retained_yield", color=style.BLACK, ls="-")
    for place, (name, rows) in enumerate(groups):
        _banded(spawners, rows, "spr", label=name, **style.look(place))
    for name, label, dashes in (("f01", "F0.1", ":"), ("f_max", "F_max", "--")):
        if found[name] is not None:
            yields.axvline(found[name], color=style.GREY, ls=dashes, label=label)
    for axes in (yields, spawners):
        _rates_across(axes, found)
        style.amounts(axes)
    spawners.set_ylim(0, 1)
    style.legend(figure)
    return figure


def _maximin(found: Summary, curves: pd.DataFrame) -> Figure:
    figure, axes = style.single(_ACROSS, "Yield, as a share of that scenario's greatest")
    names, lines = list(found["currencies"]), []
    for one in found["scenarios"]:
        rows = curves[curves["currency"] == one["currency"]]
        f = np.interp(np.linspace(0, len(rows) - 1, 600), np.arange(len(rows)), rows["f"])
        retained, spr = CubicSpline(rows["f"], rows[["retained_yield", "spr"]])(f).T
        own = retained * relative_recruits(one["curve"], one["steepness"], spr)
        lines.append(own / own.max())
        look = style.look(names.index(one["currency"]))
        look["ls"] = "--" if one["curve"] == "ricker" else "-"
        axes.plot(f, lines[-1], lw=0.8, label=f"{one['currency']}, {one['curve'].title()}", **look)
    axes.plot(f, np.min(lines, axis=0), color=style.BLACK, ls="-", lw=2, label="the lowest")
    axes.axvline(found["maximin"], color=style.GREY, ls=":", label="maximin F")
    _rates_across(axes, found)
    axes.set_ylim(0, 1.02)
    style.legend(figure, columns=4)
    return figure


def _banded(axes: Axes, rows: pd.DataFrame, name: str, **look: Any) -> None:
    margin = 1.96 * rows[f"{name}_se"]
    low, high = (rows[name] - margin).clip(lower=0), rows[name] + margin
    axes.fill_between(rows["f"], low, high, color=look["color"], alpha=0.15, lw=0)
    axes.plot(rows["f"], rows[name], **look)


def _rates_across(axes: Axes, found: Summary) -> None:
    rates = [one["f"] for one in found["rates"] if one["f"] is not None]
    axes.set_xscale("symlog", linthresh=0.1, linscale=0.4)
    axes.set_xlim(0, min(3 * max([*rates, 1.0]), 1000))
    axes.xaxis.set_major_formatter("{x:g}")
