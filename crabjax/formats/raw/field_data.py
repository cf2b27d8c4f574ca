"""Hauls, strata and measured crab, under the column names of NOAA's crabpack."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from crabjax.errors import InputError, InputWarning
from crabjax.formats.tables.long import read_long_table
from crabjax.formats.tables.read import YEAR, Column, TableSource, locate, refuse
from crabjax.model.checking.remarks import plain_spelling
from crabjax.model.ranges import expand

_RETOW = 17
_UNSTRATIFIED = ("NORTH", "UNSTRAT")
_STATION_AREA = 401  # square nautical miles
_LARGEST_SIZE = 400.0  # mm; no crab is this large, so it is a code for a missing size
_WORDS = {
    "sex": {
        **dict.fromkeys(("1", "male", "m", "males"), "male"),
        **dict.fromkeys(("2", "female", "f", "females"), "female"),
        **dict.fromkeys(("3", "4", "unknown"), ""),
    },
    "shell": {
        **dict.fromkeys(("0", "1", "2", "new", "new shell", "new_shell"), "new"),
        **dict.fromkeys(("3", "4", "5", "old", "old shell", "old_shell"), "old"),
        "unknown": "",
    },
    "clutch": {"0": "immature", **dict.fromkeys("1234567", "mature"), "999": ""},
    "maturity": {"immature": "immature", "mature": "mature", "unknown": ""},
}


def _optional(name: str, *aliases: str, **limits: float) -> Column:
    return Column(name, "number", False, True, aliases, **limits)  # type: ignore[arg-type]


def label_column(name: str, *aliases: str, required: bool = False) -> Column:
    return Column(name, "text", required, blank=not required, aliases=aliases)


HAUL = label_column("HAULJOIN", "haul id", required=True)
SEX = label_column("SEX", "sex text")
_STRATUM = label_column("STRATUM", "stratum code", "strata")
_AREA = _optional("TOTAL_AREA", "stratum area", minimum=0)
_TOWS = {
    "haul": HAUL,
    "year": replace(YEAR, name="YEAR"),
    "station": label_column("STATION_ID", "gis station", "station", required=True),
    "area_swept": Column("AREA_SWEPT", minimum=0),
}
_GRAMS = ("g", "grams")
_CRAB = {
    "sex": SEX,
    "size_1mm": _optional("SIZE_1MM", minimum=0, maximum=_LARGEST_SIZE),
    "exact_size": replace(
        _optional("SIZE", "width", "length", minimum=0, maximum=_LARGEST_SIZE), units=("mm",)
    ),
    "shell": label_column("SHELL_CONDITION", "shell"),
    "clutch": label_column("CLUTCH_SIZE"),
    "maturity": label_column("MATURITY"),
    "grams": replace(_optional("CALCULATED_WEIGHT", minimum=0), units=_GRAMS),
    "grams_1mm": replace(_optional("CALCULATED_WEIGHT_1MM", minimum=0), units=_GRAMS),
    "species": label_column("SPECIES"),
}


def read_named(source: TableSource, columns: dict[str, Column], label: str) -> pd.DataFrame:
    """Messages use each column's heading; the result uses its key."""
    table = read_long_table(source, list(columns.values()), f"the {label} table")
    if HAUL in columns.values():  # a join with missing values writes 17 as 17.0
        codes, written = pd.factorize(table[HAUL.name])
        table[HAUL.name] = written.str.removesuffix(".0").take(codes)
    return table.rename(columns={column.name: key for key, column in columns.items()})


def refuse_rows(table: pd.DataFrame, bad: pd.Series | np.ndarray, cause: str) -> None:
    """`cause` may name a row's cells in braces."""
    rows = table[bad]
    faults = [
        (line, cause.format_map(row)) for line, row in rows.head(10).astype(object).iterrows()
    ]  # type: ignore[arg-type]
    if len(rows) > 10:
        faults[-1] = (faults[-1][0], f"{faults[-1][1]} {len(rows) - 10:,} later rows are alike.")
    refuse(table, faults)


def refuse_repeats(table: pd.DataFrame, keys: Sequence[str]) -> None:
    named = [key for key in keys if key in table and (table[key] != "").any()]
    what = ", ".join(f"{key} {{{key}}}" for key in named)
    refuse_rows(table, table.duplicated(named), f"{what} repeats an earlier row. Keep one.")


