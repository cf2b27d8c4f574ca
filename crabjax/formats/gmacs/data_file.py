"""The data file: the model's dimensions and calendar, and every observation."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax.formats.admb.tokens import Tokens
from crabjax.formats.gmacs.run_file import expect_end
from crabjax.formats.gmacs.versions import DataLayout
from crabjax.model.sections import MOST_BINS, MOST_FLEETS, MOST_SEASONS, MOST_YEARS

# GMACS's codes are positions in these; 0 means all.
SEXES: tuple[Any, ...] = (None, "male", "female")
MATURITIES: tuple[Any, ...] = (None, "mature", "immature")
SHELLS: tuple[Any, ...] = (None, "new", "old")
FATES: tuple[Any, ...] = ("total", "retained", "discarded")

_ALL = {"undetermined": 0}
_WORDS = {
    "unit": {"biomass": 1, "abundance": 2},
    "fate": {"total": 0, "retained": 1, "discard": 2, "discarded": 2},
    "kind": {"sel": 1, "sel+ret": 2},
    "sex": {"male": 1, "males": 1, "female": 2, "females": 2, **_ALL},
    "maturity": {"mature": 1, "immature": 2, **_ALL},
    "shell": {"new_shell": 1, "old_shell": 2, **_ALL},
}
_MOST_TABLES = 500
INSTANTANEOUS, FROM_MEAN_PARTS = 0, 3  # types of season


class Ogives(NamedTuple):
    weight: float
    edges: tuple[float, ...]
    rows: pd.DataFrame


@dataclass
class DataFile:
    first_year: int
    last_year: int  # after any years are peeled
    n_seasons: int
    n_fleets: int
    n_sexes: int
    n_shells: int
    n_maturities: int
    n_bins: int
    peel: int = 0
    events: dict[str, int] = field(default_factory=dict)  # the season of each
    last_bins: list[int] = field(default_factory=list)
    edges: tuple[float, ...] = ()
    mortality_shares: np.ndarray = field(default_factory=lambda: np.zeros(0))  # [year, season]
    fleets: list[str] = field(default_factory=list)
    season_types: list[int] = field(default_factory=list)
    rates_from_effort: bool = False
    # Tables of GMACS's codes, each row with its place in the file.
    catch: list[pd.DataFrame] = field(default_factory=list)
    indices: list[pd.DataFrame] = field(default_factory=list)
    compositions: list[pd.DataFrame] = field(default_factory=list)
    growth_type: int = 0
    growth: pd.DataFrame = field(default_factory=pd.DataFrame)
    ogives: Ogives | None = None
    n_covariates: int = 0
    covariates: dict[tuple[int, int], float] = field(default_factory=dict)  # by series and year

    @property
    def last_written(self) -> int:
        """The last year that the files were written for."""
        return self.last_year + self.peel

    @property
    def years(self) -> range:
        """Those with fishing, and the next, which can have a survey."""
        return range(self.first_year, self.last_year + 2)

    @property
    def sexes(self) -> tuple[Any, ...]:
        return SEXES[1 : self.n_sexes + 1]

    @property
    def groups(self) -> list[dict[str, Any]]:
        """Each sex and maturity in GMACS's order, as the settings of a rule."""
        sexes = [{"sex": sex} for sex in self.sexes] if self.n_sexes == 2 else [{}]
        maturities = [{"maturity": m} for m in MATURITIES[1:]] if self.n_maturities == 2 else [{}]
        return [{**sex, **maturity} for sex in sexes for maturity in maturities]


def read_data_file(tokens: Tokens, layout: DataLayout, peel: int) -> DataFile:
    data = _dimensions(tokens, layout, peel)
    reader = _Rows(tokens, layout, data)
    data.catch, data.indices = reader.catch(), reader.indices()
    data.compositions = reader.compositions()
    tokens.section = "growth data"
    data.growth_type, count = tokens.integer("the type", 0, 4), tokens.count("records")
    increments = "size sex increment cv"
    tags = "release sex recapture years_at_liberty matrix fleet year count"
    data.growth = reader.rows(count, increments if data.growth_type in (1, 4) else tags)
    if not data.growth_type:
        data.growth = data.growth[:0]
    tokens.section = "maturity ogives"
    if layout.ogive_switch and tokens.integer("their switch", 0, 1):
        data.ogives = reader.ogives()
    if layout.environment:
        _read_environment(tokens, layout, data)
    expect_end(tokens)
    return data


