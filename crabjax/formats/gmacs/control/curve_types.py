"""The numbered types of selectivity and retention curve: their parameters and their forms."""

import math
from typing import Any

from crabjax.formats.gmacs.control.parameter_tables import ParameterBook, Yearly

_PARAMETERS = {
    2: ("z50", "width"),
    3: ("z50", "z95"),
    4: ("width", "peak", "width down"),
    7: ("width", "peak", "width down", "peak down"),
    8: ("z50", "slope"),
    10: ("slope",),
    13: ("share", "z50", "width", "second z50", "second width"),
    14: ("width", "peak"),
    15: ("width", "peak", "width down", "plateau share", "plateau limit"),
}
FLAT = (5, 6)


def flat_curve(book: ParameterBook, kind: int) -> float:
    return 1 - 1e-8 if (kind == 5) == book.arithmetic.flat_curves_swapped else 0.0


def parameter_words(book: ParameterBook, kind: int, extra: int) -> list[str]:
    if kind in (9, 12):
        return [f"{word} {k + 1}" for word in ("knot", "value") for k in range(extra)]
    count = {0: book.data.n_bins, 1: extra, 8: extra}.get(kind, 0)
    return [*_PARAMETERS.get(kind, ()), *(f"bin {b + 1}" for b in range(count))]


def curve_form(book: ParameterBook, kind: int, table: list[Yearly]) -> dict[str, Any]:
    """Formulas are in the curve's parameters, {0} onwards."""
    data, by_year = book.data, list(zip(*table, strict=True))

    def value(formula: str) -> Any:
        return book.value([formula.format(*p) for p in by_year])

    def form(name: str, **formulas: str) -> dict[str, Any]:
        return {"form": name, **{key: value(text) for key, text in formulas.items()}}

    if kind in (0, 1, 8):
        first = 2 if kind == 8 else 0
        rest = "logistic({1} * ({0} - size))" if kind == 8 else f"{{{len(table) - 1}}}"
        padding = data.n_bins - len(table) + first
        rows = [(*p[first:], *[rest.format(*p)] * padding) for p in by_year]
        return {"values": book.value(rows)}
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
    if kind == 15:
        down = {"width_down": "{2}", "peak_down": "{1} + {3} * ({4} - {1})"}
        return form("double_normal", width="{0}", peak="{1}", **down)
    if kind == 14:
        return form("ascending_normal", width="{0}", peak="{1}")
    return form("logistic", z50="{0}", **({"slope": "1 / {1}"} if kind == 2 else {"z95": "{1}"}))
