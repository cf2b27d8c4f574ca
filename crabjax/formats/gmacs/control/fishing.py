"""Capture rates: a mean for each fleet, and a deviation for each season with a catch row."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.admb.building import exp_of, from_phase
from crabjax.formats.gmacs.control.parameter_tables import ParameterBook, normal_penalty
from crabjax.model.fleets import Fishing, FromEffort
from crabjax.model.parameters import Penalty
from crabjax.model.ranges import as_ranges

_FEMALE_LIMITS = (-10.0, 10.0)


def season_name(number: int) -> str:
    return f"season_{number}"


class FleetFishing:
    """Reads one fleet's row of the control file's F table."""

    def __init__(self, book: ParameterBook, number: int) -> None:
        self.book, tokens, data = book, book.tokens, book.data
        self.number, self.name = number, data.fleets[number - 1]
        columns = ["year", "season", "fleet", "sex", "value", "effort", "handling_mortality"]
        tables = [
            t.assign(value=t["value"] * t["multiplier"], table=k) for k, t in enumerate(data.catch)
        ]
        rows = pd.concat(
            [t for t in tables if len(t)] or [pd.DataFrame(columns=[*columns, "where"])]
        )
        modelled = rows["year"].between(data.first_year, data.last_year)
        self.rows = rows[(rows["fleet"] == number) & modelled]

        self.starts = tokens.numbers(2, "a starting F", 0).tolist()
        self.sds = tokens.numbers(2, "an sd of the penalty on mean F").tolist()
        phase, female_phase = book.phase(), book.phase()
        limits = tokens.numbers(6, "a bound on F").reshape(3, 2).tolist()
        male, female = (math.log(start + 1e-14) for start in self.starts)
        self.mean = self._add("log F", male, limits[0], phase)
        book.place("log_fbar", [self.mean])
        self.devs = self._deviations("log_fdev", "F devs", self.rows, limits[1], phase)
        female = female if book.arithmetic.female_f_start_used else sum(limits[2]) / 2
        self.offset = self._add("log F female offset", female, limits[2], female_phase)
        book.place("log_foff", [self.offset])
        females = self.rows[self.rows["sex"] == 2]
        if len(self._times(females)) < 2 and not book.arithmetic.lone_female_deviation:
            female_phase = -1
        words = "F female devs"
        self.female_devs = self._deviations(
            "log_fdov", words, females, _FEMALE_LIMITS, female_phase
        )

    def _add(self, words: str, start: float, limits: Any, phase: int, **settings: Any) -> str:
        lower, upper = limits
        # As ADMB does. A fixed offset from a starting F of 0 is thus 0 too, and not very negative.
        if not (lower <= start <= upper if phase > 0 else lower < start < upper):
            start = (lower + upper) / 2
        bounds = {"lower": lower, "upper": upper}
        return self.book.add(f"{self.name} {words}", start=start, **bounds, phase=phase, **settings)

    def _times(self, rows: pd.DataFrame) -> list[tuple[int, int]]:
        """Those with a deviation. Under the effort switch, a time's first row must have a catch."""
        first = rows.drop_duplicates(["year", "season"])
        first = first[first["value"] > 0] if self.book.data.rates_from_effort else first
        return sorted(zip(first["year"], first["season"], strict=True))

    def _deviations(
        self, group: str, words: str, rows: pd.DataFrame, limits: Any, phase: int
    ) -> dict[int, str]:
        """A vector for each season. With no rows there is still one idle value, under 0."""
        label, times = f"{group}[{self.number}]", self._times(rows)
        if not times and not self.book.layout.idle_f_deviations:
            return {}
        if not times:
            idle = self._add(f"{words} unused", 0.0, limits, phase) if phase > 0 else None
            self.book.place(group, [idle], label)
            return {0: idle} if idle else {}
        seasons, names = sorted({season for _, season in times}), {}
        for season in seasons:
            years = as_ranges(year for year, own in times if own == season)
            suffix = f" season {season}" * (len(seasons) > 1)
            names[season] = self._add(words + suffix, 0.0, limits, phase, years=years)
        self.book.place(group, (f"{names[season]}[{year}]" for year, season in times), label)
        return names

    def seasons(self, year: int | None = None) -> tuple[str, ...]:
        """Those fished in a year, or ever."""
        rows = self.rows if year is None else self.rows[self.rows["year"] == year]
        return tuple(season_name(season) for season in sorted(set(rows["season"])))

    def _rates(self) -> Iterator[tuple[int, Any, str | None]]:
        for season in sorted(set(self.rows["season"])):
            logs = [self.mean, self.devs.get(season)]
            yield season, "male" if self.book.data.n_sexes == 2 else None, exp_of(logs)
            if self.book.data.n_sexes == 2:
                yield season, "female", exp_of([*logs, self.offset, self.female_devs.get(season)])

    def rules(self) -> tuple[Fishing, ...]:
        years = {
            season: as_ranges(sorted(set(own)))
            for season, own in self.rows.groupby("season")["year"]
        }
        given = (
            Fishing(years=years[season], sex=sex, season=season_name(season), rate=rate)
            for season, sex, rate in self._rates()
        )
        return (*given, *self._effort_rules())

    @property
    def effort_only(self) -> pd.DataFrame:
        """The rows whose F comes from their effort."""
        rows = self.rows
        return rows[(rows["value"] == 0) & (rows["effort"] > 0) & self.book.data.rates_from_effort]

    def effort(self) -> pd.DataFrame:
        """The effort behind those rates, in the years that use it or calibrate it."""
        if self.effort_only.empty:
            return self.effort_only
        rows = self.rows[self.rows["table"] == self.effort_only["table"].iloc[0]]
        return rows[["year", "effort", "where"]].assign(fleet=self.name)

    def _effort_rules(self) -> Iterator[Fishing]:
        if self.effort_only.empty:
            return
        first = self.effort_only.iloc[0]
        table = self.rows[self.rows["table"] == first["table"]]
        if self.effort_only["table"].nunique() > 1 or self.rows["season"].nunique() > 1:
            raise InputError(
                f"{first['where']}: rates from effort are supported for a fleet that fishes in "
                "one season, and has its rows without a catch in one table."
            )
        averaged = table[table["averaged"] != 0]
        years, season = as_ranges(self.effort_only["year"]), season_name(first["season"])
        for code, sex in enumerate(self.book.data.sexes, 1):
            rate: dict[str, Any] = {"rate": 0.0}
            if first["sex"] in (0, code) and averaged["effort"].sum() > 0:
                rate = {"from_effort": FromEffort(years=as_ranges(averaged["year"]))}
            yield Fishing(years=years, sex=sex, season=season, **rate)

    def handling_mortality(self) -> Any:
        """It is 0 in years without a row, which matters to the averages."""
        by_year: dict[int, float] = {}
        for year, rate, where in self.rows[["year", "handling_mortality", "where"]].to_numpy():
            if by_year.setdefault(year, rate) != rate:
                raise InputError(
                    f"{where}: the handling mortality of {self.name} in {year} is {rate:g} here "
                    f"but {by_year[year]:g} in an earlier row; they must agree."
                )
        return self.book.value([by_year.get(year, 0.0) for year in self.book.data.years[:-1]])

    def penalties(
        self, own: list[float], weights: dict[int, float], last_phase: int
    ) -> Iterator[Penalty]:
        """`own` holds the fleet's four weights."""
        female_devs = self.female_devs if self.book.data.n_sexes == 2 else {}
        for k, (kind, devs) in enumerate((("f_devs", self.devs), ("female_f_devs", female_devs))):
            if devs:
                mean = f"mean({', '.join(devs.values())})"
                yield Penalty(name="penalty/mean_f_devs", of=mean, weight=weights[1] * own[k])
            for vector in devs.values():
                yield Penalty(
                    name=f"penalty/{kind}", of=vector, weight=weights[11 + k] * own[2 + k]
                )
        early, late = self.sds
        sd = f"{early!r} + {late - early!r} * {from_phase(last_phase)}" if early != late else late
        if weights[2] and len(self.effort_only):
            where = self.effort_only["where"].iloc[0]
            raise InputError(
                f"{where}: the penalty on mean F is not supported with rates from effort."
            )
        for season, sex, rate in self._rates():
            start = self.starts[1] + 1e-14 if sex == "female" else self.starts[0]
            counts = self.book.arithmetic.mean_f_of_every_season or (
                season == 2 and sex != "female"
            )
            if start > 0 and counts:
                mean = f"log(sum({rate}) / sum(1))"
                yield normal_penalty(
                    "penalty/mean_f", sd, math.log(start), of=mean, weight=weights[2]
                )
