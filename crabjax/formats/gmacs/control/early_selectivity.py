"""Selectivity and retention before 2.20, where each fleet, sex and period has its own pattern."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

from crabjax.formats.admb.building import Names
from crabjax.formats.admb.tokens import located
from crabjax.formats.gmacs.control.curve_types import FLAT, curve_form, flat_curve, parameter_words
from crabjax.formats.gmacs.control.parameter_tables import ParameterBook, Row, normal_penalty
from crabjax.model.curves import Curve
from crabjax.model.parameters import Penalty

_ROLES = ("selectivity", "retention")
_SPLINE = 9


class _Pattern(NamedTuple):
    kind: int
    extra: int
    within: int
    one_at_last_bin: bool


class _Place(NamedTuple):
    """Where a pattern applies, which its first row says."""

    role: str
    fleet: int
    sexes: tuple[str, ...]
    years: range


class EarlySelectivities:
    def __init__(self, book: ParameterBook) -> None:
        self.book, self.curves, self._names = book, dict[str, Curve](), Names()
        data = book.data
        # A year that no pattern covers has the value 1.
        cells = list(product(_ROLES, data.sexes, range(data.n_fleets)))
        self._choices: dict[Any, dict[int, Any]] = {
            c: dict.fromkeys(data.years, 1.0) for c in cells
        }
        self._outer: dict[tuple[str, int, int], int] = {}  # by sex, fleet and year
        self._kept: dict[tuple[str, int, int], str] = {}
        self._smoothed: list[int] = []
        patterns = list(self._read_switches())
        book.tokens.section = "selectivity and retention parameters"
        places = [self._read_pattern(pattern) for pattern in patterns]
        for pattern, (role, fleet, sexes, years) in zip(patterns, places, strict=True):
            for sex in sexes if pattern.kind < 0 else ():
                source = self._choices[role, sex, -pattern.kind - 1]
                self._choices[role, sex, fleet] |= {year: source[year] for year in data.years[:-1]}
            if pattern.within and role == "selectivity":
                self._outer |= dict.fromkeys(product(sexes, [fleet], years), pattern.within - 1)
            self._smoothed += [fleet] * (pattern.kind == 0)
        if {fleet for _, fleet, _ in self._outer} & set(self._outer.values()):
            book.tokens.refuse("a fleet within one that is itself within another is not supported")
        self._carry_on_unseen()
        self._read_high_grading()
        if book.layout.curve_deviations:
            book.phase("the phase of deviations")
            book.place("slx_env_pars", [None])
            book.place("sel_devs", [None])

    def gear(self, sex: str, fleet: int) -> list[dict[str, Any]]:
        """The settings of each `Gear` rule that differ from its defaults."""
        years = self.book.data.years
        curves = [
            (*self._selectivity(sex, fleet, year), self._choices["retention", sex, fleet][year])
            for year in years
        ]
        kept = self.book.value([self._kept.get((sex, fleet, year), 1.0) for year in years])
        return [
            {
                "years": own,
                "selectivity": selectivity,
                "availability": outer,
                "retention": retention,
            }
            | ({"lands": self._lands[sex, fleet], "max_retention": kept} if retention else {})
            for (selectivity, outer, retention), own in self.book.periods(curves).items()
        ]

    def penalties(self, weight: float) -> Iterator[Penalty]:
        """Each pattern of type 0 smooths its fleet's first-year selectivity, for each sex."""
        data = self.book.data
        for fleet, sex in product(self._smoothed * bool(weight), data.sexes):
            factors = map(self._by_bin, self._selectivity(sex, fleet, data.first_year))
            logs = tuple(f"log({a}) + log({b})" for a, b in zip(*factors, strict=True))
            name = "penalty/selectivity_smoothness"
            yield normal_penalty(name, 1.0, of=logs, bins="all", differences=1, weight=weight)

    def _carry_on_unseen(self) -> None:
        """Unless a fleet is sampled after the last year, its curves go on into years added."""
        data = self.book.data
        last, after = data.years[-2:]
        seen = {
            f - 1
            for t in (*data.indices, *data.compositions)
            for f in t["fleet"][t["year"] == after]
        }
        seen |= {outer for (_, fleet, _), outer in self._outer.items() if fleet in seen}
        for (_, sex, fleet), by_year in self._choices.items():
            if fleet not in seen:
                by_year[after] = by_year[last]
            if fleet not in seen and (sex, fleet, last) in self._outer:
                self._outer[sex, fleet, after] = self._outer[sex, fleet, last]

    def _selectivity(self, sex: str, fleet: int, year: int) -> tuple[Any, Any]:
        outer = self._outer.get((sex, fleet, year))
        within = 1.0 if outer is None else self._choices["selectivity", sex, outer][year]
        return self._choices["selectivity", sex, fleet][year], within

    def _by_bin(self, choice: Any) -> tuple[Any, ...]:
        """A curve as formulas, up to a constant factor."""
        curve, n_bins = self.curves.get(choice), self.book.data.n_bins
        if curve is None:
            return (1.0,) * n_bins
        if isinstance(curve.values, tuple):
            return curve.values
        if curve.form != "logistic":
            self.book.tokens.fail(f"the smoothness penalty is not supported for the curve {choice}")
        slope = curve.slope or f"log(19) / ({curve.z95} - {curve.z50})"
        return (f"logistic(({slope}) * (size - ({curve.z50})))",) * n_bins

    def _read_switches(self) -> Iterator[_Pattern]:
        tokens, data = self.book.tokens, self.book.data
        cells, switches = list(product(data.sexes, range(data.n_fleets))), {}

        def by_cell(what: str, low: int, high: int) -> dict[tuple[str, int], int]:
            return dict(zip(cells, tokens.integers(len(cells), what, low, high), strict=True))

        for role in _ROLES:
            tokens.section = f"{role} switches"
            periods = tokens.integers(data.n_fleets, "a fleet's number of periods", 0, 1000)
            by_sex = tokens.integers(
                data.n_fleets, "whether a fleet is sex-specific", 0, data.n_sexes - 1
            )
            kinds = by_cell("a curve's type, or minus another fleet", -data.n_fleets, 10)
            if role == "selectivity":
                within = tokens.integers(data.n_fleets, "an outer fleet", 0, data.n_fleets)
            else:
                self._lands = {
                    k: flag == 1 for k, flag in by_cell("a retention flag", 0, 1).items()
                }
            switches[role] = (
                periods,
                by_sex,
                kinds,
                by_cell("a number of parameters", 0, data.n_bins),
            )
        at_one = [1] * data.n_fleets
        if self.book.layout.max_at_one:
            at_one = tokens.integers(data.n_fleets, "a switch for the curve's maximum", 0, 1)
        for periods, by_sex, kinds, extras in switches.values():
            for fleet in range(data.n_fleets):
                for sex in data.sexes[: 1 + by_sex[fleet]]:
                    facts = kinds[sex, fleet], extras[sex, fleet], within[fleet], at_one[fleet] == 1
                    yield from [_Pattern(*facts)] * periods[fleet]

    def _read_pattern(self, pattern: _Pattern) -> _Place:
        book, kind = self.book, pattern.kind
        if kind == _SPLINE:
            book.tokens.refuse("spline curves are supported from version 2.20")
        names, place, label = [], None, ""
        for word in parameter_words(book, kind, pattern.extra) or [""]:
            row, own = self._read_row()
            place = place or own
            sex = place.sexes[0] * (len(place.sexes) < book.data.n_sexes)
            first = str(place.years.start) * (place.years.start > book.data.first_year)
            label = f"{book.data.fleets[place.fleet]} {place.role} {sex} {first}"
            if not word:
                book.place("S_pars_est", [None])
                continue
            if (
                kind in (0, 1)
                and row.prior
                and row.phase > 0
                and book.arithmetic.logistic_curve_priors
            ):
                book.tokens.refuse(
                    "up to 2.01.M.01, only a uniform prior is supported for this curve"
                )
            names.append(book.define("S_pars_est", f"{label} {word}", row, "log"))
        assert place is not None
        choice: Any = flat_curve(book, kind) if kind in FLAT else 1.0
        if names:
            scaled = (
                kind in (2, 3)
                if place.role == "retention"
                else pattern.one_at_last_bin and kind < 4
            )
            choice = self._names.new(label)
            with located(book.tokens.where):
                form = curve_form(book, kind, [[name] for name in names])
                self.curves[choice] = Curve(**form, one_at_bin=book.data.n_bins if scaled else None)
        for sex in place.sexes if kind >= 0 else ():
            self._choices[place.role, sex, place.fleet] |= dict.fromkeys(place.years, choice)
        return place

    def _read_row(self) -> tuple[Row, _Place]:
        book, tokens, data = self.book, self.book.tokens, self.book.data
        fleet = tokens.code(
            "a pattern's fleet", [*range(-data.n_fleets, 0), *range(1, data.n_fleets + 1)]
        )
        tokens.numbers(2, "a row's number")
        sex = tokens.integer("a pattern's sex", 0, data.n_sexes)
        row = book.read_row("a curve's parameter")
        first = tokens.integer("a pattern's first year", 0, 9000) or data.first_year
        last = tokens.integer("its last year", 0, 9000)
        # A peel keeps a pattern that reaches the last survey, and ends the others with the model.
        last = data.last_year + 1 if last == data.last_written + 1 else min(last, data.last_year)
        if book.layout.curve_deviations:
            book.unsupported("environmental links before version 2.20.32")
            tokens.number("a series")
            book.unsupported("yearly deviations before version 2.20")
            tokens.numbers(3, "a deviation setting")
        sexes = data.sexes[sex - 1 : sex] if sex else data.sexes
        return row, _Place(_ROLES[fleet < 0], abs(fleet) - 1, sexes, range(first, last + 1))

    def _read_high_grading(self) -> None:
        book, tokens, data = self.book, self.book.tokens, self.book.data
        tokens.section = "asymptotic retention"
        for _ in range(tokens.count("rows", 10_000)):
            fleet = tokens.integer("a fleet", 1, data.n_fleets) - 1
            sex, year = data.sexes[tokens.integer("a sex", 1, data.n_sexes) - 1], tokens.year()
            start, lower, upper = tokens.numbers(3, "a start or a bound").tolist()
            row = Row(start, lower, upper, 0, [], book.phase())
            words = f"{data.fleets[fleet]} share not retained {sex} {year}"
            self._kept[sex, fleet, year] = f"1 - {book.define('Asymret', words, row)}"
