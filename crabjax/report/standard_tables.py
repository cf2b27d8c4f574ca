"""The two tables that open a SAFE chapter, and the history that they are drawn from."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from crabjax.management.status import million_pounds
from crabjax.model.units import tonnes_in

PAST_YEARS = 4

_STATUS = {
    "msst": "MSST",
    "mmb": "Biomass (MMB)",
    "tac": "TAC",
    "retained_catch": "Retained catch",
    "total_catch": "Total catch",
    "ofl": "OFL",
    "abc": "ABC",
}
_BASIS = {
    "tier": "Tier",
    "b_msy": "B_MSY",
    "projected_mmb": "Current MMB",
    "status_ratio": "B/B_MSY",
    "f_ofl": "F_OFL",
    "averaging_years": "Years to define B_MSY",
    "natural_mortality": "Natural mortality",
    "buffer": "Buffer",
}
_TIER_5_BASIS = {
    "tier": "Tier",
    "averaging_years": "Years to define average catch",
    "natural_mortality": "Natural mortality",
    "buffer": "Buffer",
}
_AMOUNTS = (*_STATUS, "b_msy", "projected_mmb")


def year_label(year: int, calendar_years: bool) -> str:
    return str(year) if calendar_years else f"{year}/{(year + 1) % 100:02d}"


def standard_tables(
    summary: Mapping[str, Any], history: pd.DataFrame, catch: pd.DataFrame | None = None
) -> dict[str, pd.DataFrame]:
    """Status and basis in tonnes and million pounds, and the history to give next year.

    Where the model's unit is not known, the history and the tables stay in that unit. The
    model's `catch` by year fills the tables where the history has none.
    """
    tonnes, year = tonnes_in(summary["units"]["biomass"]), summary["year"]
    history = _updated(summary, history, tonnes or 1.0)
    recent = history.reindex(range(year - PAST_YEARS, year + 1))
    for name in ("retained_catch", "total_catch") if catch is not None else ():
        modelled = catch.set_index("year")[name] * (tonnes or 1.0)  # type: ignore[union-attr]
        recent[name] = recent[name].where(recent[name].notna(), modelled.loc[: year - 1])
    recent.loc[year, "mmb"] = recent.loc[year, "projected_mmb"]
    amounts = recent[["projected_mmb", "b_msy"]].apply(pd.to_numeric, errors="coerce")
    recent["status_ratio"] = amounts["projected_mmb"] / amounts["b_msy"]
    recent["Year"] = [year_label(y, summary["calendar_years"]) for y in recent.index]

    versions = {"": recent}
    if tonnes:
        pounds = {name: recent[name].map(_in_million_pounds) for name in _AMOUNTS}
        versions = {"_t": recent, "_million_lb": recent.assign(**pounds)}
    basis = _TIER_5_BASIS if summary["tier"] == 5 else _BASIS
    tables = {}
    for kind, headings in (("status", _STATUS), ("basis", basis)):
        for suffix, rows in versions.items():
            table = rows[["Year", *headings]].rename(columns=headings).infer_objects()
            filled = (table.notna() & table.ne("")).sum(axis=1) > 1
            tables[kind + suffix] = table[filled].reset_index(drop=True)
    return {**tables, "history": history.infer_objects().reset_index()}


def _updated(summary: Mapping[str, Any], history: pd.DataFrame, tonnes: float) -> pd.DataFrame:
    """Older rows stay as first published. The completed year gets its MSST and MMB."""
    year = summary["year"]
    years = sorted({*history.index, year - 1, year})
    history = history.reindex(pd.Index(years, name="year")).astype(object)
    completed = {"msst": summary["msst"], "mmb": summary["current_mmb"]}
    for column, name in (("retained_catch", "retained"), ("total_catch", "catch")):
        if pd.isna(history.loc[year - 1, column]):
            completed[column] = summary[f"completed_{name}"]
    coming = {name: summary[name] for name in ("ofl", "abc", *_BASIS) if name in history}
    coming["tier"] = f"{summary['tier']}{summary['level'] or ''}"
    for row, values in ((year - 1, completed), (year, coming)):
        for name, value in values.items():
            scaled = value is not None and name in _AMOUNTS
            history.loc[row, name] = value * tonnes if scaled else value
    return history


def _in_million_pounds(cell: Any) -> Any:
    """Cells may also be words, such as Closed, or limits, such as <1."""
    if isinstance(cell, str):
        limit = re.fullmatch(r"([<>]) ?(\d+\.?\d*)", cell)
        return f"{limit[1]}{million_pounds(float(limit[2])):.2g}" if limit else cell
    return cell if cell is None else million_pounds(cell)