def _dimensions(tokens: Tokens, layout: DataLayout, peel: int) -> DataFile:
    tokens.section = "dimensions"
    first, last = tokens.year("the first year"), tokens.year("the last year")
    if not 1 <= last - first + 1 <= MOST_YEARS:
        tokens.fail(f"the model has {last - first + 1} years; the limits are 1 and {MOST_YEARS}")
    if peel > last - first:
        tokens.fail(f"the model has {last - first + 1} years, and gmacs.dat peels {peel}")
    limits = {"seasons": MOST_SEASONS, "fleets": MOST_FLEETS, "sexes": 2, "shell conditions": 2}
    limits |= {"maturity classes": 2, "size bins": MOST_BINS}
    counts = [tokens.count(what, most, 1) for what, most in limits.items()]
    data = DataFile(first, last - peel, *counts, peel=peel)  # type: ignore[arg-type, misc]
    for event in ("recruit", "molt", "mating", "report"):
        data.events[event] = tokens.integer(f"the '{event}' season", 1, data.n_seasons)
    data.last_bins = tokens.integers(data.n_sexes, "a sex's last bin", 1, data.n_bins)
    data.edges = tokens.edges(data.n_bins + 1)
    tokens.section = "shares of natural mortality"
    n_years, rows = last - first + 1, []
    for _ in range(n_years if tokens.integer("their form", 1, 2) == 2 else 1):
        rows.append(tokens.numbers(data.n_seasons, "a season's share", 0))
        if abs(rows[-1].sum() - 1) >= 1e-3:
            tokens.refuse(f"a year's shares add up to {rows[-1].sum():g}; they must add up to 1")
    data.mortality_shares = np.broadcast_to(rows, (n_years, data.n_seasons))[: n_years - peel]
    tokens.section = "fleets and seasons"
    data.fleets = [tokens.word("a fleet's name") for _ in range(data.n_fleets)]
    if len(set(data.fleets)) < data.n_fleets:
        tokens.refuse("two fleets have the same name")
    data.season_types = [
        tokens.code("a season's type", layout.season_types) for _ in range(data.n_seasons)
    ]
    return data


