"""A fishery's or survey's data file: totals, size compositions and effort."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.admb.building import Collected
from crabjax.formats.admb.tokens import Tokens
from crabjax.formats.tcsam02 import vocabulary
from crabjax.formats.tcsam02.versions import Version
from crabjax.model.observations import CatchSeries, CompositionSeries, IndexSeries
from crabjax.model.ranges import as_ranges
from crabjax.model.sections import MOST_YEARS
from crabjax.model.settings import Value

_SEXES, _MATURITIES, _SHELLS = ("male", "female"), ("immature", "mature"), ("new", "old")
_SERIES_OF_FIT_TYPE = {
    "NONE": [],
    "BY_TOTAL": [vocabulary.Classes()],
    "BY_X": [vocabulary.Classes(x) for x in _SEXES],
    "BY_XE": [vocabulary.Classes(x) for x in _SEXES],
    "BY_XM": [vocabulary.Classes(x, m) for x in _SEXES for m in _MATURITIES],
    "BY_X_MATONLY": [vocabulary.Classes(x, "mature") for x in _SEXES],
    "BY_XS": [vocabulary.Classes(x, None, s) for x in _SEXES for s in _SHELLS],
    "BY_XMS": [vocabulary.Classes(x, m, s) for x in _SEXES for m in _MATURITIES for s in _SHELLS],
}
_TOTAL_FITS = {name: name for name in _SERIES_OF_FIT_TYPE if name != "BY_XE"}
_SIZE_FITS = {name: name for name in ("NONE", "BY_X", "BY_XM", "BY_XE")}
_TOTAL_LIKELIHOODS = {
    "LOGNORMAL": "lognormal",
    "NORMAL": "normal",
    "NORM2": "squares",
    "NONE": None,
}
_SIZE_LIKELIHOODS = {
    "MULTINOMIAL": ("multinomial", 1e-3),
    "MULTINOMIALP": ("multinomial", 0.0),
    "DIRICHLET": ("dirichlet_multinomial", 1e-10),
    "DIRICHLETP": ("dirichlet_multinomial", 0.0),
    "NONE": None,
}
_FATES = {"index": "total", "retained": "retained", "discard": "discarded", "total": "total"}


class _Table(NamedTuple):
    columns: np.ndarray  # [column, row]
    where: list[str]


@dataclass
class FleetFile:
    """Call `read` once the file's first two tokens have named the fleet."""

    tokens: Tokens
    fleet: str
    is_survey: bool
    collected: Collected
    extra_cv: Value
    log_thetas: list[str]
    version: Version

    def read(self) -> None:
        tokens = self.tokens
        sections = [
            name for name in (*_FATES, "effort") if vocabulary.read_flag(tokens, f"has {name} data")
        ]
        for section in sections:
            if (section == "index") != self.is_survey:
                kind = "survey" if self.is_survey else "fishery"
                tokens.fail(f"a {kind} cannot have {section} data")
        for section in sections:
            tokens.section = f"{section} data"
            if section == "effort":
                self._effort()
                continue
            tokens.expect("CATCH_DATA")
            kinds = ("abundance", "biomass", "size_comp")
            for kind in [kind for kind in kinds if vocabulary.read_flag(tokens, f"has {kind}")]:
                tokens.section = f"{section} {kind.replace('_comp', ' compositions')}"
                if kind == "size_comp":
                    self._compositions(section)
                else:
                    self._totals(section, kind)
        tokens.finish()

    def _identity(self, section: str, kind: str, classes: vocabulary.Classes) -> dict[str, Any]:
        role = "survey" if self.is_survey else "fishery"
        words = (section != "index" and section, kind != "size_comp" and kind, *classes)
        return {
            "name": " ".join([self.fleet, *filter(None, words)]),  # type: ignore[list-item]
            "component": f"{role}/{self.fleet}/{section}/{kind}/{classes.words}",
            "fleet": self.fleet,
            "fate": _FATES[section],
        }

    def _tables(
        self, n_years: int, columns: list[str], fitted: bool
    ) -> dict[vocabulary.Classes, _Table]:
        tokens, tables = self.tokens, {}
        year = columns.index("a year")

        def cell(position: int, what: str) -> float:
            if not fitted:
                tokens.part_numbers("this table is not fitted")
            return tokens.year() if position == year else tokens.number(what, 0)

        for _ in range(tokens.count("tables", 100)):
            classes, rows, where = vocabulary.read_classes(tokens), [], []
            for _ in range(n_years):
                where.append(tokens.at(tokens.position))
                rows.append([cell(*column) for column in enumerate(columns)])
            tables[classes] = _Table(np.reshape(rows, (n_years, len(columns))).T, where)
            years = next(iter(tables.values())).columns[year]
            for row in np.flatnonzero(tables[classes].columns[year] != years)[:1]:
                raise InputError(
                    f"{where[row]}: this row is for {rows[row][year]}, but the first table's is "
                    f"for {years[row]:g}. The tables of a block must list the same years."
                )
        return tables

    def _totals(self, section: str, kind: str) -> None:
        tokens = self.tokens
        tokens.expect(f"AGGREGATE_{kind.upper()}")
        fit = tokens.choice("a fit type that works for totals", _TOTAL_FITS)
        likelihood = _likelihood(tokens, fit, _TOTAL_LIKELIHOODS)
        weight, n_years = tokens.number("the weight", 0), tokens.count("years", MOST_YEARS + 1)
        units = (
            vocabulary.TO_MILLIONS
            if kind == "abundance"
            else {k: v * 1e-6 for k, v in vocabulary.TO_KG.items()}
        )
        unit = tokens.choice(f"a unit of {kind}", units)
        tables = self._tables(
            n_years, ["a use flag", "a year", "a value", "a cv"], bool(likelihood and weight)
        )
        for classes in _SERIES_OF_FIT_TYPE[fit] if likelihood else ():
            inside = [table for own, table in tables.items() if classes.holds(own)]
            if not inside:
                continue
            (use, year, value, cv), where = tables.get(classes) or _pooled(inside)
            if not (cv * value if likelihood == "normal" else cv).any():
                continue
            settings = {
                **self._identity(section, kind, classes),
                **classes._asdict(),
                "measure": "numbers" if kind == "abundance" else "biomass",
                "likelihood": likelihood,
                "weight": weight,
            }
            rows = {"year": year, "value": value * unit, "cv": cv, "use": use, "where": where}
            if self.is_survey:
                series = IndexSeries(**settings, offset=1e-6, extra_cv=self.extra_cv)
                if self.extra_cv:
                    series = series.but(extra_cv_adds_to="cv")
                self.collected.add("indices", series, rows)
            else:
                self.collected.add("catch", CatchSeries(**settings, offset=1e-4), rows)

    def _compositions(self, section: str) -> None:
        tokens = self.tokens
        tokens.expect("SIZE_FREQUENCY_DATA")
        fit = tokens.choice("a fit type that works for size compositions", _SIZE_FITS)
        likelihood = _likelihood(tokens, fit, _SIZE_LIKELIHOODS)
        weight = tokens.number("the weight", 0)
        tails = tokens.number("a tail limit", 0, 1), tokens.number("a tail limit", 0, 1)
        n_years = tokens.count("years", MOST_YEARS + 1)
        tokens.word("a unit")
        edges = tokens.edges(tokens.count("bin edges", 1000, 2))
        columns = ["a use flag", "a Dirichlet index", "a year", "a sample size"]
        tables = self._tables(
            n_years, columns + ["a count"] * (len(edges) - 1), bool(likelihood and weight)
        )
        leader = None
        for classes in _SERIES_OF_FIT_TYPE[fit] if likelihood else ():
            inside = {own: table for own, table in tables.items() if classes.holds(own)}
            if not inside:
                continue
            together = [t for own, t in tables.items() if own.sex] if fit == "BY_XE" else None
            has_theta = likelihood[0] == "dirichlet_multinomial"
            series = CompositionSeries(
                **self._identity(section, "size_comp", classes),
                weight=weight,
                edges=None if edges == self.collected.edges else edges,
                fold_observed=True,
                tails=tails if any(tails) else None,
                joined_to=leader,
                likelihood=likelihood[0],
                offset=likelihood[1],
                dispersion=self._theta(together or list(inside.values())) if has_theta else None,
            )
            leader = series.name if fit == "BY_XE" else None
            if self.version.whole_classes:
                inside = {classes: _added_up(list(inside.values()))}
            rows = [_long(own, table, np.array(edges)) for own, table in inside.items()]
            self.collected.add("size_compositions", series, pd.concat(rows))

    def _theta(self, tables: list[_Table]) -> Value:
        by_year: dict[int, int] = {}
        for columns, where in tables:
            for row in np.flatnonzero(columns[0] > 0):
                index, year = int(columns[1, row]), int(columns[2, row])
                if by_year.setdefault(year, index) != index or not 0 < index <= len(
                    self.log_thetas
                ):
                    raise InputError(
                        f"{where[row]}: the Dirichlet index must name a pLnDirMul, and be the "
                        "same in all the tables that are pooled."
                    )
        thetas = {
            as_ranges(y for y in by_year if by_year[y] == k): f"exp({self.log_thetas[k - 1]})"
            for k in dict.fromkeys(by_year.values())
        }
        return thetas if len(thetas) > 1 else next(iter(thetas.values()), 1.0)  # type: ignore[return-value]

    def _effort(self) -> None:
        tokens = self.tokens
        tokens.expect("EFFORT_DATA")
        vocabulary.read_block(tokens, 1, 9000)
        tokens.word("a likelihood"), tokens.number("a weight"), tokens.word("a unit")
        rows = [
            (self.fleet, tokens.year(), tokens.number("an effort", 0), tokens.where)
            for _ in range(tokens.count("years", 10 * MOST_YEARS))
        ]
        table = pd.DataFrame(rows, columns=["fleet", "year", "effort", "where"])
        self.collected.add("effort", None, table)


