"""The report of a projection."""

import math
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.futures.shared import FILES, fan, recruitment_sentence, rule_sentences
from crabjax.report.items import Plot, Section, Summary, Table, Tables, amount
from crabjax.report.page import write_study_report
from crabjax.store.folder import ResultFolder

_MOST_DRAWN = 24  # scenarios
_DECISION = (
    *("name", "first_f", "first_total_catch", "first_mmb", "mean_retained", "final_mmb"),
    *("p_overfished_at_end", "p_rebuilt_by_end", "years_to_rebuild", "years_to_b_msy"),
)


def sentences(summary: Summary) -> list[str]:
    unit, years, count = summary["units"]["biomass"], summary["years"], summary["replicates"]
    origin = "posterior draws" if summary["from_posterior"] else "the point estimates"
    found = [
        f"{count} future{'s' * (count > 1)} from {origin}, for {years[0]} to {years[-1]}. "
        + recruitment_sentence(summary),
        f"MMB in {years[0] - 1} is {amount(summary['current_mmb'])} and B_MSY is "
        f"{amount(summary['b_msy'])} ({unit}). The stock is overfished below the MSST of "
        f"{amount(summary['msst'])}, and rebuilt once it has reached B_MSY.",
    ]
    if (shortest := summary["scenarios"][0]["years_to_rebuild"]) is None:
        found.append("Even with no fishing, fewer than half of the futures rebuild in that time.")
    elif shortest:
        found.append(
            f"With no fishing at all, half of the futures have rebuilt by "
            f"{years[0] - 1 + shortest:.0f}, which is year {shortest:.0f}."
        )
    found += _rebuilding(summary)
    if msy := summary["msy"]:
        found.append(
            f"The curve has steepness {msy['steepness']:.3g}. In Tier {msy['tier']} it gives "
            f"F_MSY {amount(msy['f_msy'])}, B_MSY {amount(msy['b_msy'])}, MSY "
            f"{amount(msy['msy'])} and an OFL of {amount(msy['ofl']) or 'unknown size'}."
        )
    return [*found, *rule_sentences(summary)]


def _rebuilding(summary: Summary) -> list[str]:
    if (times := summary["rebuilding"]) is None:
        return []
    first, count = summary["years"][0], len(summary["years"])

    def years(value: float | None) -> str:
        return f"more than {count} years" if value is None else f"{value:.1f} years"

    found = [
        f"T_min is {years(times['t_min'])}. It is when half of the futures are at their own B_MSY "
        f"in that very year, with bycatch but no directed fishing, and {first} is year 1."
    ]
    if times["t_min"] is None:
        return [*found, "To find T_min and T_max, project for more years."]
    if times["t_min"] <= 10:
        return [*found, "So T_max is 10 years."]
    longest, source = times["t_max"], "as given"
    if not times["generation_given"]:
        lag = summary["recruitment"]["lag"]
        source = f"the mean age of unfished spawners, with a lag of {lag} years to recruitment"
    return [
        *found,
        f"T_max is {years(longest['plus_generation'])} as T_min plus a generation "
        f"({years(times['generation_time'])}, {source}); {years(longest['twice_t_min'])} as twice "
        f"T_min; or {years(longest['at_75_percent'])} when fishing at 75% of each year's F_OFL.",
    ]


def write_projection_report(folder: ResultFolder, summary: Summary, tables: Tables) -> None:
    unit = summary["units"]["biomass"]
    names = [scenario["name"] for scenario in summary["scenarios"]][:_MOST_DRAWN]
    some = f" The first {_MOST_DRAWN} scenarios." * (len(summary["scenarios"]) > _MOST_DRAWN)
    fans = partial(_fans, summary, tables["timeseries"], names)
    decision = Table(
        "scenarios",
        "Decision table",
        f"Amounts are in {unit}, and are medians over futures but for the mean retained catch. "
        "Years to rebuild count futures that have ever reached B_MSY, and years to B_MSY those "
        "that are there in that year. An empty time lies beyond the projection.",
        _DECISION,
    )
    options = Table(
        "catch_options",
        f"Projected MMB over a range of catches in {summary['years'][0]}",
        f"In {unit}, at the estimates and with mean recruitment. Bycatch goes on, and counts in "
        "the total. Any limits are from the posterior.",
    )
    chances = (
        tables["probabilities"].query("scenario in @names").rename(columns={"scenario": "run"})
    )
    chances = (
        pd.concat([chances, tables["rebuilding_chances"]]) if summary["rebuilding"] else chances
    )
    rebuilding = Plot(
        "rebuilding",
        "The chance of being rebuilt in each year",
        f"The share of futures at or above their own B_MSY in that year.{some}",
        partial(_rebuilt, chances, summary),
    )
    futures = (
        Plot("mmb", "Mature male biomass", f"At mating.{some}", partial(fans, "mmb", "MMB")),
        Plot(
            "catch",
            "Retained catch",
            f"Bycatch goes on in every scenario but the first.{some}",
            partial(fans, "retained", "Retained catch"),
        ),
        Plot(
            "status",
            "Overfished and rebuilt",
            f"The share of futures below the MSST, and that have reached B_MSY.{some}",
            partial(_chances, tables["probabilities"], names),
        ),
        rebuilding,
        Table("probabilities", "Probabilities by year", "With Monte Carlo errors.", folded=True),
    )
    past = [
        Plot(
            "dynamic_b0",
            "Dynamic B0",
            "MMB as it would have been with the same recruits and no fishing.",
            partial(_dynamic_b0, tables["dynamic_b0"], unit),
        )
    ]
    if summary["msy"]:
        draw = partial(_curve, tables["stock_recruit"], summary)
        past.append(Plot("stock_recruit", "Stock and recruits", "The curve is the mean.", draw))
    sections = (
        Section("Scenarios", (decision, options)),
        Section("Futures", futures),
        Section("The past", tuple(past)),
    )
    told = sentences(summary)
    write_study_report(folder, "project", "projections", summary, told, tables, sections, FILES)