class _Rows:
    """Format 0 gives every column as a code. Format 1 gives some as words, once for a table."""

    def __init__(self, tokens: Tokens, layout: DataLayout, data: DataFile) -> None:
        self.tokens, self.layout, self.data = tokens, layout, data
        self.codes = {
            "year": (0, 9000),
            "season": (1, data.n_seasons),
            "fleet": (1, data.n_fleets),
            "sex": (0, data.n_sexes),
            **dict.fromkeys(("maturity", "shell", "fate"), (0, 2)),
            "unit": (1, 2),
            **dict.fromkeys(("years_at_liberty", "matrix"), (1, 1000)),
        }

    def rows(self, count: int, columns: str, n_values: int = 0, **constants: int) -> pd.DataFrame:
        tokens, names, rows = self.tokens, columns.split(), []
        for _ in range(count):
            row: list[Any] = [tokens.at(tokens.position)]
            for name in names:
                what, limits = f"a row's {name.replace('_', ' ')}", self.codes.get(name)
                row.append(tokens.integer(what, *limits) if limits else tokens.number(what, 0))
            rows.append([*row, tokens.numbers(n_values, "a count or share", 0)])
        return pd.DataFrame(rows, columns=["where", *names, "values"]).assign(**constants)

    def words(self, columns: str) -> dict[str, int]:
        fleets = {name: number for number, name in enumerate(self.data.fleets, 1)}
        codes = {
            name: self.tokens.choice(f"the table's {name}", _WORDS.get(name, fleets))
            for name in columns.split()
        }
        if codes["sex"] > self.data.n_sexes:
            self.tokens.fail("this table is of females, but the model has one sex")
        return codes

    def _in_words(self, section: str) -> bool:
        self.tokens.section = section
        return self.layout.formats and self.tokens.integer("the format", 0, 1) == 1

    def _counts(self, n_tables: int, what: str, most: int = 10**5, least: int = 0) -> list[int]:
        return [self.tokens.count(what, most, least) for _ in range(n_tables)]

    def catch(self) -> list[pd.DataFrame]:
        in_words, tokens, has_switch = (
            self._in_words("catch"),
            self.tokens,
            self.layout.effort_switch,
        )
        self.data.rates_from_effort = has_switch and tokens.integer("the effort switch", 0, 1) == 1
        if self.data.rates_from_effort and not in_words:
            tokens.refuse("the effort switch needs the averaging flags of format 1")
        n_tables = tokens.count("tables", _MOST_TABLES)
        if not in_words:
            columns = (
                "year season fleet sex value cv fate unit multiplier effort handling_mortality"
            )
            return [self.rows(count, columns) for count in self._counts(n_tables, "rows")]
        columns = f"year season value cv multiplier effort {'averaged' * has_switch}"
        tables = []
        for _ in range(n_tables):
            codes = self.words("unit fate fleet sex maturity shell")
            tables.append(self.rows(tokens.count("rows"), f"{columns} handling_mortality", **codes))
        return tables

    def indices(self) -> list[pd.DataFrame]:
        in_words, tokens, layout, tables = self._in_words("indices"), self.tokens, self.layout, []
        n_series = tokens.count("tables", _MOST_TABLES)
        self.codes["cv_number"] = self.codes["series"] = (1, n_series)
        if in_words:
            opening = "unit kind" if layout.index_unit_first else "kind unit"
            for _ in range(n_series):
                codes = self.words(f"{opening} fleet sex maturity shell")
                del codes["unit"]
                columns = "cv_number year season value cv unit timing"
                tables.append(self.rows(tokens.count("rows"), columns, **codes))
            tokens.position += tokens.peek() == "999"
            if layout.index_series:
                return tables
            # The first column is the series, whichever table a row is in.
            kinds = [int(table["kind"].max()) if len(table) else 1 for table in tables]
            rows = pd.concat(tables or [pd.DataFrame()])
        else:
            kinds = tokens.integers(n_series * layout.index_types, "a series' type", 1, 2)
            columns = "cv_number year season fleet sex maturity value cv unit"
            columns += " timing" * layout.index_types + " series" * layout.index_series
            rows = self.rows(tokens.count("rows"), columns)
            if layout.index_marker:
                tokens.expect("999")
        rows = rows.assign(timing=rows.get("timing", 0.0))
        series = rows.get("series", rows.get("cv_number"))
        return [rows[series == n].assign(kind=k) for n, k in enumerate(kinds or [1] * n_series, 1)]

    def ogives(self) -> Ogives:
        tokens = self.tokens
        if not self.layout.ogive_rows:
            tokens.fail("maturity ogives are supported from version 2.20.36")
        if self.data.n_maturities == 1 or self.data.n_shells == 1:
            tokens.refuse("maturity ogives need two maturity classes and two shell conditions")
        tokens.expect("binomial")
        weight, n_bins = tokens.number("their weight", 0), tokens.count("bins", MOST_BINS, 1)
        edges, self.codes["bin"] = tokens.edges(n_bins + 1), (1, n_bins)
        columns = "year season fleet series q_number size bin sample_size mature_share uncertainty"
        return Ogives(weight, edges, self.rows(tokens.count("rows"), columns))

    def compositions(self) -> list[pd.DataFrame]:
        in_words, data = self._in_words("size compositions"), self.data
        n_tables = self.tokens.count("tables", _MOST_TABLES)
        if not in_words:
            counts = self._counts(n_tables, "rows")
            widths = self._counts(n_tables, "columns", data.n_bins, 1)
            columns = "year season fleet sex fate shell maturity sample_size"
            return [self.rows(n, columns, width) for n, width in zip(counts, widths, strict=True)]
        tables = []
        for _ in range(n_tables):
            codes, count = self.words("fate fleet sex maturity shell"), self.tokens.count("rows")
            width = self.tokens.count("columns", 10 * MOST_BINS, 1)
            table = self.rows(count, "year season sample_size", width, **codes)
            kept = data.last_bins[codes["sex"] - 1] if codes["sex"] else data.n_bins
            tables.append(table.assign(values=[values[:kept] for values in table["values"]]))
        return tables


def _read_environment(tokens: Tokens, layout: DataLayout, data: DataFile) -> None:
    tokens.section = "environmental data"
    named, count = layout.environment_format and tokens.integer("the format", 0, 1), 0
    data.n_covariates = tokens.count("series", _MOST_TABLES)
    for _ in range(data.n_covariates):
        tokens.integers(named, "a series' number")
        first = tokens.year()
        count += tokens.integer("a series' last year", first, 9000) - first + 1
        if named:
            tokens.word("a series' name")
    for _ in range(count):
        key = tokens.integer("a series' number"), tokens.year()
        data.covariates[key] = tokens.number("a value")
        if named:
            tokens.word("a series' name")
