"""Checks of a model's data tables against its series."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from crabjax.model.stock import Model

KINDS = ("catch", "indices", "size_compositions", "increments", "maturity", "tags", "covariates")
_NOT_NEGATIVE = ("value", "cv", "use", "effort", "timing", "sample_size", "count", "mature_share")
_POSITIVE = ("size", "release_size", "recapture_size", "years_at_liberty")
_MOST_YEARS_AT_LIBERTY = 50


def table_problems(model: Model) -> Iterator[str]:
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
            yield from _series(model, kind, one, table[table["series"] == one.name])


def places(kind: str, rows: pd.DataFrame) -> list[str]:
    """Each row's file and line, or its number in a table that was made in Python."""
    named = zip(rows.index.tolist(), rows["where"].tolist(), strict=True)
    return [where or f"the {kind} table, row {row + 1}" for row, where in named]


def in_model_years(model: Model, kind: str, rows: pd.DataFrame) -> pd.Series:
    if kind == "covariates":
        return rows["year"] <= model.last_year
    return rows["year"].between(model.first_year, model.last_year + (kind != "catch"))


def _rows(kind: str, table: pd.DataFrame, bad: Any, cause: str) -> Iterator[str]:
    if np.any(bad):  # picking out no rows takes most of the time of a clean check
        yield from (f"{where}: {cause}" for where in places(kind, table[bad].head(200)))


def _numbers(kind: str, table: pd.DataFrame) -> Iterator[str]:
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


def _series(model: Model, kind: str, series: Any, rows: pd.DataFrame) -> Iterator[str]:
    def bad(mask: Any, cause: str) -> Iterator[str]:
        return _rows(kind, rows, mask & (series.weight > 0), cause)

    if kind in ("catch", "indices"):
        used = in_model_years(model, kind, rows) & (rows["use"] > 0)
        if series.likelihood != "squares" and getattr(series, "extra_cv", 0.0) == 0.0:
            yield from bad(used & (rows["cv"] == 0), "the cv is 0")
        may_be_zero = series.offset > 0 or getattr(series, "zero_catch", "fit") == "effort"
        if series.likelihood != "squares" and not (may_be_zero and series.likelihood != "normal"):
            cause = f"a value of 0 cannot be fitted as {series.likelihood} with a cv"
            yield from bad(used & (rows["value"] == 0), cause)
        if series.likelihood == "lognormal" and not series.offset:
            for needed, years in _years_at_work(model, series.fleet, kind == "catch"):
                idle = used & (rows["value"] > 0) & ~rows["year"].isin(years)
                yield from bad(idle, f"no {needed} rule of {series.fleet} covers this year")
    elif kind == "size_compositions":
        names = [one.name for one in model.size_compositions]
        leaders = [one.name for one in model.size_compositions if one.joined_to is None]
        if series.joined_to and series.joined_to not in set(leaders) & set(
            names[: names.index(series.name)]
        ):
            yield f"{kind}.{series.name}: 'joined_to' must name an earlier, unjoined series"
        samples = rows.groupby(["year", "season", "sex", "maturity", "shell"])["sample_size"]
        differs = rows["sample_size"] != samples.transform("first")
        yield from _rows(kind, rows, differs, "the sample size differs from that of the first bin")
        edges = series.edges or model.size_edges
        outside = (rows["size"] < edges[0]) | (rows["size"] >= edges[-1])
        yield from _rows(kind, rows, outside, f"the size is outside {edges[0]} to {edges[-1]}")
    elif kind == "increments":
        yield from bad(rows["increment"] + series.offset == 0, "the increment is 0")
        if series.likelihood == "lognormal":
            yield from bad(~(rows["cv"] > 0), "a lognormal increment needs a positive cv")
        if any(
            r.form in ("by_size", "matrix") and r.sex in (None, series.sex) for r in model.growth
        ):
            yield f"{kind}.{series.name}: increments need growth that is a formula in size"
    elif kind == "maturity":
        yield from bad(rows["mature_share"] > 1, "the mature share is above 1")
        if not model.tracks_maturity:
            yield f"{kind}.{series.name}: maturity data need 'tracks_maturity = true'"
    elif kind == "tags":
        cause = f"a tag may be at liberty for at most {_MOST_YEARS_AT_LIBERTY} years"
        yield from _rows(kind, rows, rows["years_at_liberty"] > _MOST_YEARS_AT_LIBERTY, cause)


def _years_at_work(model: Model, name: str, fishes: bool) -> Iterator[tuple[str, list[int]]]:
    for fleet in (fleet for fleet in model.fleets if fleet.name == name):
        for needed in ("gear", "fishing")[: 1 + fishes]:
            rules = getattr(fleet, needed)
            yield needed, [year for rule in rules for year in model.years_in(rule.years)]
