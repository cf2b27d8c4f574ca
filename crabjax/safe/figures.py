"""The chapter's figures: the report's own for the preferred model, and overlays of the others."""

from collections import ChainMap
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure as Drawing

from crabjax.comparing.comparison import Comparison
from crabjax.comparing.results import summary_in
from crabjax.errors import InputError
from crabjax.formats.tables.read import YEAR, Column, read_table
from crabjax.formats.tier_models import TONNES
from crabjax.model.units import crab_in, tonnes_in
from crabjax.report import style
from crabjax.report.contents import sections
from crabjax.report.items import Plot, Section, Tables, plots_in
from crabjax.report.sections.overlays import overlay_tables
from crabjax.report.specifications.fallback import fallback_items
from crabjax.safe.assessed import Assessed
from crabjax.safe.document import Figure

_MOST_EARLIER = 30
_OF_THE_PAST = "Earlier assessments"


def figures(
    every: Sequence[Assessed], comparison: Comparison | None, earlier: pd.DataFrame
) -> dict[str, list[Figure]]:
    """By the report's section. Series that are not fitted are left out."""
    one, found = every[0], {}
    own = {
        name: _fitted(one.tables, name)
        for name in ("fit_totals", "fit_compositions")
        if name in one.tables
    }
    others = {name: table for name, table in one.tables.items() if not name.startswith("compare_")}
    tables = ChainMap(own, overlays(every, comparison), others)
    for section in sections(one.summary, tables):
        subject = "" if section.title == "Comparison" else f" ({one.name})"
        plots = plots_in([section])
        found[section.title] = [Figure(p, f"{p.title}{subject}. {p.caption}") for p in plots]
    for other in [own for own in every if own.summary.get("fallback")][:1]:
        items = tuple(fallback_items(other.summary, other.tables))
        plots = plots_in([Section("", items)])
        found["Tier 4 fallback"] = [Figure(p, f"{p.title}. {p.caption}") for p in plots]
    if len(past := _with_this_one(one, earlier)):
        plot = Plot("earlier_mmb", "", "", partial(_earlier, past, one.label, one.unit.name))
        caption = f"MMB at mating from {one.name}, and as earlier assessments estimated it."
        found[_OF_THE_PAST] = [Figure(plot, caption)]
    return {title: own for title, own in found.items() if own}


def overlays(every: Sequence[Assessed], comparison: Comparison | None) -> dict[str, pd.DataFrame]:
    """MMB and recruitment are in the first model's units, where those of both are known."""
    if comparison is None:
        return {}
    series, units = comparison.timeseries, every[0].summary["units"]
    for names, size_of, unit in (
        (["mmb", "mfb"], tonnes_in, units["biomass"]),
        (["recruitment"], crab_in, units["numbers"]),
    ):
        factor = series["unit"].map(size_of).astype(float) / (size_of(unit) or float("nan"))
        own = series["quantity"].isin(names) & factor.notna()
        series.loc[own, ["estimate", "se"]] = series.loc[own, ["estimate", "se"]].mul(
            factor[own], axis=0
        )
        series.loc[own, "unit"] = unit
    tables = {"compare_timeseries": series}
    return tables | overlay_tables({one.label: one.tables for one in every})


def read_earlier(paths: Sequence[Path]) -> pd.DataFrame:
    """MMB in tonnes by assessment and year, from tables or from result folders."""
    parts = [pd.DataFrame({"assessment": [], "year": [], "mmb": []})]
    for path in paths:
        if path.is_dir() and (summary := summary_in(path, required=True)):
            if (tonnes := tonnes_in(summary["units"]["biomass"])) is None:
                raise InputError(
                    f"{path} is in {summary['units']['biomass']!r}, which is not a known unit."
                )
            rows = pd.DataFrame({"year": summary["years"], "mmb": summary["mmb"]}).astype(float)
            name = f"{summary['years'][-1] + 1}, {path.resolve().name}"
            parts.append(rows.assign(mmb=rows["mmb"] * tonnes, assessment=name))
        else:
            columns = [
                Column("assessment", "text"),
                YEAR,
                Column("mmb", blank=True, minimum=0, units=TONNES),
            ]
            parts.append(read_table(path, columns, unique=["assessment", "year"]))
    table = pd.concat(parts[len(parts) > 1 :], ignore_index=True)
    if (count := table["assessment"].nunique()) > _MOST_EARLIER:
        raise InputError(
            f"There are {count} earlier assessments, and the limit is {_MOST_EARLIER}."
        )
    return table


def _with_this_one(one: Assessed, earlier: pd.DataFrame) -> pd.DataFrame:
    """The history adds each past assessment's estimate for its own completed year."""
    year = one.summary["year"]
    firsts = pd.to_numeric(one.history["mmb"], errors="coerce").loc[: year - 2].dropna()
    if "mmb" not in one.summary or not (len(earlier) or len(firsts)):
        return pd.DataFrame()
    if len(earlier) and one.unit.tonnes is None:
        raise InputError(f"Earlier MMB is in tonnes, and the unit of {one.folder} is not known.")
    own = pd.DataFrame({"year": one.summary["years"], "mmb": one.summary["mmb"]}).astype(float)
    parts = (
        (own.assign(assessment=one.label, kind="this"), one.factor()),
        (earlier.assign(kind="earlier"), one.unit.per("t")),
        (
            firsts.reset_index().assign(assessment="As first estimated", kind="history"),
            one.unit.per(one.per_history),
        ),
    )
    return pd.concat(rows.assign(mmb=rows["mmb"] * k) for rows, k in parts if len(rows))


def _earlier(table: pd.DataFrame, label: str, unit: str) -> Drawing:
    figure, axes = style.single("Year", f"MMB ({unit})", height=4.5)
    lines = list(table[table["kind"] == "earlier"].sort_values("year").groupby("assessment"))
    for (name, rows), colour in zip(lines, style.ordered_colours(len(lines))[::-1], strict=True):
        axes.plot(rows["year"], rows["mmb"], "-o", markevery=[-1], color=colour, label=name)
    rows = table[table["kind"] == "this"]
    axes.plot(rows["year"], rows["mmb"], color=style.BLACK, ls="-", lw=2, label=label)
    if len(rows := table[table["kind"] == "history"]):
        axes.plot(
            rows["year"],
            rows["mmb"],
            "D",
            ms=7,
            color=style.VERMILION,
            label=rows["assessment"].iloc[0],
        )
    style.amounts(axes)
    style.legend(figure, verbatim=True)
    return figure


def _fitted(tables: Tables, name: str) -> pd.DataFrame:
    rows = tables[name]
    keys = [key for key in ("kind", "series") if key in rows]
    return rows[rows.groupby(keys)["fitted"].transform("any")]
