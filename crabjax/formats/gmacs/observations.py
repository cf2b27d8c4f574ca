"""The control file's settings for each table of data, and the series that they make."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.collected import Collected
from crabjax.formats.gmacs.data_file import FATES, MATURITIES, SEXES, SHELLS, DataFile
from crabjax.formats.gmacs.fishing import season_name
from crabjax.formats.gmacs.life_history import Growing
from crabjax.formats.gmacs.parameter_tables import ParameterBook
from crabjax.model.observations import (
    CatchSeries,
    CompositionSeries,
    IncrementSeries,
    IndexSeries,
    TagSeries,
)
from crabjax.model.ranges import expand

_MEASURES: tuple[Any, ...] = (None, "biomass", "numbers")
_LIKELIHOODS: dict[str, Any] = {
    "0": ("multinomial", 1e-8),  # predicted but not fitted
    "1": ("multinomial_full", 1e-8),
    "2": ("robust_normal", 1e-8),
    "5": ("dirichlet", 1e-10),
    "6": ("dirichlet_multinomial", 0.0),
}


class _Composition(NamedTuple):
    likelihood: str
    compressed: int
    tail: float
    aggregate: int
    samples: int
    multiplier: float
    weight: float
    index_number: int


class Observations:
    def __init__(self, book: ParameterBook) -> None:
        self.book, self.data, self.collected = book, book.data, Collected(book.data.edges)
        self.catchability: list[Any] = []

    def _add(self, kind: str, series: Any, rows: pd.DataFrame, columns: list[str]) -> None:
        """A season that all the rows share is said once."""
        seasons = rows["season"].map(season_name)
        taken = {other.name for other in self.collected.series[kind]}
        names = (series.name + f" {n}" * (n > 1) for n in range(1, len(taken) + 2))
        series = series.but(name=next(name for name in names if name not in taken))
        if seasons.nunique() == 1:
            series, seasons = series.but(season=seasons.iloc[0]), seasons.str[:0]
        self.collected.add(kind, series, rows[["year", *columns, "where"]].assign(season=seasons))

    def _identity(self, group: str, number: int, fleet: int, *words: Any) -> dict[str, Any]:
        name = self.data.fleets[fleet - 1]
        label = " ".join([name, *filter(None, words)])
        return {"name": label, "component": f"{group}/{number}/{name}", "fleet": name}

    def _sex(self, code: int) -> Any:
        return SEXES[code] if self.data.n_sexes == 2 else None

    def read_indices(self) -> None:
        book, tokens, tables = self.book, self.book.tokens, self.data.indices
        tokens.section = "catchability"
        controls, emphasis = [], []
        for earlier in range(len(tables)):
            book.unsupported("analytic catchabilities")
            emphasis.append(
                (tokens.number("an index's lambda", 1e-30), tokens.number("its weight", 0))
            )
            controls.append(self._change_controls(earlier))
        self.catchability = self._changing("survey_q", "q", "linear", controls)
        tokens.section = "extra CV"
        controls = [self._change_controls(earlier) for earlier in range(len(tables))]
        extra_cvs = self._changing("log_add_cv", "extra cv", "log", controls)

        for number, (table, (precision, weight)) in enumerate(
            zip(tables, emphasis, strict=True), 1
        ):
            keys = ["fleet", "sex", "maturity", "unit", "kind", "cv_number"]
            for (fleet, sex, maturity, unit, kind, cv_number), rows in _groups(table, keys):
                if sex == 0 and self.data.n_sexes == 2:
                    raise InputError(
                        f"{rows['where'].iloc[0]}: an index of both sexes is not supported, "
                        "because GMACS miscalculates it. Give a row for each sex."
                    )
                series = IndexSeries(
                    **self._identity("index", number, fleet, MATURITIES[maturity], self._sex(sex)),
                    weight=weight,
                    fate=FATES[kind - 1],
                    measure=_MEASURES[unit],
                    sex=self._sex(sex),
                    maturity=MATURITIES[maturity],
                    catchability=self.catchability[number - 1],
                    extra_cv=extra_cvs[cv_number - 1],
                    precision=precision,
                )
                self._add("indices", series, rows, ["value", "cv", "timing"])

    def _change_controls(self, earlier: int) -> tuple[int, list[range]]:
        book = self.book
        mirror, blocks = (
            book.tokens.integer("the earlier index that it mirrors", 0, earlier),
            book.blocks(),
        )
        book.unsupported("environmental links")
        book.tokens.integer("a treatment")
        book.unsupported("yearly deviations of catchability and extra CV")
        book.tokens.numbers(2, "a deviation setting")
        return mirror, blocks

    def _changing(
        self, group: str, meaning: str, scale: str, controls: list[tuple[int, list[range]]]
    ) -> list[Any]:
        book, values = self.book, list[Any]()
        for number, ((mirror, blocks), table) in enumerate(
            zip(controls, self.data.indices, strict=True), 1
        ):
            if mirror:
                values.append(values[mirror - 1])
                continue
            fleet = self.data.fleets[table["fleet"].iloc[0] - 1] if len(table) else ""
            words = f"{fleet} index {number} {meaning}"
            names = [book.row(group, f"{words} {y}", scale) for y in ("", *(b[0] for b in blocks))]
            values.append(book.value([names[k] for k in book.block_numbers(blocks)]))
        return values

    def read_compositions(self) -> None:
        tokens, tables = self.book.tokens, self.data.compositions
        tokens.section, count = "size composition controls", len(tables)
        likelihoods = [tokens.choice("a likelihood", {k: k for k in _LIKELIHOODS}) for _ in tables]
        columns = (
            likelihoods,
            tokens.integers(count, "a compression switch", 0, 1),
            [tokens.number("a tail's share", 0, 1) for _ in tables],
            tokens.integers(count, "an aggregate number", 1, count),
            tokens.integers(count, "1 for catch-like or 2 for survey-like", 1, 2),
            tokens.numbers(count, "a sample-size multiplier", 1e-30).tolist(),
            tokens.numbers(count, "a weight", 0).tolist(),
            tokens.integers(count, "an index", 0, len(self.data.indices)),
        )
        controls = [_Composition(*row) for row in zip(*columns, strict=True)]
        for number in range(1, max(columns[3], default=0) + 1):
            log_scale = self.book.row("log_vn", f"log sample size {number}", logged=True)
            parts = [(c, t) for c, t in zip(controls, tables, strict=True) if c.aggregate == number]
            for rows in _matching_rows([table for _, table in parts]):
                self._joined(number, log_scale, [(c, table.iloc[rows]) for c, table in parts])

    def _joined(
        self, number: int, log_scale: str, parts: list[tuple[_Composition, pd.DataFrame]]
    ) -> None:
        data, last, leader = self.data, parts[-1][0], None
        likelihood, offset = _LIKELIHOODS[last.likelihood]
        scale: Any = f"exp({log_scale})"
        shared = {"likelihood": likelihood, "offset": offset, "join_by": "sample_size"}
        if likelihood == "dirichlet_multinomial":
            shared |= {"sample_size_scale": last.multiplier, "dispersion": scale}
        else:
            shared["sample_size_scale"] = f"{last.multiplier!r} * {scale}".removeprefix("1.0 * ")
        for control, rows in parts:
            rows = _with_classes(rows, data)
            first, width = rows.iloc[0], len(rows["values"].iloc[0])
            labels = [
                first[axis] for axis in ("maturity", "shell", "sex") if rows[axis].nunique() == 1
            ]
            fate = FATES[first["fate"]]
            # Files give a survey's samples a fate too, which would mislead in its name.
            if any((table["fleet"] == first["fleet"]).any() for table in data.catch):
                labels.insert(0, fate)
            series = CompositionSeries(
                **self._identity("size_composition", number, first["fleet"], *labels),
                weight=last.weight * (last.likelihood != "0"),
                fate=fate,
                samples="catch_per_f" if control.samples == 1 else "stock",
                catchability=[1.0, *self.catchability][control.index_number],
                edges=data.edges[: width + 1] if width < data.n_bins else None,
                plus_group=width < data.n_bins,
                tails=(control.tail, control.tail) if control.compressed else None,
                joined_to=leader,
                **shared,
            )
            long = rows.loc[rows.index.repeat(width)].assign(
                size=np.tile(_midpoints(data)[:width], len(rows)),
                value=np.concatenate(rows["values"].tolist()),
            )
            columns = ["sex", "maturity", "shell", "sample_size", "size", "value"]
            self._add("size_compositions", series, long, columns)
            leader = leader or self.collected.series["size_compositions"][-1].name

    def add_catch(self, weights: list[float]) -> None:
        for number, (table, weight) in enumerate(zip(self.data.catch, weights, strict=True), 1):
            for (fleet, sex, fate, unit), rows in _groups(table, ["fleet", "sex", "fate", "unit"]):
                series = CatchSeries(
                    **self._identity("catch", number, fleet, FATES[fate], self._sex(sex)),
                    weight=weight,
                    fate=FATES[fate],
                    measure=_MEASURES[unit],
                    sex=self._sex(sex),
                    constant=True,
                    zero_catch="effort",
                )
                rows = rows.assign(value=rows["value"] * rows["multiplier"])
                self._add("catch", series, rows, ["value", "cv", "effort"])

    def add_growth(self, growing: Growing, tag_weight: float) -> None:
        data = self.data
        for (code,), rows in _groups(data.growth, ["sex"]):
            where, sex = rows["where"].iloc[0], SEXES[code]
            if sex is None:
                raise InputError(f"{where}: a growth record needs a sex, 1 or 2.")
            if data.growth_type in (2, 3):
                series = TagSeries(name=sex, component=f"tags/{sex}", weight=tag_weight)
                self.collected.add("tags", series, _tags(rows, data, growing, sex))
                continue
            if data.growth_type == 1 and growing.increment_models[code - 1] != 1:
                raise InputError(f"{where}: growth data of type 1 need increment model 1.")
            if sex == "female" and growing.general.females_copy_growth:
                raise InputError(
                    f"{where}: increments of females that copy males are not supported."
                )
            increments = IncrementSeries(
                name=sex,
                component=f"growth_increments/{sex}",
                sex=sex,
                likelihood="lognormal" if data.growth_type == 1 else "gamma",
            )
            table = rows[["size", "increment", "cv", "where"]].assign(year=data.first_year)
            self.collected.add("increments", increments, table)


def _groups(table: pd.DataFrame, keys: list[str]) -> Iterator[tuple[Any, pd.DataFrame]]:
    """A row that repeats a year and season goes in another group."""
    if len(table):
        times = [key for key in ("year", "season") if "season" in table]
        repeat = table.groupby([*keys, *times]).cumcount() if times else 0
        for key, rows in table.assign(repeat=repeat).groupby([*keys, "repeat"], sort=False):
            yield key[:-1], rows


def _midpoints(data: DataFile) -> np.ndarray:
    return (np.array(data.edges[:-1]) + data.edges[1:]) / 2


def _matching_rows(tables: list[pd.DataFrame]) -> list[list[int]]:
    """Split joined tables into runs of rows that share a fleet and fate, and repeat no year."""
    for table in tables[1:]:
        if table["year"].tolist() != tables[0]["year"].tolist():
            where = pd.concat([table, tables[0]])["where"].iloc[0]
            raise InputError(f"{where}: tables with one aggregate number must list the same years.")
    runs: dict[Any, list[int]] = defaultdict(list)
    seen: dict[Any, int] = defaultdict(int)
    kinds = zip(*(zip(table["fleet"], table["fate"], strict=True) for table in tables), strict=True)
    for row, (kind, year) in enumerate(
        zip(kinds, tables[0]["year"] if tables else (), strict=True)
    ):
        seen[kind, year] += 1
        runs[kind, seen[kind, year]].append(row)
    return list(runs.values())


def _with_classes(rows: pd.DataFrame, data: DataFile) -> pd.DataFrame:
    """GMACS filters a row by its maturity or by its shell condition, never by both."""
    by_maturity = (rows["sex"] > 0) & (data.n_maturities == 2)
    codes = {
        "sex": (SEXES, rows["sex"] * (data.n_sexes == 2)),
        "maturity": (MATURITIES, rows["maturity"] * by_maturity),
        "shell": (SHELLS, rows["shell"] * ~by_maturity * (data.n_shells == 2)),
    }
    return rows.assign(**{k: [words[c] or "" for c in own] for k, (words, own) in codes.items()})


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
            name: bins.map(dict(enumerate(_midpoints(data), 1))) for name, bins in sizes.items()
        }
    return rows[["year", "years_at_liberty", "count", "where"]].assign(
        **sizes,
        sex=sex,
        fleet=[data.fleets[number - 1] for number in rows["fleet"]],
        growth_year=[periods[number - 1] for number in rows["matrix"]],
    )
