"""Growth, molting and natural mortality before 2.20, where periods are lists of years."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from crabjax.formats.gmacs.control import life_history
from crabjax.formats.gmacs.control.parameter_tables import (
    ParameterBook,
    Row,
    Yearly,
    normal_penalty,
)
from crabjax.model.biology import NaturalMortality
from crabjax.model.curves import Curve
from crabjax.model.parameters import Penalty

Periods = tuple[list[int], list[int]]  # the period of each year, and the first year of each period
_CONSTANT_M, _STEPPED_M, _BLOCKED_M = 0, 3, 6


class EarlyGrowing(life_history.Growing):
    def __init__(self, book: ParameterBook) -> None:
        super().__init__(book)
        tokens, data = book.tokens, book.data
        tokens.section, self._free = "growth and molting", list[tuple[str, ...]]()
        kind, model = self.matrix_type(), tokens.integer("the increment model", -1, 3)
        types = {"molt": tokens.integer("the molt probability type", 0, 3)}
        self.recruit_bins = life_history.read_recruit_bins(book)
        growth, periods = self._read_periods("growth"), {"molt": self._read_periods("molt")}
        relative = tokens.integer("whether later scales are relative", 0, 1) and model in (2, 3)
        if book.layout.maturing and data.n_maturities == 2:
            types["maturing"] = tokens.integer("the maturing probability type", 0, 3)
            periods["maturing"] = self._read_periods("maturing")

        for sex in data.sexes if model > 0 or kind in life_history.DISTRIBUTIONS else ():
            rows = self._rows(self.increment_words(sex, model), growth[sex])
            for later in rows[1:] if relative else ():
                later[-1] = f"({rows[0][-1]} * exp({later[-1]}))"
            if kind in life_history.DISTRIBUTIONS:
                self.add_parametric(sex, kind, model, _yearly(rows, growth[sex]))
        curves = {
            process: {
                sex: self._estimated(process, own, sex, periods[process][sex]) for sex in data.sexes
            }
            for process, own in types.items()
        }
        for sex, (by_year, starts) in (
            growth.items() if kind not in life_history.DISTRIBUTIONS else ()
        ):
            self.read_matrices(sex, by_year, range(len(starts)))
        for process in (process for process, own in types.items() if own == life_history.GIVEN):
            for sex, (by_year, starts) in periods[process].items():
                curves[process][sex] = self.read_given(sex, by_year, range(len(starts)))

        if data.n_maturities == 2:
            # Until maturing had rows of its own, every immature crab molted, and these were its.
            maturing = curves.get("maturing") or curves.pop("molt")
            self.p_mature = {sex: curve or Curve(values=1.0) for sex, curve in maturing.items()}
        if kind != life_history.WITH_MOLTING:
            self.p_molt = {sex: curve for sex, curve in curves.get("molt", {}).items() if curve}

    def penalties(self, weight: float) -> Iterator[Penalty]:
        for names in self._free:
            name = "penalty/molt_probability_smoothness"
            yield normal_penalty(name, 1.0, of=names, bins="all", differences=1, weight=weight)

    def _read_periods(self, process: str) -> dict[Any, Periods]:
        tokens, data, periods = self.book.tokens, self.book.data, {}
        counts = [tokens.count(f"{process} periods", 1000, 1) for _ in data.sexes]
        for sex, count in zip(data.sexes, counts, strict=True):
            changes = [
                tokens.year(f"the first year of a {process} period") for _ in range(count - 1)
            ]
            if changes != sorted(changes):
                tokens.refuse(f"the years of the {process} periods must increase")
            by_year = [bisect_right(changes, year) for year in data.years]
            periods[sex] = by_year, [data.first_year, *changes]
        return periods

    def _rows(self, words: list[str], periods: Periods) -> list[list[str]]:
        """The names of each period's parameters."""
        suffixes = ["", *(f" {year}" for year in periods[1][1:])]
        return [[self.book.row("G_pars_est", word + year) for word in words] for year in suffixes]

    def _estimated(self, process: str, kind: int, sex: str, periods: Periods) -> Curve | None:
        if kind == life_history.LOGISTIC:
            rows = self._rows([f"{process} z50 {sex}", f"{process} cv {sex}"], periods)
            z50, cv = _yearly(rows, periods)
            return self.logistic(z50, cv, "-" if process == "molt" else "")
        if kind != life_history.FREE:
            return None
        bins = range(1, self.book.data.n_bins + 1)
        rows = self._rows([f"{process} probability {sex} bin {b}" for b in bins], periods)
        self._free += [tuple(row) for row in rows if process == "molt"]
        return Curve(values=self.book.value([tuple(rows[period]) for period in periods[0]]))


def _yearly(rows: list[list[str]], periods: Periods) -> list[Yearly]:
    return [[column[period] for period in periods[0]] for column in zip(*rows, strict=True)]