def refuse_respellings(table: pd.DataFrame, key: str) -> None:
    """A second spelling would make a second stratum, and count its area twice."""
    firsts = table[key].drop_duplicates()
    plain = firsts.map(plain_spelling)
    usual = firsts.groupby(plain).transform("first")
    cause = "{} {!r} is also spelt {!r}. Use one spelling."
    odd = firsts[firsts != usual]
    refuse(table, [(line, cause.format(key, name, usual.loc[line])) for line, name in odd.items()])  # type: ignore[call-overload]


def spelt_out(table: pd.DataFrame, key: str, heading: str) -> pd.Series:
    """Codes and words as the one word that each means, or "" if it is unknown or absent."""
    words = {"": "", **_WORDS[key]}
    kinds = pd.Index(sorted(set(words.values())))
    cell, written = pd.factorize(table[key]) if key in table else (np.zeros(len(table), int), [""])
    meanings = pd.Index([words.get(text.casefold().removesuffix(".0"), "?") for text in written])
    codes = kinds.get_indexer(meanings)[cell]
    refuse_rows(table, codes < 0, f"{heading} {{{key}!r}} is not one of {', '.join(_WORDS[key])}.")
    return pd.Series(pd.Categorical.from_codes(codes, kinds), table.index)


def read_tows(source: TableSource, more: dict[str, Column] | None = None) -> pd.DataFrame:
    hauls = read_named(source, _TOWS | (more or {}), "hauls")
    refuse_repeats(hauls, ["haul"])
    for key in hauls.columns.intersection(["stratum", "district", "station"]):
        refuse_respellings(hauls, key)
    refuse_rows(hauls, hauls["area_swept"] == 0, "AREA_SWEPT is zero.")
    return hauls


def read_hauls(
    source: TableSource, strata: TableSource | None, positions: bool = False
) -> pd.DataFrame:
    """Every haul, with its stratum's `area`. That is NaN for a haul outside the strata."""
    more = {"stratum": _STRATUM, "area": _AREA, "district": label_column("DISTRICT")}
    for name, most in (("latitude", 90), ("longitude", 360)) if positions else ():
        more[name] = Column(name.upper(), aliases=(f"mid {name}",), minimum=-most, maximum=most)
    hauls = read_tows(source, more | {"kind": _optional("HAUL_TYPE")})
    if "stratum" not in hauls or ("area" not in hauls and strata is None):
        raise InputError(
            f"{hauls.attrs['source']}: hauls need a STRATUM column, and its area as TOTAL_AREA "
            "or in a table of strata."
        )
    hauls = hauls.assign(district=hauls.get("district", ""), retow=hauls.get("kind") == _RETOW)
    if strata is not None:
        hauls["area"] = _areas(hauls, strata)
    hauls["area"] = hauls["area"].where(hauls["stratum"] != "")
    placed = hauls[hauls["stratum"] != ""]
    for keys, name, cause in (
        (["year", "stratum"], "area", "TOTAL_AREA of stratum {stratum}"),
        (["year", "stratum"], "district", "DISTRICT of stratum {stratum}"),
        (["year", "station"], "stratum", "STRATUM of station {station}"),
    ):
        first = placed.groupby(keys)[name].transform("first")
        differs = (placed[name] != first) & first.notna()
        refuse_rows(placed, differs, f"the {cause} differs from that of another haul in {{year}}.")
    return hauls


def with_usable_areas(hauls: pd.DataFrame, crab: pd.DataFrame) -> pd.DataFrame:
    """In its unstratified districts, crabpack's area is that of the stations with crab alone.

    So only that many stations count in the mean. Where none has crab, the area is 0.
    """
    loose = hauls["district"].str.upper().isin(_UNSTRATIFIED)
    caught = hauls["haul"].isin(crab["haul"])
    cause = "AREA_SWEPT is larger than the stratum's area. Give both in one unit."
    empty_district = loose & (hauls["area"] == 0) & ~caught
    refuse_rows(hauls, (hauls["area"] < hauls["area_swept"]) & ~empty_district, cause)
    dropped: list[int] = []
    for _, own in hauls[loose].groupby(["year", "stratum"]):
        with_crab = caught[own.index].groupby(own["station"]).any().sort_values(ascending=False)
        count = own["area"].iloc[0] / _STATION_AREA
        if count.is_integer() and 0 < count >= with_crab.sum():
            dropped += own.index[own["station"].isin(with_crab.index[int(count) :])].tolist()
    return hauls.drop(dropped)


