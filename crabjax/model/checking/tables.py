"""Checks of a model's data tables against its series."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from crabjax.model.observations import KINDS
from crabjax.model.sections import Sections

_NOT_NEGATIVE = ("value", "cv", "use", "effort", "timing", "sample_size", "count", "mature_share")
_POSITIVE = ("size", "release_size", "recapture_size", "years_at_liberty")


def table_problems(model: Sections) -> Iterator[str]:
    fleets = [fleet.name for fleet in model.fleets]
    seasons = [season.name for season in model.seasons]
    choices = {
        "fleet": fleets,
        "season": ["", *seasons],
        "sex": ["", *model.sexes],
        "maturity": ["", "immature", "mature"],
        "shell": ["", "new", "old"],
    }
    for kind, table in model.tables.items():
        series = getattr(model, kind) if kind in KINDS else ()
        allowed = {**choices, "series": [one.name for one in series]}
        for column in table.columns.intersection(list(allowed)):
            cause = f"the {column} must be one of {', '.join(filter(None, allowed[column]))}"
            yield from _rows(kind, table, ~table[column].isin(allowed[column]), cause)
        yield from _numbers(kind, table)
        for one in series:
            for field, names in choices.items():
                if getattr(one, field, None) not in (None, *names):
                    yield f"{kind}.{one.name}: there is no {field} '{getattr(one, field)}'"
            rows = table[table["series"] == one.name]
            for bad, cause in one.faults(model, rows):
                whole = [f"{kind}.{one.name}: {cause}"]
                yield from whole if bad is None else _rows(kind, rows, bad, cause)


def places(kind: str, rows: pd.DataFrame) -> list[str]:
    """Each row's file and line, or its number in a table that was made in Python."""
    named = zip(rows.index.tolist(), rows["where"].tolist(), strict=True)
    return [where or f"the {kind} table, row {row + 1}" for row, where in named]


def in_model_years(model: Sections, kind: str, rows: pd.DataFrame) -> pd.Series:
    if kind == "covariates":
        return rows["year"] <= model.last_year
    return rows["year"].between(model.first_year, model.last_year + (kind != "catch"))


def _rows(kind: str, table: pd.DataFrame, bad: Any, cause: str) -> Iterator[str]:
    if np.any(bad):  # picking out no rows takes most of the time of a clean check
        yield from (f"{where}: {cause}" for where in places(kind, table[bad].head(200)))


def _numbers(kind: str, table: pd.DataFrame) -> Iterator[str]:
    if kind == "custom":  # its values may be negative
        return
    if kind == "covariates":
        usable = np.isfinite(table["value"] + table["sd"]) & (table["sd"] > 0)
        cause = "a value must be a number, with a positive sd"
        yield from _rows(kind, table, table["value"].notna() & ~usable, cause)
        return
    for column in table.columns.intersection([*_NOT_NEGATIVE, *_POSITIVE, "increment"]):
        if (kind, column) == ("increments", "cv"):
            continue
        values = table[column]
        yield from _rows(kind, table, ~np.isfinite(values), f"the {column} is not a number")
        if column in _POSITIVE:
            yield from _rows(kind, table, values <= 0, f"the {column} must be positive")
        else:
            yield from _rows(kind, table, values < 0, f"the {column} is negative")
