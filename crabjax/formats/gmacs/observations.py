"""The series of a model's data, and how catch, growth and maturity data become them."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError, InputWarning
from crabjax.formats.admb.building import Collected
from crabjax.formats.gmacs.control.fishing import season_name
from crabjax.formats.gmacs.control.life_history import Growing
from crabjax.formats.gmacs.control.parameter_tables import ParameterBook
from crabjax.formats.gmacs.data_file import FATES, SEXES, DataFile
from crabjax.model.observations import CatchSeries, IncrementSeries, MaturitySeries, TagSeries
from crabjax.model.ranges import expand

MEASURES: tuple[Any, ...] = (None, "biomass", "numbers")


class Observations:
    def __init__(self, book: ParameterBook) -> None:
        self.book, self.data, self.collected = book, book.data, Collected(book.data.edges)

    def add(self, kind: str, series: Any, rows: pd.DataFrame, columns: list[str]) -> None:
        """A season that all the rows share is said once."""
        seasons = rows["season"].map(season_name)
        taken = {other.name for other in self.collected.series[kind]}
        names = (series.name + f" {n}" * (n > 1) for n in range(1, len(taken) + 2))
        series = series.but(name=next(name for name in names if name not in taken))
        if seasons.nunique() == 1:
            series, seasons = series.but(season=seasons.iloc[0]), seasons.str[:0]
        self.collected.add(kind, series, rows[["year", *columns, "where"]].assign(season=seasons))

    def identity(self, group: str, number: int, fleet: int, *words: Any) -> dict[str, Any]:
        name = self.data.fleets[fleet - 1]
        label = " ".join([name, *filter(None, words)])
        return {"name": label, "component": f"{group}/{number}/{name}", "fleet": name}

    def sex(self, code: int) -> Any:
        return SEXES[code] if self.data.n_sexes == 2 else None

    def add_catch(self, weights: list[float]) -> None:
        for number, (table, weight) in enumerate(zip(self.data.catch, weights, strict=True), 1):
            for (fleet, sex, fate, unit), rows in grouped(table, ["fleet", "sex", "fate", "unit"]):
                series = CatchSeries(
                    **self.identity("catch", number, fleet, FATES[fate], self.sex(sex)),
                    weight=weight,
                    fate=FATES[fate],
                    measure=MEASURES[unit],
                    sex=self.sex(sex),
                    constant=True,
                    zero_catch="effort",
                )
                rows = rows.assign(value=rows["value"] * rows["multiplier"])
                rows = rows.assign(use=1.0 * self._counts_in_catch(rows))
                self.add("catch", series, rows, ["value", "cv", "effort", "use"])

    def _counts_in_catch(self, rows: pd.DataFrame) -> pd.Series:
        """In most versions a row that nothing predicts still adds its constant."""
        data, idle = self.data, self.book.arithmetic.idle_catch_rows
        if idle != "none":
            return (rows["year"] <= data.last_year) | (idle == "all")
        fitted = (rows["value"] > 0) | ((rows["effort"] > 0) & (not data.rates_from_effort))
        return fitted & rows["year"].between(data.first_year, data.last_year)

    def add_ogives(self, catchability: list[Any]) -> None:
        if self.data.ogives is None:
            return
        weight, edges, table = self.data.ogives
        # A year's first row says where all of that year's were seen.
        keys = ["season", "fleet", "series"]
        table = table.assign(**table.groupby("year")[keys].transform("first"))
        table["size"] = ((np.array(edges[:-1]) + edges[1:]) / 2)[table["bin"].to_numpy(int) - 1]
        groups: Any = table.groupby(keys)
        for number, ((season, fleet, index), rows) in enumerate(groups, 1):
            identity = self.identity("maturity", 1, fleet, "male", number > 1 and str(number))
            series = MaturitySeries(
                **identity,
                weight=weight,
                season=season_name(season),
                catchability=catchability[index - 1],
                edges=edges,
                offset=1e-10,
            )
            columns = ["year", "size", "sample_size", "mature_share", "where"]
            self.collected.add("maturity", series, rows[columns])

    def add_growth(self, growing: Growing, tag_weight: float) -> None:
        data = self.data
        for (code,), rows in grouped(data.growth, ["sex"]):
            where, sex = rows["where"].iloc[0], SEXES[code]
            if sex is None:
                raise InputError(f"{where}: a growth record needs a sex, 1 or 2.")
            if data.growth_type in (2, 3):
                if not self.book.arithmetic.tags_as_now:
                    raise InputError(f"{where}: tag data are supported from version 2.01.")
                series = TagSeries(name=sex, component=f"tags/{sex}", weight=tag_weight)
                self.collected.add("tags", series, _tags(rows, data, growing, sex))
                continue
            weight = {"as_tags": tag_weight, "ignored": 0.0, "alone": 1.0}[
                self.book.arithmetic.increments
            ]
            if data.growth_type == 1 and growing.increment_models.get(sex) != 1:
                warn(
                    f"{where}: growth data of type 1 need increment model 1. GMACS passes "
                    "over these, and so does crabjax"
                )
                continue
            if sex == "female" and growing.copies_males:
                raise InputError(
                    f"{where}: increments of females that copy males are not supported."
                )
            increments = IncrementSeries(
                name=sex,
                component=f"growth_increments/{sex}",
                weight=weight,
                sex=sex,
                likelihood="lognormal" if data.growth_type == 1 else "gamma",
            )
            table = rows[["size", "increment", "cv", "where"]].assign(year=data.first_year)
            self.collected.add("increments", increments, table)


def warn(message: str, category: type[InputWarning] = InputWarning) -> None:
    warnings.warn(f"{message}.", category, stacklevel=2)


def grouped(table: pd.DataFrame, keys: list[str]) -> Iterator[tuple[Any, pd.DataFrame]]:
    """A row that repeats a year and season goes in another group."""
    if len(table):
        times = [key for key in ("year", "season") if "season" in table]
        repeat = table.groupby([*keys, *times]).cumcount() if times else 0
        for key, rows in table.assign(repeat=repeat).groupby([*keys, "repeat"], sort=False):
            yield key[:-1], rows


def midpoints(data: DataFile) -> np.ndarray:
    return (np.array(data.edges[:-1]) + data.edges[1:]) / 2


def _tags(rows: pd.DataFrame, data: DataFile, growing: Growing, sex: str) -> pd.DataFrame:
    periods = [
        expand(rule.years, data.first_year, data.last_year + 1)[0] for rule in growing.growth[sex]
    ]
    sizes = {f"{end}_size": rows[end] for end in ("release", "recapture")}
    limits = {"matrix": len(periods)}
    if data.growth_type == 3:
        limits |= {"release": data.n_bins, "recapture": data.n_bins}
    for column, most in limits.items():
        for where in rows.loc[~rows[column].isin(range(1, most + 1)), "where"]:
            raise InputError(f"{where}: a tag's {column} must be a whole number from 1 to {most}.")
    if data.growth_type == 3:
        sizes = {
            name: bins.map(dict(enumerate(midpoints(data), 1))) for name, bins in sizes.items()
        }
    return rows[["year", "years_at_liberty", "count", "where"]].assign(
        **sizes,
        sex=sex,
        fleet=[data.fleets[number - 1] for number in rows["fleet"]],
        growth_year=[periods[number - 1] for number in rows["matrix"]],
    )
