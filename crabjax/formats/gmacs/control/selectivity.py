"""The control file's selectivity and retention curves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from crabjax.formats.admb.building import Names
from crabjax.formats.admb.tokens import located
from crabjax.formats.gmacs.control.curve_types import FLAT, curve_form, flat_curve, parameter_words
from crabjax.formats.gmacs.control.parameter_tables import ParameterBook, normal_penalty
from crabjax.model.curves import Curve, CurveChoice
from crabjax.model.parameters import Penalty

_READ_IN = 11
_SMOOTHED = (0, 1, 9, 12)


@dataclass
class _Switches:
    role: str
    sex: Any
    fleet: int
    kind: int = 0
    extra: int = 0
    copies_males: bool = False
    one_at_bin: int | None = None
    lands: bool = False
    has_asymptote: bool = False


class Selectivities:
    def __init__(self, book: ParameterBook) -> None:
        self.book, self.curves, self._names = book, dict[str, Curve](), Names()
        self._smoothed: list[tuple[str, str]] = []
        self._choices: dict[tuple[str, str, int], CurveChoice] = {}
        self._asymptotes: dict[tuple[str, int], Any] = {}
        self._switches = {(s.role, s.sex, s.fleet): s for s in self._read_switches()}
        book.tokens.section = "selectivity and retention parameters"
        for key, own in self._switches.items():
            if own.kind >= 0 and own.kind not in (*FLAT, _READ_IN) and not own.copies_males:
                self._choices[key] = self._parametric(own)
        for key, own in self._switches.items():
            if own.kind == _READ_IN:
                self._choices[key] = self._read_in(own)
        for (role, sex, fleet), own in self._switches.items():
            if own.kind in FLAT:
                self._choices[role, sex, fleet] = flat_curve(book, own.kind)
            elif (role, sex, fleet) not in self._choices:
                source = (sex, -own.kind - 1) if own.kind < 0 else ("male", fleet)
                self._choices[role, sex, fleet] = self._choices[role, source[0], source[1]]
                if role == "retention" and source in self._asymptotes:
                    self._asymptotes[sex, fleet] = self._asymptotes[source]

    def gear(self, sex: str, fleet: int) -> list[dict[str, Any]]:
        """The settings of each `Gear` rule that differ from its defaults."""
        settings: dict[str, Any] = {
            r: self._choices[r, sex, fleet] for r in ("selectivity", "retention")
        }
        if outer := self._within[fleet]:
            settings["availability"] = self._choices["selectivity", sex, outer - 1]
        if settings["retention"]:
            settings["lands"] = self._switches["retention", sex, fleet].lands
            settings["max_retention"] = self._asymptotes.get((sex, fleet), 1.0)
        return [settings]

    def penalties(self, weight: float) -> Iterator[Penalty]:
        for curve, years in self._smoothed:
            settings: dict[str, Any] = {
                "curve": curve,
                "years": years,
                "log": True,
                "differences": 1,
            }
            yield normal_penalty("penalty/selectivity_smoothness", 1.0, **settings, weight=weight)

    def _read_switches(self) -> Iterator[_Switches]:
        tokens, data = self.book.tokens, self.book.data
        for role in ("selectivity", "retention"):
            tokens.section = f"{role} switches"
            rows = [_Switches(role, sex, f) for sex in data.sexes for f in range(data.n_fleets)]
            by_sex = tokens.integers(data.n_fleets, "whether a fleet is sex-specific", 0, 1)
            for own in rows:
                most = 15 if self.book.layout.tcsam02_options else 14
                own.kind = tokens.integer(
                    "a curve's type, or minus an earlier fleet", -own.fleet, most
                )
                own.copies_males = own.sex == "female" and not by_sex[own.fleet]
            if role == "selectivity":
                self._within = tokens.integers(data.n_fleets, "an outer fleet", 0, data.n_fleets)
                if any(self._within[k - 1] for f, k in enumerate(self._within, 1) if 0 < k <= f):
                    tokens.refuse(
                        "a fleet within one that is itself within another is not supported"
                    )
            else:
                for own in rows:
                    own.lands = tokens.integer("a retention flag", 0, 1) == 1
            for own in rows:
                least = {1: 1, 9: 2, 12: 2}.get(own.kind, 0) * (not own.copies_males)
                own.extra = tokens.count("a curve's extra parameters", data.n_bins, least)
            flags = tokens.integers(len(rows), "a switch for the curve's maximum", 0, 1)
            for own, flag in zip(rows, flags, strict=True):
                if role == "retention":
                    own.has_asymptote = flag == 1
                else:
                    named = tokens.integer("the bin at which it is 1", 0, data.n_bins)
                    own.one_at_bin = data.n_bins if flag else named or None
            yield from rows

    def _words(self, own: _Switches) -> str:
        data = self.book.data
        shared = data.n_sexes == 1 or self._switches[own.role, "female", own.fleet].copies_males
        return f"{data.fleets[own.fleet]} {own.role}" + ("" if shared else f" {own.sex}")

    def _keep(self, own: _Switches, curve: Curve) -> str:
        name = self._names.new(self._words(own))
        self.curves[name] = curve
        return name

    def _read_in(self, own: _Switches) -> str:
        book, years = self.book, range(self.book.data.first_year, self.book.data.last_written + 2)
        rows = (book.tokens.numbers(book.data.n_bins, "a curve's value") for _ in years)
        clipped = [tuple(np.clip(row, 1e-10, 1 - 1e-10).tolist()) for row in rows]
        return self._keep(own, Curve(values=book.value(clipped)))

    def _parametric(self, own: _Switches) -> str:
        book, kind = self.book, own.kind
        words = [*parameter_words(book, kind, own.extra), *["maximum"] * own.has_asymptote]
        words = [f"{self._words(own)} {word}" for word in words]
        if kind == 15:
            book.tokens.warn(
                f"GMACS starts {words[3]} and limit at the logarithms of the values given. "
                "crabjax uses the values, so the two agree only from a parameter file"
            )
        table = book.table("S_pars_est", words, as_written=words[3:5] * (kind == 15))
        periods = book.periods(list(zip(*table, strict=True)))
        if own.has_asymptote:
            self._asymptotes[own.sex, own.fleet] = book.value(table.pop())
        with located(book.tokens.where):
            name = self._keep(
                own, Curve(**curve_form(book, kind, table), one_at_bin=own.one_at_bin)
            )
        if kind in _SMOOTHED:
            self._smoothed += [(name, years) for years in periods.values()]
        return name