def _fans(
    summary: Summary, series: pd.DataFrame, names: list[str], quantity: str, label: str
) -> Figure:
    figure, panels = style.panels(names, "Year", f"{label} ({summary['units']['biomass']})", 3, 2.1)
    series = series[(series["quantity"] == quantity) & series["scenario"].isin(names)]
    highest = max(series["q975"].max(), summary["b_msy"] * (quantity == "mmb"))
    for axes, name in zip(panels, names, strict=True):
        fan(axes, series[series["scenario"] == name], ("q025", "q975"), 95)
        if quantity == "mmb":
            axes.axhline(summary["b_msy"], color=style.GREEN, ls="--", label="B_MSY")
            axes.axhline(summary["msst"], color=style.VERMILION, ls=":", label="MSST")
        axes.set_ylim(0, 1.05 * highest if 0 < highest < math.inf else 1)
        style.amounts(axes)
        axes.locator_params("x", nbins=4)
    style.legend(figure)
    return figure


def _chances(chances: pd.DataFrame, names: list[str]) -> Figure:
    figure, panels = style.panels(["Overfished", "Rebuilt by then"], "Year", "Probability")
    for axes, column in zip(panels, ("p_overfished", "p_rebuilt"), strict=True):
        for place, name in enumerate(names):
            own = chances[chances["scenario"] == name]
            axes.plot(own["year"], own[column], marker=".", label=name, **style.look(place))
        axes.set_ylim(-0.02, 1.02)
    panels[1].axhline(0.5, color=style.GREY, ls="-", lw=0.6)
    style.legend(figure)
    return figure


def _rebuilt(chances: pd.DataFrame, summary: Summary) -> Figure:
    figure, axes = style.single("Year", "Probability that MMB is at or above B_MSY")
    for place, (name, own) in enumerate(chances.groupby("run", sort=False)):
        axes.plot(own["year"], own["p_above_b_msy"], marker=".", label=name, **style.look(place))
    axes.axhline(0.5, color=style.GREY, ls="-", lw=0.6)
    if t_min := (summary["rebuilding"] or {}).get("t_min"):
        axes.axvline(summary["years"][0] - 1 + t_min, color=style.BLACK, ls=":", label="T_min")
    axes.set_ylim(-0.02, 1.02)
    style.legend(figure)
    return figure


def _dynamic_b0(table: pd.DataFrame, unit: str) -> Figure:
    figure, (amounts, ratio) = style.panels([f"MMB ({unit})", "MMB over dynamic B0"], "Year")
    if "b0_q025" in table:
        limits = table["b0_q025"], table["b0_q975"]
        amounts.fill_between(table["year"], *limits, color=style.GREEN, alpha=0.2, label="95%")
    amounts.plot(table["year"], table["b0"], color=style.GREEN, ls="--", label="never fished")
    amounts.plot(table["year"], table["mmb"], color=style.BLUE, ls="-", label="estimated")
    ratio.plot(table["year"], table["mmb_over_b0"], color=style.BLACK, ls="-")
    style.amounts(amounts)
    style.amounts(ratio)
    style.legend(figure)
    return figure


def _curve(pairs: pd.DataFrame, summary: Summary) -> Figure:
    units, lag = summary["units"], summary["recruitment"]["lag"]
    across = f"MMB {lag} years earlier ({units['biomass']})"
    figure, axes = style.single(across, f"Recruits ({units['numbers']})")
    pairs = pairs.sort_values("spawners")
    axes.plot(pairs["spawners"], pairs["recruits"], "o", color=style.BLACK)
    axes.plot(pairs["spawners"], pairs["expected"], color=style.BLUE, ls="-")
    axes.set_xlim(left=0)
    style.amounts(axes)
    return figure
