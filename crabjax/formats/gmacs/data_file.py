"""The data file: the model's dimensions and calendar, and every observation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crabjax.formats.gmacs.run_file import VERSIONS_READ, expect_end
from crabjax.formats.tokens import Tokens
from crabjax.model.stock import MOST_BINS, MOST_FLEETS, MOST_SEASONS, MOST_YEARS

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


@dataclass
class DataFile:
    first_year: int
    last_year: int
    n_seasons: int
    n_fleets: int
    n_sexes: int
    n_shells: int
    n_maturities: int
    n_bins: int
    events: dict[str, int] = field(default_factory=dict)  # the season of each
    last_bins: list[int] = field(default_factory=list)
    edges: tuple[float, ...] = ()
    mortality_shares: np.ndarray = field(default_factory=lambda: np.zeros(0))  # [year, season]
    fleets: list[str] = field(default_factory=list)
    continuous: list[int] = field(default_factory=list)
    # Tables of GMACS's codes, each row with its place in the file.
    catch: list[pd.DataFrame] = field(default_factory=list)
    indices: list[pd.DataFrame] = field(default_factory=list)
    compositions: list[pd.DataFrame] = field(default_factory=list)
    growth_type: int = 0
    growth: pd.DataFrame = field(default_factory=pd.DataFrame)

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


def read_data_file(tokens: Tokens) -> DataFile:
    data = _dimensions(tokens)
    reader = _Rows(tokens, data)
    data.catch, data.indices = reader.catch(), reader.indices()
    data.compositions = reader.compositions()
    tokens.section = "growth data"
    data.growth_type, count = tokens.integer("the type", 0, 4), tokens.count("records")
    increments = "size sex increment cv"
    tags = "release sex recapture years_at_liberty matrix fleet year count"
    if data.growth_type:
        data.growth = reader.rows(count, increments if data.growth_type in (1, 4) else tags)
    _skip_environment(tokens)
    expect_end(tokens, "2.20.35 or later, which adds maturity ogives")
    return data


def _dimensions(tokens: Tokens) -> DataFile:
    tokens.section = "dimensions"
    first, last = tokens.year("the first year"), tokens.year("the last year")
    if not 1 <= last - first + 1 <= MOST_YEARS:
        tokens.fail(f"the model has {last - first + 1} years; the limits are 1 and {MOST_YEARS}")
    limits = {"seasons": MOST_SEASONS, "fleets": MOST_FLEETS, "sexes": 2, "shell conditions": 2}
    limits |= {"maturity classes": 2, "size bins": MOST_BINS}
    data = DataFile(first, last, *(tokens.count(what, most, 1) for what, most in limits.items()))  # type: ignore[arg-type]
    for event in ("recruit", "molt", "mating", "report"):
        data.events[event] = tokens.integer(f"the '{event}' season", 1, data.n_seasons)
    data.last_bins = tokens.integers(data.n_sexes, "a sex's last bin", 1, data.n_bins)
    data.edges = tokens.edges(data.n_bins + 1)
    tokens.section = "shares of natural mortality"
    n_years, rows = last - first + 1, []
    for _ in range(n_years if tokens.integer("their form", 1, 2) == 2 else 1):
        rows.append(tokens.numbers(data.n_seasons, "a season's share", 0))
        if abs(rows[-1].sum() - 1) >= 1e-3:
            tokens.fail(f"a year's shares add up to {rows[-1].sum():g}; they must add up to 1")
    data.mortality_shares = np.broadcast_to(rows, (n_years, data.n_seasons))
    tokens.section = "fleets and seasons"
    data.fleets = [tokens.word("a fleet's name") for _ in range(data.n_fleets)]
    if len(set(data.fleets)) < data.n_fleets:
        tokens.fail("two fleets have the same name")
    for _ in range(data.n_seasons):
        if tokens.peek() == "3":
            tokens.fail(f"season type 3 looks like version 2.20.38 or later; {VERSIONS_READ}")
        data.continuous.append(tokens.integer("a season's type", 0, 1))
    return data


class _Rows:
    """Format 0 gives every column as a code. Format 1 gives some as words, once for a table."""

    def __init__(self, tokens: Tokens, data: DataFile) -> None:
        self.tokens, self.data = tokens, data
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

    def _start(self, section: str) -> tuple[bool, int]:
        self.tokens.section = section
        return self.tokens.integer("the format", 0, 1) == 1, self.tokens.count(
            "tables", _MOST_TABLES
        )

    def _counts(self, n_tables: int, what: str, most: int = 10**5, least: int = 0) -> list[int]:
        return [self.tokens.count(what, most, least) for _ in range(n_tables)]

    def catch(self) -> list[pd.DataFrame]:
        in_words, n_tables = self._start("catch")
        last = "multiplier effort handling_mortality"
        if not in_words:
            columns = f"year season fleet sex value cv fate unit {last}"
            return [self.rows(count, columns) for count in self._counts(n_tables, "rows")]
        tables = []
        for _ in range(n_tables):
            codes = self.words("unit fate fleet sex maturity shell")
            count = self.tokens.count("rows")
            tables.append(self.rows(count, f"year season value cv {last}", **codes))
        return tables

    def indices(self) -> list[pd.DataFrame]:
        (in_words, n_series), tokens, tables = self._start("indices"), self.tokens, []
        self.codes["cv_number"] = self.codes["series"] = (1, n_series)
        if in_words:
            for _ in range(n_series):
                codes = self.words("unit kind fleet sex maturity shell")
                del codes["unit"]
                columns = "cv_number year season value cv unit timing"
                tables.append(self.rows(tokens.count("rows"), columns, **codes))
            tokens.position += tokens.peek() == "999"
            return tables
        kinds, count = tokens.integers(n_series, "a series' type", 1, 2), tokens.count("rows")
        columns = "cv_number year season fleet sex maturity value cv unit timing series"
        if tokens.peek(11 * count) != "999" and tokens.peek(10 * count) in ("0", "1"):
            tokens.fail(
                "the rows that follow are not closed by 999. Unless a value is missing or extra, "
                f"they lack the series column and the version is before 2.20.27; {VERSIONS_READ}"
            )
        rows = self.rows(count, columns)
        tokens.expect("999")
        return [rows[rows["series"] == n].assign(kind=kind) for n, kind in enumerate(kinds, 1)]

    def compositions(self) -> list[pd.DataFrame]:
        (in_words, n_tables), data = self._start("size compositions"), self.data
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


def _skip_environment(tokens: Tokens) -> None:
    tokens.section = "environmental data"
    named, count = tokens.integer("the format", 0, 1), 0
    for _ in range(tokens.count("series", _MOST_TABLES)):
        tokens.integers(named, "a series' number")
        first = tokens.year()
        count += tokens.integer("a series' last year", first, 9000) - first + 1
        if named:
            tokens.word("a series' name")
    for _ in range(count):
        tokens.integer("a series' number"), tokens.year(), tokens.number("a value")
        if named:
            tokens.word("a series' name")
