"""Join what the preparation steps made, and put the native tables in the model's units."""

from collections.abc import Iterable
from typing import cast

import pandas as pd

from crabjax.model.ranges import as_ranges
from crabjax.model.units import tonnes_in
from crabjax.preparation.compositions import stacked
from crabjax.preparation.crab import Tables, remark
from crabjax.preparation.fishery import tier4_catch
from crabjax.preparation.recipe import Units

_CRAB_PER = {"crab": 1.0, "thousands": 1e3, "millions": 1e6}
_FIRST = ("series", "survey", "fleet", "year")
_FOR_SMOOTHING = {"biomass": "biomass (t)", "relative": "cpue"}


def finished_tables(steps: Iterable[Tables], units: Units) -> Tables:
    parts: dict[str, list[pd.DataFrame]] = {}
    for made in steps:
        for name, table in made.items():
            parts.setdefault(name, []).append(table)
    tables = {name: _in_order(rows) for name in parts if not (rows := stacked(parts[name])).empty}

    if "discard_mature_male" in tables.get("catch_mortality", ()):
        tables["tier4_catch"] = tier4_catch(tables["catch_mortality"])
    if "indices" in tables:
        for (series, measure), rows in tables["indices"].groupby(["series", "measure"], sort=False):
            if heading := _FOR_SMOOTHING.get(str(measure)):
                index = rows[["year", "value", "cv"]].rename(columns={"value": heading})
                tables[f"index_{series}"] = index.reset_index(drop=True)
    per = {
        "biomass": cast(float, tonnes_in(units.biomass)),
        "numbers": _CRAB_PER[units.numbers],
        "relative": 1,
    }
    for name in ("indices", "catch"):
        if name in tables:
            tables[name] = _totals(name, tables[name], per)
    if (sizes := tables.get("size_compositions")) is not None:
        unused = [kind for kind in ("sex", "maturity", "shell") if (sizes[kind] == "").all()]
        sizes = sizes.drop(columns=unused)
        tables["size_compositions"] = sizes.assign(value=sizes["value"] / per["numbers"])
    return tables


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """Labels first, and each series in one piece."""
    if "series" in rows:
        rows = rows.iloc[pd.factorize(rows["series"])[0].argsort(kind="stable")]
    first = [name for name in _FIRST if name in rows]
    return rows[[*first, *rows.columns.drop(first)]].reset_index(drop=True)


def _totals(name: str, rows: pd.DataFrame, per: dict[str, float]) -> pd.DataFrame:
    value, cv = rows["value"] / rows["measure"].map(per), rows["cv"].fillna(0.0)
    table = rows[["series", "year"]].assign(value=value, cv=cv)
    usable = (value > 0) & (cv > 0)
    for series, years in table[~usable].groupby("series")["year"]:
        remark(f"{name}: {series} or its CV is zero in {as_ranges(years)}, so `use` is 0 there.")
    return table if usable.all() else table.assign(use=usable.astype(int))
