"""Named sets of years: the model's own blocks, and the years in which a fleet has catch."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from crabjax.errors import unknown
from crabjax.model.ranges import CATCH, WORD, as_ranges, check_ranges, expand
from crabjax.model.settings import Holds, Settings, as_text, marks_of


class Blocks:
    """Call it with a set of years that may hold names, for the same set without them."""

    def __init__(
        self, named: Mapping[str, Any], catch: pd.DataFrame, first_year: int, last_year: int
    ) -> None:
        """`catch` has a row for each catch, with its year, series, fleet and season."""
        self.named, self.limits, self.known = named, (first_year, last_year), dict[str, str]()
        self.catch = catch[catch["year"].between(first_year, last_year)]

    def __call__(self, text: str) -> str:
        if text not in self.known:
            self.known[text] = self._plain(text)
        return self.known[text]

    def _plain(self, text: str, within_block: bool = False) -> str:
        def block(match: re.Match[str]) -> str:
            if match[0] not in self.named or within_block:
                raise ValueError(unknown("block of years", match[0], self.named))
            return self._plain(str(as_text(self.named[match[0]])), within_block=True)

        plain = WORD.sub(block, CATCH.sub(lambda m: self._catch(m[1], m[2]), text))
        if "&" not in plain:
            return plain
        first, last = self.limits
        sides = (
            set(expand(check_ranges(side), first, last, last + 1)) for side in plain.split("&")
        )
        years = set.intersection(*sides)
        if not years:
            raise ValueError(f"'{text}' holds no year")
        return as_ranges(sorted(years))

    def catch_years(self, name: str, season: str | None = None) -> list[int]:
        """Of a fleet; or else of a series."""
        rows = self.catch[self.catch["fleet"] == name]
        rows = rows if len(rows) else self.catch[self.catch["series"] == name]
        return sorted(
            set(rows["year"] if season is None else rows["year"][rows["season"] == season])
        )

    def _catch(self, name: str, season: str | None) -> str:
        years = self.catch_years(name.strip(), season and season.strip())
        if not years:
            names = {*self.catch["fleet"], *self.catch["series"]}
            raise ValueError(unknown("catch in the model's years for", name.strip(), names))
        return as_ranges(years)


def catch_rows(table: pd.DataFrame, series: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """The rows that show fishing, each with its series' fleet and season."""
    rows = table[(table["use"] > 0) & ((table["value"] > 0) | (table["effort"] > 0))]
    settings = [series.get(name, {}) for name in rows["series"]]
    seasons = (own or s.get("season", "") for own, s in zip(rows["season"], settings, strict=True))
    fleets = (s.get("fleet", "") for s in settings)
    return rows.assign(fleet=list(map(str, fleets)), season=list(map(str, seasons)))


def written_out(item: Any, plain: Callable[[str], str], holds: Holds | None = None) -> Any:
    """Settings with every set of years in them made `plain`."""
    if isinstance(item, Settings):
        marks = marks_of(type(item))
        changes = {k: written_out(value, plain, marks[k].holds) for k, value in item if value}
        return item.model_copy(update=changes)
    if isinstance(item, dict):
        key = plain if holds is Holds.VALUE else str
        return {key(name): written_out(value, plain) for name, value in item.items()}
    if isinstance(item, tuple):
        return tuple(written_out(value, plain, holds) for value in item)
    return plain(item) if holds is Holds.YEARS else item