def _likelihood(tokens: Tokens, fit: str, choices: dict[str, Any]) -> Any:
    if fit == "NONE":
        tokens.word("a likelihood")
        return None
    return tokens.choice("a likelihood", choices)


def _pooled(tables: list[_Table]) -> _Table:
    """Values add, and so do their variances."""
    use, year, value, cv = np.stack([table.columns for table in tables], 1)
    total, sd = value.sum(0), np.sqrt(((cv * value) ** 2).sum(0))
    cv = np.divide(sd, total, out=np.zeros_like(sd), where=total > 0)
    return _Table(np.stack([(use > 0).any(0), year[0], total, cv]), tables[0].where)


def _added_up(tables: list[_Table]) -> _Table:
    """Compositions as one, which is in use in a year if any of them is."""
    columns = np.sum([table.columns for table in tables], 0)
    columns[1:3] = tables[0].columns[1:3]
    return _Table(columns, tables[0].where)


def _long(classes: vocabulary.Classes, table: _Table, edges: np.ndarray) -> pd.DataFrame:
    """A row for each bin of each year that is in use."""
    used, sizes = table.columns[0] > 0, (edges[:-1] + edges[1:]) / 2
    _, _, year, sample_size, *counts = table.columns[:, used]
    by_year = {"year": year, "sample_size": sample_size, "where": np.array(table.where)[used]}
    return pd.DataFrame(
        {
            **{column: np.repeat(values, len(sizes)) for column, values in by_year.items()},
            **{axis: label or "" for axis, label in classes._asdict().items()},
            "size": np.tile(sizes, len(year)),
            "value": np.transpose(counts).ravel(),
        }
    )