def in_years(rows: pd.DataFrame, years: str) -> pd.DataFrame:
    kept = rows["year"].isin(expand(years, int(rows["year"].min()), int(rows["year"].max())))
    if not kept.any():
        raise InputError(f"{rows.attrs['source']}: it has none of the years {years}.")
    return rows[kept]


def _areas(hauls: pd.DataFrame, source: TableSource) -> np.ndarray:
    columns = {
        "stratum": replace(_STRATUM, required=True, blank=False),
        "area": replace(_AREA, required=True, blank=False, aliases=("stratum area", "area")),
        "year": replace(YEAR, name="YEAR", required=False),
    }
    strata = read_named(source, columns, "strata")
    keys = [key for key in ("year", "stratum") if key in strata]
    refuse_repeats(strata, keys)
    area = hauls[keys].merge(strata, how="left", on=keys)["area"].to_numpy()
    cause = "stratum {stratum} has no area for {year} in the table of strata."
    refuse_rows(hauls, np.isnan(area) & (hauls["stratum"] != ""), cause)
    for year, sampled in hauls.groupby("year")["stratum"]:
        listed = strata[strata["year"] == year] if "year" in strata else strata
        for line, name in listed["stratum"][~listed["stratum"].isin(sampled)].items():
            message = f"{locate(strata, line)}: {name} has no haul in {year}, and is left out."
            warnings.warn(message, InputWarning, stacklevel=2)
    return area


def read_crab(source: TableSource, more: dict[str, Column], label: str) -> pd.DataFrame:
    """A table of crab as `preparation.crab` describes it, with the columns in `more`."""
    crab = read_named(source, _CRAB | more, label)
    if "species" in crab and len(species := sorted(set(crab["species"].unique()) - {""})) > 1:
        names = ", ".join(species[:5])
        raise InputError(f"{crab.attrs['source']}: it holds {names}. Keep one species.")
    for key in _WORDS:
        crab[key] = spelt_out(crab, key, _CRAB[key].name)
    by_clutch = (crab["maturity"] == "") & (crab["sex"] == "female")
    crab["maturity"] = crab["maturity"].mask(by_clutch, crab["clutch"])
    has_sizes = "size_1mm" in crab or "exact_size" in crab
    for key in ("size_1mm", "exact_size", "grams", "grams_1mm"):
        crab[key] = crab.get(key, np.nan)
    crab["grams"] = crab["grams"].fillna(crab.pop("grams_1mm"))
    crab["size"] = crab["size_1mm"].fillna(crab["exact_size"])
    crab["exact_size"] = crab["exact_size"].fillna(crab["size"])
    # A join of hauls or pots to their crab leaves a row with no crab for each empty one.
    empty = (crab["sex"] == "") & crab["size"].isna() & has_sizes
    for key in crab.columns.intersection(["sampling_factor", "measured"]):
        empty &= ~(crab[key] > 0)
    crab["measured"] = crab.get("measured", 1.0)
    crab = crab[~empty].drop(columns=["clutch", "size_1mm", "species"], errors="ignore")
    refuse_rows(crab, ~(crab["size"] > 0) & has_sizes, "SIZE is missing or zero.")
    return crab


def read_specimens(source: TableSource, hauls: pd.DataFrame) -> pd.DataFrame:
    more = {
        "haul": HAUL,
        "sampling_factor": Column("SAMPLING_FACTOR", blank=True, minimum=0),
        "chela_height": _optional("CHELA_HEIGHT", minimum=0, maximum=_LARGEST_SIZE),
    }
    crab = read_crab(source, more, "specimens")
    if crab["size"].isna().any():
        raise InputError(f"{crab.attrs['source']}: there is no SIZE or SIZE_1MM column.")
    refuse_rows(crab, ~(crab["sampling_factor"] > 0), "SAMPLING_FACTOR is missing or zero.")
    cause = "HAULJOIN {haul} is not in the table of hauls."
    refuse_rows(crab, ~crab["haul"].isin(hauls["haul"]), cause)
    crab["chela_height"] = crab.get("chela_height", np.nan)
    refuse_rows(crab, crab["chela_height"] == 0, "CHELA_HEIGHT is 0. Leave it empty if unmeasured.")
    return crab
