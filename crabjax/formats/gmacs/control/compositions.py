"""The control file's settings for size compositions, and the series that they make."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax.errors import DepartureWarning, InputError
from crabjax.formats.gmacs.control.parameter_tables import Row
from crabjax.formats.gmacs.data_file import FATES, MATURITIES, SEXES, SHELLS, DataFile
from crabjax.formats.gmacs.observations import Observations, midpoints, warn
from crabjax.model.observations import CompositionSeries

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


class Compositions:
    def __init__(
        self,
        series: Observations,
        catchability: list[Any],
        gear: Callable[[str, int], list[dict[str, Any]]],
    ) -> None:
        self.series, self.book, self.data = series, series.book, series.data
        self.catchability = catchability
        # GMACS's retention of nothing is a tiny constant, so its "retained" sizes are those caught.
        self._flat_retention = [
            not any(
                isinstance(rule["retention"], str)
                for sex in self.data.sexes
                for rule in gear(sex, fleet)
            )
            for fleet in range(self.data.n_fleets)
        ]

    def read(self) -> None:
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
        catch_like: Any = "catch" if arithmetic.catch_like_has_f else "catch_per_f"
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
                **self.series.identity("size_composition", number, first["fleet"], *labels),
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
                size=np.tile(midpoints(data)[:width], len(rows)),
                value=np.concatenate(rows["values"].tolist()),
            )
            columns = ["sex", "maturity", "shell", "sample_size", "size", "value"]
            self.series.add("size_compositions", series, long, columns)
            leader = leader or self.series.collected.series["size_compositions"][-1].name

    def _require_fishing(self, rows: pd.DataFrame) -> None:
        keys = ["fleet", "year", "season"]
        fished = {tuple(key) for table in self.data.catch for key in table[keys].to_numpy()}
        for *key, where in rows.loc[
            rows["year"].isin(self.data.years[:-1]), [*keys, "where"]
        ].to_numpy():
            if tuple(key) not in fished:
                warn(
                    f"{where}: this catch-like composition is from a season in which its fleet has "
                    "no catch row. GMACS predicts no crab and adds a constant; crabjax adds none",
                    DepartureWarning,
                )
                return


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
