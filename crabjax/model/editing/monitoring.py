"""Which fisheries and series of data are still going when a model ends, and their next rows."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from crabjax.model.editing.hold import in_force
from crabjax.model.fleets import Fishing, Fleet
from crabjax.model.observations import YEARLY, observed_from
from crabjax.model.stock import Model

SERIES_VALUES = ("catchability", "extra_cv", "sample_size_scale", "dispersion")
_LAPSED_AFTER = 3  # years without data
_CLASSES = ["sex", "maturity", "shell"]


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
    for kind in YEARLY:
        last = _observed(model, kind).groupby("series")["year"].max()
        for series in getattr(model, kind):
            yield series, int(last.get(series.name, model.last_year))


def fitted_rows(model: Model) -> dict[str, pd.DataFrame]:
    """The tables without the rows that a later last year would bring in."""
    tables, following = {}, model.last_year + 1
    for kind, table in model.tables.items():
        kept = table["year"] < following + (kind not in YEARLY)
        for series in getattr(model, kind) if kind in YEARLY else ():
            own = (table["series"] == series.name) & (table["year"] == following)
            for named in table.loc[own, "season"].unique():
                season = model.season_of(series.fleet, named or series.season, following)
                kept |= own & (table["season"] == named) & bool(_lead(model, series, season))
        tables[kind] = table[kept]
    return tables


def coming_rows(model: Model, horizon: int) -> dict[str, pd.DataFrame]:
    """Placeholders. A series that is still going is observed yearly, with its last CV or size."""
    coming: dict[str, list[pd.DataFrame]] = {}
    for kind, series in ((k, one) for k in YEARLY for one in getattr(model, k)):
        for season, rows in _still_going(model, kind, series):
            years = pd.DataFrame({"year": range(model.last_year + 1, horizon + 1)})
            blank: dict[str, Any] = {"season": model.seasons[season].name, "value": 1.0}
            blank |= {"effort": 0.0} if kind == "catch" else {}
            rows = rows.drop(columns="year").assign(**blank)
            coming.setdefault(kind, []).append(
                rows.merge(years + _lead(model, series, season), "cross")
            )
    return {kind: pd.concat(parts) for kind, parts in coming.items()}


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
