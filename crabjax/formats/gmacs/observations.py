"""The control file's settings for each table of data, and the series that they make."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax.errors import InputError, InputWarning
from crabjax.formats.collected import Collected
from crabjax.formats.gmacs.data_file import FATES, MATURITIES, SEXES, SHELLS, DataFile
from crabjax.formats.gmacs.fishing import season_name
from crabjax.formats.gmacs.life_history import Growing
from crabjax.formats.gmacs.parameter_tables import Changes, ParameterBook, Row
from crabjax.model.observations import (
    CatchSeries,
    CompositionSeries,
    IncrementSeries,
    IndexSeries,
    MaturitySeries,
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
    "7": ("multinomial", 1e-5),
}


class _Composition(NamedTuple):
    likelihood: str
    compressed: int
    tail: float
    aggregate: int
    samples: int  # 1 is catch-like and 2 survey-like; negative if parts are joined as written
    multiplier: float
    weight: float
    index_number: int


class Observations:
    def __init__(
        self, book: ParameterBook, gear: Callable[[str, int], list[dict[str, Any]]]
    ) -> None:
        # GMACS's retention of nothing is a tiny constant, so its "retained" sizes are those caught.
        self._flat_retention = [
            not any(
                isinstance(rule["retention"], str)
                for sex in book.data.sexes
                for rule in gear(sex, fleet)
            )
            for fleet in range(book.data.n_fleets)
        ]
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
        tokens, tables = self.book.tokens, self.data.indices
        tokens.section = "catchability"
        controls, emphasis = [], []
        for earlier in range(len(tables)):
            emphasis.append(self._emphasis())
            controls.append(self._change_controls(earlier))
        self.catchability = self._changing("survey_q", "q", "linear", controls)
        tokens.section = "extra CV"
        controls = [self._change_controls(earlier) for earlier in range(len(tables))]
        extra_cvs = self._changing("log_add_cv", "extra cv", "log", controls)
        self._add_indices(emphasis, [{"extra_cv": extra_cv} for extra_cv in extra_cvs])

    def read_early_indices(self) -> None:
        """Before 2.20 an index has one row for its catchability and one for an extra CV."""
        book, tokens, numbers = self.book, self.book.tokens, range(1, len(self.data.indices) + 1)
        tokens.section, emphasis = "catchability", []
        for number in numbers:
            self.catchability.append(book.row("survey_q", self._words(number, "q")))
            emphasis.append(self._emphasis())
        tokens.section = "extra CV"
        rows = [book.read_row("an extra CV", phase_fourth=True) for _ in numbers]
        links = list(numbers)
        if book.layout.index_cv_links:
            links = tokens.integers(len(rows), "the extra CV that an index uses", 0, len(rows))
        names: list[Any] = [0.0]
        for number, row, link in zip(numbers, rows, links, strict=True):
            row = row if link else row._replace(phase=-1)
            names.append(book.define("log_add_cv", self._words(number, "extra cv"), row, "log"))
        errors: list[dict[str, Any]] = [{"extra_cv": names[link]} for link in links]
        if book.arithmetic.extra_cv_inside_cv:
            errors = [
                {**error, "extra_cv_adds_to": "cv", "precision": 1.0}
                if book.is_estimated(error["extra_cv"])
                else {"precision": precision**2}
                for error, (precision, _) in zip(errors, emphasis, strict=True)
            ]
        self._add_indices(emphasis, errors)

    def _emphasis(self) -> tuple[float, float]:
        self.book.unsupported("analytic catchabilities")
        tokens = self.book.tokens
        return tokens.number("an index's lambda", 1e-30), tokens.number("its weight", 0)

    def _add_indices(
        self, emphasis: list[tuple[float, float]], errors: list[dict[str, Any]]
    ) -> None:
        for number, (table, (precision, weight)) in enumerate(
            zip(self.data.indices, emphasis, strict=True), 1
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
                    **{"precision": precision, **errors[cv_number - 1]},
                )
                self._add("indices", series, rows, ["value", "cv", "timing"])

    def _change_controls(self, earlier: int) -> tuple[int, Changes]:
        mirror = self.book.tokens.integer("the earlier index that it mirrors", 0, earlier)
        return mirror, self.book.changes(has_function=False)

    def _words(self, number: int, meaning: str) -> str:
        table = self.data.indices[number - 1]
        fleet = self.data.fleets[table["fleet"].iloc[0] - 1] if len(table) else ""
        return f"{fleet} index {number} {meaning}"

    def _changing(
        self, group: str, meaning: str, scale: str, controls: list[tuple[int, Changes]]
    ) -> list[Any]:
        book, values = self.book, list[Any]()
        for number, (mirror, changes) in enumerate(controls, 1):
            if mirror:
                values.append(values[mirror - 1])
                continue
            words, starts = self._words(number, meaning), (b.start for b in changes.blocks)
            names = [book.row(group, f"{words} {y}", scale) for y in ("", *starts)]
            by_year = [names[k] for k in book.block_numbers(changes.blocks)]
            in_year = book.linked(group, words, changes, logged=scale == "log")
            if changes.link == 3 and scale == "log":
                book.tokens.refuse("GMACS has no link 3 for an extra CV")
            for row, year in enumerate(self.data.years if changes.link else ()):
                stored = in_year(f"log({by_year[row]})" if scale == "log" else by_year[row], year)
                by_year[row] = f"exp({stored})" if scale == "log" else stored
            values.append(book.value(by_year))
        return values

    def read_compositions(self) -> None:
        book, tokens, tables = self.book, self.book.tokens, self.data.compositions
        tokens.section, count, layout = "size composition controls", len(tables), book.layout
        early = not layout.block_groups

        def each(read: Callable[[], Any], present: bool = True, default: Any = 0) -> list[Any]:
            return [read() if present else default for _ in tables]

        known = {k: k for k in _LIKELIHOODS if k != "7" or layout.tcsam02_options}
        likelihoods = each(lambda: tokens.choice("a likelihood", known))
        compressed = tokens.integers(count, "a compression switch", 0, 1)
        tails = each(lambda: tokens.number("a tail's share", 0, 1), layout.tail_share_and_q)
        if any(compressed) and not layout.tail_share_and_q:
            tokens.refuse("tail compression is supported from version 2.20.15")
        starts = each(lambda: tokens.number("a sample-size factor", 1e-30), early)
        phases = each(book.phase, early)
        aggregates = tokens.integers(count, "an aggregate number", 1, count)
        codes = (1, 2, -1, -2) if layout.joined_as_written else (1, 2)
        columns = (
            *(likelihoods, compressed, tails, aggregates),
            each(lambda: tokens.code("a catch-like code", codes), layout.catch_like, 2),
            tokens.numbers(count, "a sample-size multiplier", 1e-30).tolist(),
            tokens.numbers(count, "a weight", 0).tolist(),
            each(
                lambda: tokens.integer("an index", 0, len(self.catchability)),
                layout.tail_share_and_q,
            ),
        )
        controls = [_Composition(*row) for row in zip(*columns, strict=True)]
        rows_of = {
            k: (start, phase) for k, start, phase in zip(aggregates, starts, phases, strict=True)
        }
        for number in range(1, max(aggregates, default=0) + 1):
            words = f"log sample size {number}"
            if early:
                start, phase = rows_of.get(number, (1.0, -1))
                row = Row(math.log(start), -math.inf, math.inf, -1, [], phase)
                log_scale = book.define("log_vn", words, row)
            else:
                log_scale = book.row("log_vn", words, logged=True)
            parts = [(c, t) for c, t in zip(controls, tables, strict=True) if c.aggregate == number]
            if len({control.samples < 0 for control, _ in parts}) > 1:
                tokens.refuse("joined tables must all have negative catch-like codes, or none")
            for rows in _matching_rows([table for _, table in parts]):
                self._joined(number, log_scale, [(c, table.iloc[rows]) for c, table in parts])

    def _joined(
        self, number: int, log_scale: str, parts: list[tuple[_Composition, pd.DataFrame]]
    ) -> None:
        data, last, leader = self.data, parts[-1][0], None
        likelihood, offset = _LIKELIHOODS[last.likelihood]
        scale: Any = f"exp({log_scale})"
        arithmetic = self.book.arithmetic
        # Nothing weights a table that stands alone, so versions do not differ there.
        join_by = "counts" if last.samples < 0 else arithmetic.joined_parts
        shared = {"likelihood": likelihood, "offset": offset}
        shared["join_by"] = join_by if len(parts) > 1 else "sample_size"
        catch_like = "catch" if arithmetic.catch_like_has_f else "catch_per_f"
        if likelihood == "dirichlet_multinomial":
            shared["offset"] = 1e-10 * arithmetic.smoothed_dirichlet_multinomial
            shared |= {"sample_size_scale": last.multiplier, "dispersion": scale}
        else:
            shared["sample_size_scale"] = f"{last.multiplier!r} * {scale}".removeprefix("1.0 * ")
        flat = all(self._flat_retention[rows["fleet"].iloc[0] - 1] for _, rows in parts)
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
                fate="total" if fate == "retained" and flat else fate,
                samples=catch_like if abs(control.samples) == 1 else "stock",
                catchability=[1.0, *self.catchability][control.index_number],
                edges=data.edges[: width + 1] if width < data.n_bins else None,
                plus_group=width < data.n_bins,
                tails=(control.tail, control.tail) if control.compressed else None,
                joined_to=leader,
                **shared,
            )
            if series.samples == "catch":
                self._require_fishing(rows)
            long = rows.loc[rows.index.repeat(width)].assign(
                size=np.tile(_midpoints(data)[:width], len(rows)),
                value=np.concatenate(rows["values"].tolist()),
            )
            columns = ["sex", "maturity", "shell", "sample_size", "size", "value"]
            self._add("size_compositions", series, long, columns)
            leader = leader or self.collected.series["size_compositions"][-1].name

    def _require_fishing(self, rows: pd.DataFrame) -> None:
        keys = ["fleet", "year", "season"]
        fished = {tuple(key) for table in self.data.catch for key in table[keys].to_numpy()}
        for *key, where in rows.loc[
            rows["year"].isin(self.data.years[:-1]), [*keys, "where"]
        ].to_numpy():
            if tuple(key) not in fished:
                _warn(
                    f"{where}: this catch-like composition is from a season in which its fleet has "
                    "no catch row. GMACS predicts no crab and adds a constant; crabjax adds none"
                )
                return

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
                rows = rows.assign(use=1.0 * self._counts_in_catch(rows))
                self._add("catch", series, rows, ["value", "cv", "effort", "use"])

    def _counts_in_catch(self, rows: pd.DataFrame) -> pd.Series:
        """In most versions a row that nothing predicts still adds its constant."""
        data, idle = self.data, self.book.arithmetic.idle_catch_rows
        if idle != "none":
            return (rows["year"] <= data.last_year) | (idle == "all")
        fitted = (rows["value"] > 0) | ((rows["effort"] > 0) & (not data.rates_from_effort))
        return fitted & rows["year"].between(data.first_year, data.last_year)

    def add_ogives(self) -> None:
        if self.data.ogives is None:
            return
        weight, edges, table = self.data.ogives
        # A year's first row says where all of that year's were seen.
        keys = ["season", "fleet", "series"]
        table = table.assign(**table.groupby("year")[keys].transform("first"))
        table["size"] = ((np.array(edges[:-1]) + edges[1:]) / 2)[table["bin"].to_numpy(int) - 1]
        for number, ((season, fleet, index), rows) in enumerate(table.groupby(keys), 1):
            identity = self._identity("maturity", 1, fleet, "male", number > 1 and str(number))
            series = MaturitySeries(
                **identity,
                weight=weight,
                season=season_name(season),
                catchability=self.catchability[index - 1],
                edges=edges,
                offset=1e-10,
            )
            columns = ["year", "size", "sample_size", "mature_share", "where"]
            self.collected.add("maturity", series, rows[columns])

    def add_growth(self, growing: Growing, tag_weight: float) -> None:
        data = self.data
        for (code,), rows in _groups(data.growth, ["sex"]):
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
                _warn(
                    f"{where}: growth data of type 1 need increment model 1. GMACS passes over these, and so does crabjax"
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


def _warn(message: str) -> None:
    warnings.warn(f"{message}.", InputWarning, stacklevel=2)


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
