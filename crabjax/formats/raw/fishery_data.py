"""Observers' pots, landings, effort, catch rates and molt increments."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.raw import field_data
from crabjax.formats.tables.read import TONNES, YEAR, Column, TableSource

_WHERE = {
    "fleet": field_data.label_column("fleet", "fishery"),
    "area": field_data.label_column("area"),
    "year": YEAR,
}
_LANDED = {
    "biomass": Column("biomass", "number", False, True, ("retained", "catch"), 0, units=TONNES),
    "numbers": Column("numbers", "number", False, True, ("crab",), 0, units=("crab",)),
}
_BY_AREA = {
    "pots": {
        "potlifts": Column("potlifts", minimum=0, units=("pots",)),
        "measure_pots": Column("measure_pots", "integer", minimum=0),
    },
    "totals": _LANDED,
    "landings": _LANDED,
    "effort": {
        "effort": Column("effort", minimum=0, aliases=("potlifts", "potlifts thousands")),
        "rate": Column("rate", "number", False, True, ("f", "capture rate"), minimum=0),
    },
}


def read_fishery(name: str, sources: Mapping[str, TableSource]) -> dict[str, pd.DataFrame]:
    """The fleet's rows of each table. Tables may hold other fleets', under `fleet`."""
    tables = {}
    for kind, source in sources.items():
        if kind in _BY_AREA:
            rows = _of_fleet(field_data.read_named(source, _WHERE | _BY_AREA[kind], kind), name)
            field_data.refuse_repeats(rows, ["year"] if kind == "effort" else ["year", "area"])
        else:
            tally = {"measured": Column("count", "number", False, True, minimum=0)}
            rows = _of_fleet(field_data.read_crab(source, _WHERE | tally, kind), name)
            field_data.refuse_rows(rows, rows["measured"].isna(), "count is missing.")
        if kind in ("totals", "landings"):
            rows = rows.assign(**{key: rows.get(key, np.nan) for key in _LANDED})
            blank = rows["biomass"].isna() & rows["numbers"].isna()
            field_data.refuse_rows(
                rows, blank, "there is neither a biomass nor numbers. Write 0 if closed."
            )
        tables[kind] = rows
    if (pots := tables.get("pots")) is not None:
        cause = "measure_pots exceeds potlifts, which must be in pots and not in thousands."
        field_data.refuse_rows(pots, pots["measure_pots"] > pots["potlifts"], cause)
    for crab, kind in (("specimens", "pots"), ("specimens", "totals"), ("dockside", "landings")):
        if crab in tables and kind in tables:
            own, listed = (
                pd.MultiIndex.from_frame(tables[key][["year", "area"]]) for key in (crab, kind)
            )
            cause = f"the table of {kind} has no row for {{year}} and area {{area!r}}."
            field_data.refuse_rows(tables[crab], ~own.isin(listed), cause)
    return tables


def _of_fleet(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    if "fleet" in rows:
        field_data.refuse_rows(rows, rows["fleet"] == "", "fleet is missing.")
        fleets = sorted(set(rows["fleet"]))
        own = [fleet for fleet in fleets if fleet.casefold() == name.casefold()]
        if not own:
            raise InputError(
                f"{rows.attrs['source']}: there is no row for the fleet {name}, only for "
                f"{', '.join(fleets[:10])}."
            )
        rows = rows[rows["fleet"].isin(own)]
    return rows.assign(area=rows.get("area", ""))


def read_catch_rates(
    source: TableSource, factors: Sequence[str], smooth: Sequence[str]
) -> pd.DataFrame:
    """One row for each pot or string: the crab caught, the effort, and what else may matter."""
    columns = {
        "year": YEAR,
        "catch": Column("catch", "integer", aliases=("count", "crab"), minimum=0),
        "effort": Column("effort", required=False, aliases=("potlifts", "pots"), minimum=0),
    }
    named = [Column(name, "text") for name in factors] + [Column(name) for name in smooth]
    taken = {word for column in columns.values() for word in (column.name, *column.aliases)}
    for column in named:
        if column.name.casefold() in taken:
            raise InputError(f"{column.name} is in the CPUE model already, and cannot be added.")
        taken.add(column.name.casefold())
    records = field_data.read_named(
        source, columns | {column.name: column for column in named}, "CPUE"
    )
    for factor in factors:
        field_data.refuse_respellings(records, factor)
    records["effort"] = records.get("effort", 1.0)
    field_data.refuse_rows(records, records["effort"] == 0, "effort is zero.")
    return records


def read_molts(source: TableSource) -> pd.DataFrame:
    columns = {"sex": replace(field_data.SEX, required=True, blank=False), "year": YEAR} | {
        name: Column(name, aliases=(f"{name} mm", f"{name} size"), minimum=1, maximum=400)
        for name in ("premolt", "postmolt")
    }
    molts = field_data.read_named(source, columns, "increments")
    molts["sex"] = field_data.spelt_out(molts, "sex", "SEX").astype(str)
    field_data.refuse_rows(molts, molts["sex"] == "", "the sex is unknown.")
    cause = "postmolt is no larger than premolt, which a gamma increment cannot fit."
    field_data.refuse_rows(molts, molts["postmolt"] <= molts["premolt"], cause)
    return molts
