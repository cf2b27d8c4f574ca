"""The control file's selectivity and retention curves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from crabjax.formats.gmacs.parameter_tables import ParameterBook, Yearly, normal_penalty
from crabjax.formats.naming import Names
from crabjax.formats.tokens import located
from crabjax.model.curves import Curve, CurveChoice
from crabjax.model.parameters import Penalty

_PARAMETERS = {
    2: ("z50", "width"),
    3: ("z50", "z95"),
    4: ("width", "peak", "width down"),
    7: ("width", "peak", "width down", "peak down"),
    8: ("z50", "slope"),
    10: ("slope",),
    13: ("share", "z50", "width", "second z50", "second width"),
    14: ("width", "peak"),
}
_NOTHING, _EVERYTHING, _READ_IN = 5, 6, 11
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
            if (
                own.kind >= 0
                and own.kind not in (_NOTHING, _EVERYTHING, _READ_IN)
                and not own.copies_males
            ):
                self._choices[key] = self._parametric(own)
        for key, own in self._switches.items():
            if own.kind == _READ_IN:
                self._choices[key] = self._read_in(own)
        for (role, sex, fleet), own in self._switches.items():
            if own.kind in (_NOTHING, _EVERYTHING):
                self._choices[role, sex, fleet] = 0.0 if own.kind == _NOTHING else 1 - 1e-8
            elif (role, sex, fleet) not in self._choices:
                source = (sex, -own.kind - 1) if own.kind < 0 else ("male", fleet)
                self._choices[role, sex, fleet] = self._choices[role, source[0], source[1]]
                if role == "retention" and source in self._asymptotes:
                    self._asymptotes[sex, fleet] = self._asymptotes[source]

    def gear(self, sex: str, fleet: int) -> dict[str, Any]:
        """The settings of a `Gear` that differ from its defaults."""
        settings: dict[str, Any] = {
            r: self._choices[r, sex, fleet] for r in ("selectivity", "retention")
        }
        if outer := self._within[fleet]:
            settings["availability"] = self._choices["selectivity", sex, outer - 1]
        if settings["retention"]:
            settings["lands"] = self._switches["retention", sex, fleet].lands
            settings["max_retention"] = self._asymptotes.get((sex, fleet), 1.0)
        return settings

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
                if tokens.peek() == "15":
                    tokens.fail("curve type 15 is not supported; it looks like 2.20.35 or later")
                own.kind = tokens.integer(
                    "a curve's type, or minus an earlier fleet", -own.fleet, 14
                )
                own.copies_males = own.sex == "female" and not by_sex[own.fleet]
            if role == "selectivity":
                self._within = tokens.integers(data.n_fleets, "an outer fleet", 0, data.n_fleets)
                if any(self._within[k - 1] for f, k in enumerate(self._within, 1) if 0 < k <= f):
                    tokens.fail("a fleet within one that is itself within another is not supported")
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
        book = self.book
        rows = (book.tokens.numbers(book.data.n_bins, "a curve's value") for _ in book.data.years)
        clipped = [tuple(np.clip(row, 1e-10, 1 - 1e-10).tolist()) for row in rows]
        return self._keep(own, Curve(values=book.value(clipped)))

    def _parametric(self, own: _Switches) -> str:
        book, kind = self.book, own.kind
        count = {0: book.data.n_bins, 1: own.extra, 8: own.extra}.get(kind, 0)
        words = [*_PARAMETERS.get(kind, ()), *(f"bin {b + 1}" for b in range(count))]
        if kind in (9, 12):
            words = [f"{word} {k + 1}" for word in ("knot", "value") for k in range(own.extra)]
        words += ["maximum"] * own.has_asymptote
        table = book.table("S_pars_est", [f"{self._words(own)} {word}" for word in words])
        periods = book.periods(list(zip(*table, strict=True)))
        if own.has_asymptote:
            self._asymptotes[own.sex, own.fleet] = book.value(table.pop())
        with located(book.tokens.where):
            name = self._keep(own, Curve(**self._form(kind, table), one_at_bin=own.one_at_bin))
        if kind in _SMOOTHED:
            self._smoothed += [(name, years) for years in periods.values()]
        return name

    def _form(self, kind: int, table: list[Yearly]) -> dict[str, Any]:
        """Formulas are in the curve's parameters, {0} onwards."""
        data, by_year = self.book.data, list(zip(*table, strict=True))

        def value(formula: str) -> Any:
            return self.book.value([formula.format(*p) for p in by_year])

        def form(name: str, **formulas: str) -> dict[str, Any]:
            return {"form": name, **{key: value(text) for key, text in formulas.items()}}

        if kind in (0, 1, 8):
            first = 2 if kind == 8 else 0
            rest = "logistic({1} * ({0} - size))" if kind == 8 else f"{{{len(table) - 1}}}"
            padding = data.n_bins - len(table) + first
            rows = [(*p[first:], *[rest.format(*p)] * padding) for p in by_year]
            return {"values": self.book.value(rows)}
        if kind in (9, 12):
            n = len(table) // 2
            knots = tuple(value(f"{{{k}}}") for k in range(n))
            heights = tuple(value(f"log({{{k}}})") for k in range(n, 2 * n))
            spline = {"form": "spline", "link": "log", "flat_outside": kind == 12}
            return {**spline, "knots": knots, "knot_values": heights}
        if kind == 10:
            # It is 0.999 in the last bin.
            top, logit = (data.edges[-2] + data.edges[-1]) / 2, -math.log(1 / 0.999 - 1)
            return form("logistic", z50=f"{top!r} - {logit!r} / {{0}}", slope="{0}")
        if kind == 13:
            first_part, second = "logistic((size - {1}) / {2})", "logistic((size - {3}) / {4})"
            return form("by_size", values=f"{{0}} * {first_part} + (1 - {{0}}) * {second}")
        if kind in (4, 7):
            down = {"width_down": "{2}", "peak_down": "{1}" if kind == 4 else "{3}"}
            return form("double_normal", width="{0}", peak="{1}", **down)
        if kind == 14:
            return form("ascending_normal", width="{0}", peak="{1}")
        return form(
            "logistic", z50="{0}", **({"slope": "1 / {1}"} if kind == 2 else {"z95": "{1}"})
        )
