"""Named sets of years: the model's own blocks, and the years in which a fleet has catch."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from crabjax.model.checking.whole import unknown
from crabjax.model.ranges import as_ranges, check_ranges, expand

_CATCH = re.compile(r"catch\(([^(),]*)(?:,([^(),]*))?\)")
_WORD = re.compile(r"[^\W\d]\w*")
_RESERVED = ("first", "last", "all")


class Blocks:
    """Call it with a set of years that may hold names, for the same set without them."""

    def __init__(
        self, named: Mapping[str, Any], catch: pd.DataFrame, first_year: int, last_year: int
    ) -> None:
        """`catch` has a row for each catch, with its year, series, fleet and season."""
        self.named, self.limits = named, (first_year, last_year)
        self.catch = catch[catch["year"].between(first_year, last_year)]

    def __call__(self, text: str, within_block: bool = False) -> str:
        def block(match: re.Match[str]) -> str:
            if match[0] in _RESERVED:
                return match[0]
            if match[0] not in self.named or within_block:
                raise ValueError(unknown("block of years", match[0], self.named))
            return self(str(self.named[match[0]]).strip("[]"), within_block=True)

        plain = _WORD.sub(block, _CATCH.sub(lambda m: self._catch(m[1], m[2]), text))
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
