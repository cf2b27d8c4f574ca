"""The sections on the catch limit and the stock's history."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.items import Plot, Summary, Table, Tables, amount

_UNITS = {"_t": " (t)", "_million_lb": " (million lb)", "": ""}
_SAME_IN_POUNDS = (5, "basis", "_million_lb")


def standard_items(summary: Summary, tables: Tables) -> Iterator[Table]:
    kinds = {
        "status": (
            "Status and catch specifications",
            "The last row is projected. Total catch is mortality, dead discards included. "
            "Rows before the completed year stay as the history gives them. Catch that the "
            "history lacks is the model's.",
        ),
        "basis": ("Basis for the OFL", "Each row is as it was estimated in its own year."),
    }
    for kind, (title, caption) in kinds.items():
        for suffix, unit in _UNITS.items():
            if kind + suffix in tables and (summary["tier"], kind, suffix) != _SAME_IN_POUNDS:
                yield Table(kind + suffix, title + unit, caption)


def catch_limit_items(summary: Summary, tables: Tables) -> Iterator[Plot | Table]:
    if "ofl_draws" in tables:
        caption = (
            "Draws from the posterior. The maximum ABC has a chance of at most P* of exceeding "
            "the true OFL."
        )
        if summary["ofl_basis"] == "average catch":
            caption = "A bootstrap of the years that are averaged. It plays no part in the ABC."
        draw = partial(ofl_distribution, summary, tables["ofl_draws"]["ofl"])
        yield Plot("ofl_distribution", "Distribution of the OFL", caption, draw)
    if "averaged_catch" in tables:
        caption = "Each source is averaged over its own years, and the OFL is the sum of the means."
        draw = partial(averaged_catch, summary, tables["averaged_catch"])
        yield Plot("averaged_catch", "The catch that is averaged", caption, draw)
    if "directed_fishing" in tables and summary["status_ratio"] is not None:
        caption = (
            "The line gives F_OFL at each stock size. Points are past years, against today's "
            "reference points: one above the line was fished harder than today's rule allows."
        )
        draw = partial(control_rule, summary, tables["directed_fishing"])
        yield Plot("control_rule", "The control rule and the stock's history", caption, draw)
    if "catch_options" in tables:
        caption = f"Next year, in {summary['units']['biomass']}. Other fleets fish as on average."
        yield Table("catch_options", "Catch and MMB over a range of F", caption)
    if "reference_points" in tables:
        caption = "Standard errors are by the delta method. Rows under ofl/ are the OFL's parts."
        yield Table("reference_points", "Reference points", caption)


def history_items(summary: Summary, tables: Tables) -> Iterator[Plot | Table]:
    if "timeseries" not in tables:
        return
    titles = {
        "mmb": "Mature male biomass at mating",
        "mfb": "Mature female biomass at mating",
        "recruitment": "Recruitment",
    }
    source = "posterior" if "posterior_reference_points" in tables else "delta-method"
    caption = f"The line is the fit, and the band its 90% {source} interval."
    for name, rows in tables["timeseries"].groupby("quantity", sort=False):
        if name in titles and rows["estimate"].any():
            yield Plot(str(name), titles[str(name)], caption, partial(series, summary, rows))
    if "abundance" in tables:
        yield from _accounts(summary, tables)
    yield Table("timeseries", "Time series", "With the same intervals.", folded=True)


def _accounts(summary: Summary, tables: Tables) -> Iterator[Plot | Table]:
    rows, units = tables["abundance"], summary["units"]
    if "males" in rows:
        caption = "They are those at the start of each year, before any survey's catchability."
        yield Plot("males", "Males at survey time", caption, partial(males, rows, units))
    caption = (
        "Total catch is retained catch and dead discards. The exploitation rate is that of males, "
        "over MMB at survey time."
    )
    draw = partial(exploitation, rows, units["biomass"])
    yield Plot("exploitation", "Catch and exploitation rate", caption, draw)
    series = tables["timeseries"].pivot(index="year", columns="quantity", values="estimate")
    if "males" in rows and series["recruitment"].any():
        caption = "Each point is one model year. No lag is applied."
        draw = partial(recruits_against_mmb, series[["mmb", "recruitment"]].reset_index(), units)
        yield Plot("recruits_against_mmb", "Recruitment against MMB", caption, draw)
    caption = f"Biomass and catch are in {units['biomass']}, and numbers in {units['numbers']}."
    yield Table("abundance", "Abundance, catch and exploitation rate", caption, folded=True)


def males(rows: pd.DataFrame, units: Summary) -> Figure:
    titles = [f"Numbers ({units['numbers']})", f"Biomass ({units['biomass']})"]
    figure, panels = style.panels(titles, "Year")
    names = (
        ("males", "mature_males", "legal_males"),
        ("male_biomass", "survey_mmb", "legal_biomass"),
    )
    for axes, columns in zip(panels, names, strict=True):
        for place, label in enumerate(("All males", "Mature males", "Legal males")):
            axes.plot(rows["year"], rows[columns[place]], label=label, **style.look(place))
        style.amounts(axes)
    style.legend(figure)
    return figure


def exploitation(rows: pd.DataFrame, unit: str) -> Figure:
    figure, (catch, rate) = style.panels([f"Catch ({unit})", "Exploitation rate"], "Year")
    catch.bar(rows["year"], rows["total_catch"], color=style.ORANGE, label="Dead discards")
    catch.bar(rows["year"], rows["retained_catch"], color=style.BLUE, label="Retained")
    rate.plot(rows["year"], rows["exploitation_rate"], color=style.BLACK)
    style.amounts(catch)
    style.amounts(rate)
    style.legend(figure)
    return figure


def recruits_against_mmb(rows: pd.DataFrame, units: Summary) -> Figure:
    labels = f"MMB at mating ({units['biomass']})", f"Recruitment ({units['numbers']})"
    figure, axes = style.single(*labels)
    points = axes.scatter(rows["mmb"], rows["recruitment"], 28, rows["year"], cmap="viridis_r")
    figure.colorbar(points, label="Year", format="%d")
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(style.PLAIN)
    style.amounts(axes)
    return figure


def ofl_distribution(summary: Summary, draws: pd.Series) -> Figure:
    figure, axes = style.single(f"OFL ({summary['units']['biomass']})", "Share of draws")
    values = draws[np.isfinite(draws)].to_numpy()
    if values.size:
        low, high = np.quantile(values, [0.05, 0.95])
        room = 0.75 * (high - low) if high > low * (1 + 1e-6) else high or 1.0
        span = (max(low - room, 0.0), high + room)
        if beyond := int((values > span[1]).sum()):
            axes.set_xlabel(
                f"{axes.get_xlabel()}; {beyond} of {len(values):,} draws lie further right"
            )
        weights = np.full(len(values), 1 / len(values))
        axes.hist(values, 50, range=span, weights=weights, color=style.SKY, alpha=0.6)
    rule = "90% of the OFL" if summary["p_star"] is None else f"P* = {summary['p_star']:g}"
    for name, label, colour, dashes in (
        ("ofl", "OFL", style.BLACK, "-"),
        ("max_abc", f"Maximum ABC ({rule})", style.VERMILION, "--"),
        ("abc", "ABC", style.BLUE, ":"),
    ):
        if (value := summary[name]) is not None:
            axes.axvline(value, color=colour, ls=dashes, lw=2, label=f"{label}: {amount(value)}")
    style.legend(figure)
    return figure


def averaged_catch(summary: Summary, catch: pd.DataFrame) -> Figure:
    figure, axes = style.single("Year", f"Catch mortality ({summary['units']['biomass']})")
    wide = catch.pivot(index="year", columns="source", values="mortality").fillna(0.0)
    below = np.zeros(len(wide))
    for place, source in enumerate(catch["source"].unique()):
        colour, label = style.COLOURS[place % len(style.COLOURS)], source
        axes.bar(wide.index, wide[source], bottom=below, color=colour, label=label)
        below = below + wide[source].to_numpy()
    axes.axhline(summary["ofl"], color=style.BLACK, label="OFL")
    style.legend(figure, columns=4)
    return figure


def control_rule(summary: Summary, history: pd.DataFrame) -> Figure:
    figure, axes = style.single("MMB at mating / B_MSY", "Directed F (per year)", height=5)
    ratio, f = history["mmb"].to_numpy() / summary["b_msy"], history["f"].to_numpy()
    alpha, beta, f_msy = summary["alpha"], summary["beta"], summary["f_msy"]
    # A few extreme years should not squeeze the rule into a corner.
    widest = 1.05 * max(1.5, min(np.nanmax(ratio), 4), ratio[-1], summary["status_ratio"])
    highest = 1.05 * max(f_msy, min(np.nanmax(f), 5 * f_msy), f[-1])
    if beyond := int(((ratio > widest) | (f > highest)).sum()):
        axes.set_title(f"Years beyond the axes: {beyond}", loc="right")
    corners = [0, 0, f_msy * (beta - alpha) / (1 - alpha), f_msy, f_msy]
    axes.plot([0, beta, beta, 1, widest], corners, color=style.BLACK, lw=2, label="F_OFL")
    axes.axvline(summary["msst_share"], color=style.GREY, ls="--", label="MSST")
    axes.plot(ratio, f, color=style.GREY, ls="-", lw=0.5, zorder=1)
    points = axes.scatter(ratio, f, c=history["year"], cmap="viridis_r", s=28)
    figure.colorbar(points, label="Year", format="%d")
    axes.plot(ratio[-1], f[-1], "s", ms=10, mfc="none", mec=style.BLUE, label="Completed year")
    now = summary["status_ratio"], summary["f_ofl"]
    axes.plot(*now, "*", ms=15, color=style.VERMILION, label="If the OFL is caught")
    axes.set(xlim=(min(0, np.nanmin(ratio)), widest), ylim=(-0.03 * highest, highest or 1))
    style.legend(figure)
    return figure


def series(summary: Summary, rows: pd.DataFrame) -> Figure:
    name, unit = rows["quantity"].iloc[0], rows["unit"].iloc[0]
    shown = name.upper() if len(name) == 3 else name.capitalize()
    figure, axes = style.single("Year", f"{shown} ({unit})")
    axes.fill_between(rows["year"], rows["q05"], rows["q95"], color=style.SKY, alpha=0.45, lw=0)
    axes.plot(rows["year"], rows["estimate"], color=style.BLUE)
    if name == "mmb" and summary["status_ratio"] is not None:
        axes.axhline(summary["b_msy"], color=style.BLACK, ls="--", lw=1, label="B_MSY")
        axes.axhline(summary["msst"], color=style.VERMILION, ls=":", label="MSST")
        now = summary["year"], summary["projected_mmb"]
        axes.plot(*now, "*", ms=11, color=style.VERMILION, label="If the OFL is caught")
    style.amounts(axes)
    style.legend(figure)
    return figure
