"""Removes the faults that are written into settings, from a model as it now is.

Each fault owns a few fields. Only those are changed, or taken from the sections saved under
`corrections`, so that the user's edits to everything else reach the corrected OFL.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from crabjax.model.fleets import Fleet, Gear
from crabjax.model.ranges import as_ranges

YearsIn = Callable[[str], tuple[int, ...]]


def mended(settings: Mapping[str, Any], years_in: YearsIn, faults: Sequence[str]) -> dict[str, Any]:
    """The sections that change. With no fault named, all that `corrections` has are mended."""
    saved = settings["corrections"]
    # No fault owns part of another section, so one that a user saved there applies whole.
    changes = {k: v for k, v in saved.items() if k not in ("fleets", "increments", "seasons")}
    for fault, mend in _OF_FLEETS.items():
        if fault in faults or (not faults and "fleets" in saved):
            copies = {fleet.name: fleet for fleet in saved.get("fleets", ())}
            changes["fleets"] = tuple(
                mend(fleet, copies.get(fleet.name, fleet), years_in)
                for fleet in changes.get("fleets", settings["fleets"])
            )
    if "increments_ignored" in faults or "increments" in saved:
        series = settings["increments"]
        changes["increments"] = tuple(one.but(weight=one.weight or 1.0) for one in series)
    if "seasons" in saved:
        own = {season.name: season for season in settings["seasons"]}
        changes["seasons"] = tuple(
            season.but(recapture=own.get(season.name, season).recapture)
            for season in saved["seasons"]
        )
    return changes


def with_every_season(fleet: Fleet, saved: Fleet, years_in: YearsIn) -> Fleet:
    seasons = fleet.average.projection_seasons
    if seasons is None:
        return fleet
    return fleet.but(average=fleet.average.but(equilibrium_seasons=seasons))


def with_handling_when_closed(fleet: Fleet, saved: Fleet, years_in: YearsIn) -> Fleet:
    """If the OFL averages only closed years, they take the rate of the last open one."""
    fished = sorted({year for rule in fleet.fishing for year in years_in(rule.years)})

    def filled(rule: Gear) -> Gear:
        table = rule.handling_mortality
        if not (fished and isinstance(table, Mapping)):
            return rule
        given = {year: value for years, value in table.items() for year in years_in(years)}
        if any(map(given.get, years_in(fleet.average.curve_years or fleet.average.years))):
            return rule
        added: dict[int, list[int]] = {}
        for year in years_in("first:last"):
            source = max((y for y in fished if y <= year), default=fished[0])
            if not given.get(year) and given.get(source):
                added.setdefault(source, []).append(year)
        kept = {
            years: v for years, v in table.items() if years not in map(as_ranges, added.values())
        }
        return rule.but(
            handling_mortality=kept | {as_ranges(v): given[y] for y, v in added.items()}
        )

    return fleet.but(gear=tuple(map(filled, fleet.gear)))


def _in_its_true_seasons(fleet: Fleet, saved: Fleet, years_in: YearsIn) -> Fleet:
    """Some years' fishery follows mating."""
    season = {year: rule.season for rule in saved.fishing for year in years_in(rule.years)}
    if {*season.values()} <= {rule.season for rule in fleet.fishing}:
        return fleet
    rules = []
    for rule in fleet.fishing:
        moved: dict[str, list[int]] = {}
        for year in years_in(rule.years):
            moved.setdefault(season.get(year, rule.season), []).append(year)
        rules += [rule.but(season=name, years=as_ranges(years)) for name, years in moved.items()]
    owned = {name: value for name, value in saved.average if name.endswith("_seasons")}
    return fleet.but(fishing=tuple(rules), average=fleet.average.but(**owned))


def _with_its_own_retention(fleet: Fleet, saved: Fleet, years_in: YearsIn) -> Fleet:
    """The fault put the empirical curve of the selectivity's number in the place of another."""

    def kind(rule: Gear) -> tuple[Any, ...]:
        return years_in(rule.years)[:1], rule.sex, rule.maturity, rule.shell

    right = {kind(rule): rule.retention for rule in saved.gear}
    gear = (
        rule.but(retention=right.get(kind(rule), rule.retention))
        if str(rule.retention).startswith("empirical")
        else rule
        for rule in fleet.gear
    )
    return fleet.but(gear=tuple(gear))


def _with_availability_once(fleet: Fleet, saved: Fleet, years_in: YearsIn) -> Fleet:
    factors = {str(rule.catchability).rpartition(" * ")[2] for rule in saved.gear}

    def once(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {years: once(one) for years, one in value.items()}
        for factor in factors if isinstance(value, str) else ():
            value = value.replace(f"{factor} * {factor}", factor)
        return value

    return fleet.but(gear=tuple(r.but(catchability=once(r.catchability)) for r in fleet.gear))


_OF_FLEETS = {
    "idle_fleet_left_out": with_every_season,
    "no_handling_when_closed": with_handling_when_closed,
    "mating_at_fishery_time": _in_its_true_seasons,
    "retention_from_selectivity_index": _with_its_own_retention,
    "availability_squared": _with_availability_once,
}
IN_SETTINGS = frozenset(_OF_FLEETS)
