"""The tidy tables of a size-structured model, and their columns."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

REQUIRED: Any = object()

_CLASSES = {"sex": "", "maturity": "", "shell": ""}  # empty means all
_SERIES = {"series": REQUIRED, "year": REQUIRED}
_TOTALS = {**_SERIES, "season": "", "value": REQUIRED, "cv": REQUIRED, "use": 1.0}

# Each table's columns and their defaults. `size` is any size inside the bin.
COLUMNS: dict[str, dict[str, Any]] = {
    "catch": {**_TOTALS, "effort": 0.0},
    "indices": {**_TOTALS, "timing": 0.0},  # timing is the share of the season gone by
    "size_compositions": {
        **_SERIES,
        "season": "",
        **_CLASSES,
        "sample_size": REQUIRED,
        "size": REQUIRED,
        "value": REQUIRED,
    },
    "increments": {**_SERIES, "size": REQUIRED, "increment": REQUIRED, "cv": math.nan},
    "maturity": {**_SERIES, "size": REQUIRED, "sample_size": REQUIRED, "mature_share": REQUIRED},
    "tags": {
        **_SERIES,  # the year is that of recapture
        "fleet": REQUIRED,
        "sex": "male",
        "release_size": REQUIRED,
        "recapture_size": REQUIRED,
        "years_at_liberty": REQUIRED,
        "growth_year": 0,  # the year whose growth applies; 0 means the first
        "count": 1.0,
    },
    "covariates": {**_SERIES, "value": math.nan, "sd": math.nan},  # no value: a missing year
    "effort": {"fleet": REQUIRED, "year": REQUIRED, "effort": REQUIRED},
}
TEXT_COLUMNS = ("series", "season", "fleet", "sex", "maturity", "shell", "where")
WHOLE_COLUMNS = ("year", "years_at_liberty", "growth_year")


def complete_tables(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Every table with every column. An optional `where` column locates rows in messages."""
    unknown = sorted(set(tables) - set(COLUMNS))
    if unknown:
        raise ValueError(f"'{unknown[0]}' is not a table; choose from {', '.join(COLUMNS)}")
    return {name: _complete(name, tables.get(name)) for name in COLUMNS}


def _complete(name: str, table: pd.DataFrame | None) -> pd.DataFrame:
    columns = {**COLUMNS[name], "where": ""}
    if table is None or table.empty:
        table = pd.DataFrame({column: [] for column in columns})
    for column in table.columns:
        if column not in columns:
            raise ValueError(f"the {name} table has an unknown column, '{column}'")
    table = table.reset_index(drop=True)
    filled = {}
    for column, default in columns.items():
        if column not in table and default is REQUIRED:
            raise ValueError(f"the {name} table needs the column '{column}'")
        values = table[column] if column in table else pd.Series(default, index=table.index)
        if default is not REQUIRED:
            values = values.fillna(default)
        filled[column] = _typed(values, column, name)
    return pd.DataFrame(filled)


def _typed(values: pd.Series, column: str, table: str) -> pd.Series:
    if column in TEXT_COLUMNS:
        return values.astype(str).astype(object)
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"the {table} table's '{column}' column must hold numbers") from None
    if column not in WHOLE_COLUMNS:
        return numbers
    if not ((numbers % 1 == 0) & (numbers.abs() < 1e9)).all():
        raise ValueError(f"the {table} table's '{column}' column must hold whole numbers")
    return numbers.astype(int)