class EarlyMortality:
    """Its rows are in three places: first in the file, in a section, and after the tag weight."""

    def __init__(self, book: ParameterBook) -> None:
        self.book, data = book, book.data
        suffixes = data.sexes if data.n_sexes == 2 else [""]
        self.bases = [book.row("T_pars_est", f"natural mortality {sex}") for sex in suffixes]
        self.base_rates = list(self.bases)
        self._immature = [""] * data.n_sexes

    def read_changes(self) -> None:
        book, tokens, data = self.book, self.book.tokens, self.book.data
        tokens.section = "natural mortality"
        self._kind = tokens.integer("the type", 0, 6)
        if self._kind not in (_CONSTANT_M, _STEPPED_M, _BLOCKED_M):
            tokens.fail(f"type {self._kind} is not supported before version 2.20; 0, 3 and 6 are")
        if data.n_sexes == 2 and tokens.integer("whether females are relative to males", 0, 1):
            self.bases[1] = f"{self.bases[0]} * exp({self.base_rates.pop()})"
        phase, self._sd = book.phase(), tokens.number("the deviations' sd")
        counts = [tokens.count("nodes", 1000) for _ in data.sexes]
        self._nodes = [tokens.integers(count, "a node's year") for count in counts]
        n_breaks = tokens.count("size breaks", data.n_bins)
        self._breaks = tokens.integers(n_breaks, "the bin of a break in M", 1, data.n_bins)
        has_rows = tokens.integer("whether the deviations have rows") == 1

        by_maturity = self._kind == _BLOCKED_M
        groups = [g for g in data.groups if by_maturity or g.get("maturity") != "immature"]
        words = [
            f"log M offset {' '.join(group.values())} {year}"
            for group in groups * (self._kind != _CONSTANT_M)
            for year in self._nodes[group.get("sex") == "female"]
        ]
        words += [f"M factor from bin {size_bin}" for size_bin in self._breaks]
        self._stored, mirrors = [], []
        for own in words:
            row, mirror = Row(0.0, -3.0, 3.0, 0, [], phase if self._kind else -1), 0
            if has_rows:
                start, lower, upper = tokens.numbers(3, f"the start or a bound of {own}").tolist()
                row = Row(start, lower, upper, 0, [], book.phase())
                mirror = tokens.integer("minus the deviation that it mirrors", -len(words))
            self._stored.append(
                book.define("m_dev_est", own, row._replace(phase=-1) if mirror < 0 else row)
            )
            mirrors.append(mirror)
        self._used = [
            self._stored[-k - 1] if k < 0 else own
            for own, k in zip(self._stored, mirrors, strict=True)
        ]

    def read_immature(self) -> None:
        book = self.book
        book.tokens.section = "natural mortality of immature crab"
        on = book.tokens.integer("its switch", 0, 1)
        for x, sex in enumerate(book.data.sexes):
            row = book.read_row("the immature offset", phase_fourth=True)
            # GMACS never uses the start value of this row.
            row = row._replace(start=(row.lower + row.upper) / 2)
            name = book.define("m_mat_mult", f"log M offset immature {sex}", row)
            self._immature[x] = f" * exp({name})" * on

    def rules(self) -> tuple[NaturalMortality, ...]:
        data, rates, unused = self.book.data, [], iter(self._used)
        by_bin = [""] * data.n_bins
        for size_bin, name in zip(self._breaks, self._stored[-len(self._breaks) :], strict=False):
            by_bin[size_bin - 1 :] = [f" * {name}"] * (data.n_bins - size_bin + 1)
        devs: list[str] = []
        for group in data.groups:
            x, immature = group.get("sex") == "female", group.get("maturity") == "immature"
            if self._kind == _BLOCKED_M or (self._kind == _STEPPED_M and not immature):
                devs = [next(unused) for _ in self._nodes[x]]
            base = self.bases[x] + self._immature[x] * immature
            factors = (self._factor(year, x, devs) for year in data.years)
            rates.append([[base + factor + size for size in by_bin] for factor in factors])
        return life_history.mortality_rules(self.book, rates)

    def _factor(self, year: int, sex: int, devs: list[str]) -> str:
        if self._kind == _STEPPED_M:  # each step lasts, and both sexes take the males' years
            steps = dict(zip(self._nodes[0], devs, strict=False))
            names = [d for node, d in steps.items() if self.book.data.first_year < node <= year]
        else:
            blocks = zip(pairwise(self._nodes[sex]), devs, strict=False)
            names = [dev for (first, following), dev in blocks if first <= year < following]
        return "".join(f" * exp({name})" for name in names)

    def penalties(self, weight: float) -> Iterator[Penalty]:
        for name in self._stored * bool(weight):
            yield normal_penalty("penalty/mortality_devs", self._sd, of=name, weight=weight)
