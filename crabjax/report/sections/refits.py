"""The sections on studies that fit the model again: peels, jitters, profiles and the like."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from crabjax.report import style
from crabjax.report.items import Items, Plot, Summary, Table, Tables, amount, slug
from crabjax.report.words import path_words, words

_RISE_AT_95 = 1.92
_MOST_COMPONENTS = 7
_SERIES = {"mmb": "MMB", "recruitment": "Recruitment"}
_SURVEYS = {"missing": "missing", "low": "guessed low", "high": "guessed high"}
_OUTCOME = ("objective", "converged", "ofl")
_CHANGED = " A refit changed optimum if a search found it a better one, which is shown."


def retrospective_items(summary: Summary, tables: Tables) -> Items:
    if "retro_peels" in tables:
        rhos = [
            f"{rho:+.3f} for {words(n)}"
            for n in _SERIES
            if (rho := summary["mohns_rho"].get(n)) is not None
        ]
        caption = (
            "Each line is a fit without its last years. "
            f"Mohn's rho is {' and '.join(rhos) or 'unknown'}: "
            "the mean of (peel - full fit) / full fit in each peel's last year. A positive "
            "value means that later data revise the estimates downwards."
        )
        peels = tables["retro_peels"]
        rows = tables["retro_timeseries"]
        rows = rows[~rows["peel"].isin(peels.loc[~peels["converged"], "peel"])]
        last = rows.groupby("peel")["year"].transform("max")
        draw = partial(overlaid, rows.assign(line="To " + last.astype(str)), summary["mohns_rho"])
        yield Plot("retrospective", "Retrospective analysis", caption, draw)
        caption = "A peel that did not converge is left out of the figure and of rho." + _CHANGED
        columns = ("peel", "last_year", *_OUTCOME, "b_msy", *(f"{s}_difference" for s in _SERIES))
        columns += ("changed_optimum",)
        yield Table("retro_peels", "Peels", caption, columns)
    if "hindcast_skill" in tables:
        caption = (
            "Each index is predicted from a fit that has seen only catches from that year on. "
            "A useful model lands nearer the observation than the previous observation does."
        )
        totals = tables.get("fit_totals")
        units = {} if totals is None else dict(zip(totals["series"], totals["unit"], strict=True))
        usual = summary["units"]["biomass"] if "smoother_parameters" in tables else "its own unit"
        draw = partial(hindcast, tables["hindcast_predictions"], units, usual)
        yield Plot("hindcast", "Hindcast", caption, draw)
        caption = (
            "MASE is the model's mean absolute log error over that of no change: under 1 is skill."
        )
        yield Table("hindcast_skill", "Hindcast skill", caption)


def jitter_items(summary: Summary, tables: Tables) -> Items:
    if "jitter_runs" not in tables:
        return
    runs, optima = tables["jitter_runs"], tables["jitter_optima"]
    if len(optima):
        effort = summary["jitter"]
        yield (
            f"The search made {len(runs)} fits from scattered starts, of which "
            f"{runs['converged'].sum()} converged. Optima that it saw within 6 of the best "
            f"objective: {effort['near_optima']}. The chance that a better one is unseen is "
            f"roughly {effort['chance_of_better']:.0%}."
        )
        caption = "Other optima matter if their objective is near the best and their OFL is not."
        draw = partial(jitter, runs, summary["objective"], summary["units"]["biomass"])
        yield Plot("jitter", "Fits from scattered starts", caption, draw)
    caption = (
        "'Reported' marks that of the first fit. The barrier is the highest rise above the best "
        "objective on a path from the best optimum."
    )
    yield Table("jitter_optima", "Distinct optima", caption)
    if len(optima) > 1:
        caption = "Natural values, and their distance in standard errors."
        yield Table("jitter_differences", "Parameters that separate them", caption, folded=True)
        caption = "The change from the best optimum. A negative one favours the other."
        yield Table("jitter_components", "Data that separate them", caption, folded=True)
    yield Table("jitter_runs", "Runs", folded=True)


def profile_items(summary: Summary, tables: Tables) -> Items:
    for over, interval in summary.get("profile_intervals", {}).items():
        low, high = (amount(end) or "beyond the points" for end in interval)
        name = "the OFL" if over == "ofl" else words(over)
        caption = (
            f"The best fit with {name} held at each value. The 95% interval, where the total "
            f"crosses the dotted line, is {low} to {high}. Components whose lows lie far apart "
            "are in conflict; those that change least are left out."
        )
        points, parts = (tables[f"profile_{kind}"] for kind in ("points", "components"))
        label = f"OFL ({summary['units']['biomass']})" if over == "ofl" else over
        total = points[(points["over"] == over) & points["converged"]].assign(component="Total")
        own = pd.concat([total, parts[parts["over"] == over]])[["component", "value", "change"]]
        draw = partial(profile, own, label)
        yield Plot(slug(f"profile {over}"), f"Profile over {name}", caption, draw)
    if "profile_points" in tables:
        columns = ("over", "value", "change", *_OUTCOME, "changed_optimum")
        yield Table("profile_points", "Points", _CHANGED.strip(), columns, folded=True)


def sensitivity_items(summary: Summary, tables: Tables) -> Items:
    changes = ("ofl_change", "b_msy_change", "projected_mmb_change")
    if "sensitivity_runs" in tables:
        runs = tables["sensitivity_runs"]
        caption = "A long bar marks data that pull the advice away from what the rest would give."
        draw = partial(ofl_changes, runs, [path_words(name) for name in runs["source"]])
        yield Plot("sensitivity", "Without one source of data at a time", caption, draw)
        columns = ("source", "converged", "ofl", *changes)
        yield Table("sensitivity_runs", "Refits", "Changes are relative.", columns, folded=True)
    if "missing_survey_runs" in tables:
        runs = tables["missing_survey_runs"].query("survey != 'kept'")
        labels = [
            f"{f'Peel {peel}' if peel else 'Full fit'}, {year} survey {_SURVEYS[survey]}"
            for peel, year, survey in runs[["peel", "survey_year", "survey"]].to_numpy()
        ]
        caption = (
            "Each year's assessment without its last survey, against the same with it. The guesses "
            "are the prediction times a quartile of past errors. A large change argues for an "
            "extra buffer in a year without a survey."
        )
        yield Plot(
            "missing_survey", "A missing survey", caption, partial(ofl_changes, runs, labels)
        )
        shown = ("peel", "survey_year", "survey", "converged", "ofl", "ofl_cv", *changes)
        yield Table("missing_survey_runs", "Refits", "Changes are relative.", shown, folded=True)


def overlaid(table: pd.DataFrame, rhos: Mapping[str, float | None] | None = None) -> Figure:
    """A line for each value of the column `line`. Those of peels have `rhos`, and an order."""
    shown = [name for name in _SERIES if table.loc[table["quantity"] == name, "estimate"].any()]
    figure, panels = style.panels([""] * len(shown or [""]), "Year", columns=1, height=3)
    for axes, name in zip(panels, shown, strict=False):
        rows = table[table["quantity"] == name]
        lines = list(rows.groupby("line", sort=False))
        for place, (label, own) in enumerate(lines):
            look = style.look(place)
            if rhos is not None:
                colour = style.ordered_colours(len(lines))[place] if place else style.BLACK
                look = {"color": colour, "ls": "-", "lw": 1.1 if place else 2, "zorder": -place}
            axes.plot(own["year"], own["estimate"], marker="o", markevery=[-1], label=label, **look)
        axes.set_ylabel(f"{_SERIES[name]} ({', '.join(rows['unit'].unique())})")
        if (rho := (rhos or {}).get(name)) is not None:
            axes.set_title(f"Mohn's rho = {rho:+.3f}", loc="right")
        style.amounts(axes)
    style.legend(figure, columns=6, verbatim=True)
    return figure


def hindcast(table: pd.DataFrame, units: Mapping[Any, str], usual: str) -> Figure:
    groups = list(table.groupby("series", sort=False))
    figure, panels = style.panels([str(name) for name, _ in groups], "Year")
    for axes, (name, rows) in zip(panels, groups, strict=True):
        year, predicted = rows["year"], rows["predicted"].where(rows["converged"])
        axes.plot(year, rows["observed"], "o", ms=6, color=style.BLACK, label="Observed")
        axes.plot(year, predicted, "D", ms=6, color=style.BLUE, label="Predicted")
        axes.plot(
            year, rows["naive"], "x", ms=6, color=style.VERMILION, label="Previous observation"
        )
        axes.set_ylabel(
            "CPUE" if str(name).startswith("cpue[") else f"Index ({units.get(name, usual)})"
        )
        axes.set_xlim(year.min() - 1, year.max() + 1)
        axes.margins(y=0.3)
        style.amounts(axes)
    style.legend(figure)
    return figure


def jitter(runs: pd.DataFrame, best: float, unit: str) -> Figure:
    figure, (left, right) = style.panels(["", ""], "Run, from the lowest objective up")
    runs = runs[np.isfinite(runs["objective"])].sort_values("objective", ignore_index=True)
    for converged, marker, colour, label in (
        (True, "o", style.BLUE, "Converged"),
        (False, "x", style.VERMILION, "Did not converge"),
    ):
        if len(own := runs[runs["converged"] == converged]):
            left.plot(own.index + 1, own["objective"] - best, marker, color=colour, label=label)
            right.plot(own.index + 1, own["ofl"], marker, color=colour)
    left.set_yscale("symlog", linthresh=1)
    left.set_ylim(min(-0.1, left.dataLim.ymin * 2), max(1.0, left.dataLim.ymax * 2))
    right.set_ylim(top=1.15 * right.dataLim.ymax if right.dataLim.ymax > 0 else 1)
    for axes, label in ((left, "Objective above the best"), (right, f"OFL ({unit})")):
        axes.set_ylabel(label)
        style.whole_numbers(axes)
        style.amounts(axes, from_zero=axes is right)
    style.legend(figure)
    return figure


def profile(table: pd.DataFrame, label: str) -> Figure:
    points, components = (table[(table["component"] == "Total") == own] for own in (True, False))
    figure, axes = style.single(label, "Rise in the negative log-likelihood", height=6)
    axes.plot(points["value"], points["change"], "o-", color=style.BLACK, lw=2.2, label="Total")
    largest = components.groupby("component")["change"].max().nlargest(_MOST_COMPONENTS)
    for place, name in enumerate(largest.index[largest > 0.01]):
        rows = components[components["component"] == name]
        axes.plot(rows["value"], rows["change"], label=path_words(name), **style.look(place))
    axes.axhline(_RISE_AT_95, color=style.GREY, ls=":", lw=1)
    style.legend(figure)
    return figure


def ofl_changes(runs: pd.DataFrame, labels: list[str]) -> Figure:
    figure, axes = style.single("Change in the OFL", "", height=1.2 + 0.28 * len(runs))
    change = runs["ofl_change"].to_numpy(float)
    known = np.isfinite(change)
    colours = np.where(change > 0, style.BLUE, style.VERMILION)
    bars = axes.barh(range(len(runs)), np.where(known, change, 0), color=colours)
    values = [f"{c:+.1%}" if ok else "no result" for c, ok in zip(change, known, strict=True)]
    axes.bar_label(bars, values, padding=3, fontsize=style.SMALL)
    axes.set_yticks(range(len(runs)), [style.wrapped(label, 55) for label in labels])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    low, high = change[known].min(initial=-0.01), change[known].max(initial=0.01)
    room = 0.25 * (high - low)
    axes.set(xlim=(low - room, high + room), ylim=(len(runs) - 0.5, -0.5))
    axes.axvline(0, color=style.BLACK, lw=0.8)
    return figure
