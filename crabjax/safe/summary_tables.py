"""The three tables that the Council asks of every model, and the buffers behind its ABC."""

from collections.abc import Iterator

import pandas as pd

from crabjax.report.standard_tables import PAST_YEARS
from crabjax.safe.assessed import Assessed
from crabjax.safe.document import Cell, Table
from crabjax.safe.rounding import Unit, amounts, fixed, yes_or_no

_DECIMALS = {"B/B_MSY": 2, "F_OFL": 3, "Natural mortality": 2}
_HEADINGS = {
    "Current MMB": "Projected MMB",
    "B/B_MSY": "MMB / B_MSY",
    "Natural mortality": "M",
    "Biomass (MMB)": "MMB",
}


def performance(one: Assessed, prefix: str = "") -> Iterator[Table]:
    for unit in one.units:
        caption = (
            f"Management performance ({unit.name}), from {one.name}.{_doubt(one)} MMB is "
            f"{_when(one)}. Total catch is retained catch and dead discards. Earlier "
            "specifications stay as they were set, and catch that they lack is the model's."
        )
        yield Table(f"{prefix}status{unit.suffix}", caption, _columns(one, "status", unit))


def basis(one: Assessed, prefix: str = "") -> Iterator[Table]:
    for unit in one.units[: 1 if one.summary["tier"] == 5 else None]:
        amount = "" if one.summary["tier"] == 5 else f" Biomass is in {unit.name}."
        caption = (
            f"Basis for the OFL, from {one.name}.{_doubt(one)}{amount} Rates are per year. Each "
            "row is as it was estimated in its own year."
        )
        yield Table(f"{prefix}basis{unit.suffix}", caption, _columns(one, "basis", unit))


def current_status(one: Assessed, rebuilding: Cell, prefix: str = "") -> Table:
    """A row for each unit."""
    summary = one.summary
    previous = pd.to_numeric(one.history["b_msy"], errors="coerce").get(summary["year"] - 1)
    past = one.history.loc[summary["year"] - 1]

    def each(value: object, unit: str = summary["units"]["biomass"]) -> list[Cell]:
        return [amounts([value], own.per(unit))[0] or "unknown" for own in one.units]

    mmb = pd.to_numeric(past["mmb"], errors="coerce")
    rows = len(one.units)
    columns: dict[str, list[Cell]] = {
        "Unit": [unit.name for unit in one.units],
        "Tier": [f"{summary['tier']}{summary['level'] or ''}"] * rows,
        "MSST": each(summary["msst"]),
        "Previous B_MSY": each(previous, one.per_history),
        "MMB": each(summary["current_mmb"]),
        "MMB / previous B_MSY": [fixed([mmb / (previous or float("nan"))], 2)[0] or "unknown"]
        * rows,
        "OFL": each(past["ofl"], one.per_history),
        "Total catch": each(past["total_catch"], one.per_history),
        "Overfished": yes_or_no([summary["overfished"]]) * rows,
        "Rebuilding": [rebuilding] * rows,
    }
    caption = (
        f"Current status, from {one.name}.{_doubt(one)} MMB, OFL and total catch are those of "
        f"{one.year(-1)}. The MSST is this assessment's, and B_MSY is the previous one's."
    )
    if summary["overfished_by"] == "projection" or summary.get("is_fallback"):
        caption += f" Whether the stock is overfished rests on its MMB in {one.year()}."
    return Table(f"{prefix}current_status", caption, columns)


def buffers(one: Assessed) -> Table:
    """Where the history gives no buffer, it follows from that year's OFL and ABC."""
    year = one.summary["year"]
    rows = one.history.reindex(range(year - PAST_YEARS, year + 1))
    ofl, abc, given = (pd.to_numeric(rows[k], errors="coerce") for k in ("ofl", "abc", "buffer"))
    percent = fixed(given.fillna(1 - abc / ofl), 0, 100)
    factor = one.unit.per(one.per_history)
    columns = {"Year": one.years(rows.index), "OFL": amounts(rows["ofl"], factor)}
    columns |= {
        "ABC": amounts(rows["abc"], factor),
        "Buffer (%)": [c or "unknown" for c in percent],
    }
    caption = f"The last five years' OFL and ABC ({one.unit.name}), and the buffer between them."
    return Table("buffers", caption, columns)  # type: ignore[arg-type]


def _columns(one: Assessed, kind: str, unit: Unit) -> dict[str, list[Cell]]:
    table = one.tables[f"{kind}_t" if f"{kind}_t" in one.tables else kind]
    columns = {}
    for name in table.columns.drop("Buffer", errors="ignore"):
        if name.startswith(("Year", "Tier")):
            cells: list[Cell] = [
                "" if pd.isna(v) else str(v).removesuffix(".0") for v in table[name]
            ]
        elif name in _DECIMALS:
            cells = fixed(table[name], _DECIMALS[name])
        else:
            cells = amounts(table[name], unit.per(one.per_history))
        columns[_HEADINGS.get(name, name)] = cells
    return columns


def _when(one: Assessed) -> str:
    if one.summary.get("is_fallback"):
        return "the smoothed survey's in the last two rows"
    return "not estimated" if one.summary["tier"] == 5 else "at mating, and the last is projected"


def _doubt(one: Assessed) -> str:
    return "" if one.summary["trusted"] else " It failed its checks, and is not to be used."
