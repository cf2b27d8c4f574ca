"""The report of a projection."""

import math
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import style
from crabjax.report.futures.shared import fan, recruitment_sentence, write_futures_report
from crabjax.report.items import Plot, Section, Summary, Table, Tables, amount
from crabjax.store.folder import ResultFolder

_MOST_DRAWN = 24  # scenarios
_DECISION = (
    *("name", "first_f", "first_total_catch", "first_mmb", "mean_retained", "final_mmb"),
    *("p_overfished_at_end", "p_rebuilt_by_end", "years_to_rebuild"),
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
    if msy := summary["msy"]:
        found.append(
            f"The curve has steepness {msy['steepness']:.3g}. In Tier {msy['tier']} it gives "
            f"F_MSY {amount(msy['f_msy'])}, B_MSY {amount(msy['b_msy'])}, MSY "
            f"{amount(msy['msy'])} and an OFL of {amount(msy['ofl']) or 'unknown size'}."
        )
    return found


def write_projection_report(folder: ResultFolder, summary: Summary, tables: Tables) -> None:
    unit = summary["units"]["biomass"]
    names = [scenario["name"] for scenario in summary["scenarios"]][:_MOST_DRAWN]
    some = f" The first {_MOST_DRAWN} scenarios." * (len(summary["scenarios"]) > _MOST_DRAWN)
    fans = partial(_fans, summary, tables["timeseries"], names)
    decision = Table(
        "scenarios",
        "Decision table",
        f"Amounts are in {unit}, and are medians over futures but for the mean retained catch. "
        "An empty rebuilding time lies beyond the projection. The file has more columns.",
        _DECISION,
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
        Section("Scenarios", (decision,)),
        Section("Futures", futures),
        Section("The past", tuple(past)),
    )
    write_futures_report(folder, "projections", summary, sentences(summary), tables, sections)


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
