"""Which fisheries and series of data are still going when a model ends, and their next rows."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from crabjax.model.fleets import Fishing, Fleet
from crabjax.model.observations import observed_from
from crabjax.model.stock import Model

KINDS = ("catch", "indices", "size_compositions")
SERIES_VALUES = ("catchability", "extra_cv", "sample_size_scale", "dispersion")
_LAPSED_AFTER = 3  # years without data
_CLASSES = ["sex", "maturity", "shell"]


def in_force(model: Model, value: Any, year: int) -> Any:
    """The part of a value that applies in a year."""
    if not isinstance(value, Mapping):
        return value
    return next((value[key] for key in reversed(value) if year in model.years_in(key)), 0.0)


def open_years(model: Model, rule: Fishing) -> list[int]:
    years = (y for y in model.years_in(rule.years) if model.first_year <= y <= model.last_year)
    return [year for year in years if in_force(model, rule.rate, year) != 0.0]


def future_seasons(model: Model, fleet: Fleet) -> tuple[str, ...]:
    """The seasons in which a fleet goes on fishing: as in the projection behind the OFL."""
    window = set(model.years_in(fleet.average.years))
    recent = [rule for rule in fleet.fishing if window & set(open_years(model, rule))]
    rules = recent or (fleet.fishing if fleet.directed else ())
    seasons = tuple(dict.fromkeys(rule.season for rule in rules))
    given = fleet.average.projection_seasons
    return given if seasons and given is not None else seasons


def gear_year(model: Model, fleet: Fleet) -> int:
    """The last year in which a fishery was open, or in which a survey has data."""
    years = [year for rule in fleet.fishing for year in open_years(model, rule)]
    years = years or [year for series, year in series_years(model) if series.fleet == fleet.name]
    return max(years, default=model.last_year)


def series_years(model: Model) -> Iterator[tuple[Any, int]]:
    """Each series of catches, indices or compositions, with the last year of its data."""
    for kind in KINDS:
        last = _observed(model, kind).groupby("series")["year"].max()
        for series in getattr(model, kind):
            yield series, int(last.get(series.name, model.last_year))


def padded_tables(model: Model, horizon: int) -> dict[str, pd.DataFrame]:
    """The rows that the model fits, and a placeholder for each one to come.

    A series that is still going is observed every year, with its last CV or sample size.
    """
    tables = dict(model.tables)
    for kind in KINDS:
        table, coming = tables[kind], []
        kept = table["year"] <= model.last_year
        for series in getattr(model, kind):
            following = (table["series"] == series.name) & (table["year"] == model.last_year + 1)
            for named in table.loc[following, "season"].unique():
                season = model.season_of(series.fleet, named or series.season, model.last_year + 1)
                kept |= following & (table["season"] == named) & bool(_lead(model, series, season))
            for season, rows in _still_going(model, kind, series):
                lead = _lead(model, series, season)
                years = pd.DataFrame({"year": range(model.last_year + 1, horizon + 1)}) + lead
                blank: dict[str, Any] = {"season": model.seasons[season].name, "value": 1.0}
                blank |= {"effort": 0.0} if kind == "catch" else {}
                coming.append(rows.drop(columns="year").assign(**blank).merge(years, "cross"))
        tables[kind] = pd.concat([table[kept], *coming], ignore_index=True)
    for kind in ("increments", "maturity", "tags", "effort"):
        tables[kind] = tables[kind][tables[kind]["year"] <= model.last_year + 1]
    return tables


def _observed(model: Model, kind: str) -> pd.DataFrame:
    table = model.tables[kind]
    counted = table["sample_size" if kind == "size_compositions" else "use"] > 0
    modelled = table["year"].between(model.first_year, model.last_year + (kind != "catch"))
    return table[counted & modelled & (table["value"] > 0)]


def _samples(model: Model, series: Any) -> str:
    if series.table != "size_compositions":
        return "catch" if series.table == "catch" else "stock"
    return series.samples or ("catch" if model.fleet(series.fleet).fishing else "stock")


def _lead(model: Model, series: Any, season: int) -> int:
    """1 for a survey at the very start of a year, which that year's assessment has."""
    return -observed_from(0, season, _samples(model, series), 1)


def _still_going(model: Model, kind: str, series: Any) -> Iterator[tuple[int, pd.DataFrame]]:
    """For each season in which a series goes on, its latest rows: one for each class of crab."""
    fleet, table = model.fleet(series.fleet), model.tables[kind]
    fished, observed = future_seasons(model, fleet), _observed(model, kind)
    if not series.weight or (fleet.fishing and not fished):
        return
    since = (gear_year(model, fleet) if fleet.fishing else model.last_year + 1) - _LAPSED_AFTER
    recent = observed[(observed["series"] == series.name) & (observed["year"] >= since)]
    latest = {}
    for year, named in sorted(set(zip(recent["year"], recent["season"], strict=True))):
        season = model.season_of(series.fleet, named or series.season, year)
        if _samples(model, series) != "stock" and model.seasons[season].name not in fished:
            season = [one.name for one in model.seasons].index(fished[0])
        latest[season] = (year, named)
    for season, (year, named) in latest.items():
        source = table if kind == "size_compositions" else recent
        rows = source[source["series"] == series.name]
        rows = rows[(rows["year"] == year) & (rows["season"] == named)]
        yield season, rows.drop_duplicates(_CLASSES) if "sex" in rows else rows.tail(1)
