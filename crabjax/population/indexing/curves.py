"""Curves over size. Each distinct one is computed once, as a row of a table."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jaxtyping import Array, Float

from crabjax.errors import InputError
from crabjax.model.curves import Curve, CurveChoice
from crabjax.population.indexing.formulas import ONE, ZERO, Values, gather
from crabjax.population.indexing.rules import Scope

Sizes = Float[Array, "curve size"]
Column = Float[Array, "curve 1"]

# A bell is joined to its plateau by a logistic of this slope, so the curve is smooth.
_BLEND = 5.0
_UNSCALED, _AT_MAXIMUM = -1, -2


def logistic(size: Sizes, z50: Column, slope: Column) -> Sizes:
    return sigmoid(slope * (size - z50))


def double_logistic(size: Sizes, z50: Column, slope: Column, *down: Column) -> Sizes:
    z50_down, slope_down = down
    return logistic(size, z50, slope) * logistic(size, z50_down, -slope_down)


def ascending_normal(size: Sizes, peak: Column, width: Column, floor: Column | float = 0) -> Sizes:
    bell = floor + (1 - floor) * jnp.exp(-0.5 * ((size - peak) / width) ** 2)
    plateau = sigmoid(_BLEND * (size - peak))
    return (1 - plateau) * bell + plateau


def double_normal(size: Sizes, peak: Column, width: Column, floor: Column, *down: Column) -> Sizes:
    peak_down, width_down, floor_down = down
    falling = ascending_normal(-size, -peak_down, width_down, floor_down)
    return ascending_normal(size, peak, width, floor) * falling


def spline(
    size: Sizes, knots: Float[Array, "curve knot"], heights: Float[Array, "curve knot"]
) -> Sizes:
    """A cubic spline with zero slope at its end knots; the end cubics continue outside."""
    n = knots.shape[1]
    step = jnp.diff(knots)
    left, right = jnp.pad(step, ((0, 0), (1, 0))), jnp.pad(step, ((0, 0), (0, 1)))
    system = (
        left[..., None] * np.eye(n, k=-1)
        + 2 * (left + right)[..., None] * np.eye(n)
        + right[..., None] * np.eye(n, k=1)
    )
    bends = 6 * jnp.diff(jnp.pad(jnp.diff(heights) / step, ((0, 0), (1, 1))))
    curvature = jnp.linalg.solve(system, bends[..., None])[..., 0]
    piece = (size[..., None] >= knots[:, None, 1:-1]).sum(-1)

    def at(array: Array, shift: int) -> Sizes:
        return jnp.take_along_axis(array, piece + shift, 1)

    width = at(step, 0)
    b = (size - at(knots, 0)) / width
    a = 1 - b
    cubic = ((a**3 - a) * at(curvature, 0) + (b**3 - b) * at(curvature, 1)) * width**2 / 6
    return a * at(heights, 0) + b * at(heights, 1) + cubic


_FORMS: dict[str, tuple[Callable[..., Sizes], tuple[str, ...]]] = {
    "logistic": (logistic, ("z50", "slope")),
    "double_logistic": (double_logistic, ("z50", "slope", "z50_down", "slope_down")),
    "ascending_normal": (ascending_normal, ("peak", "width")),
    "double_normal": (
        double_normal,
        ("peak", "width", "floor", "peak_down", "width_down", "floor_down"),
    ),
}


class _Form(NamedTuple):
    name: str
    n_arguments: int
    link: str = "logit"
    flat_outside: bool = False


class _Row(NamedTuple):
    form: _Form
    arguments: tuple[int, ...]
    scaled_at: int = _UNSCALED  # a bin; the one past the last stands for `extra_size`
    extra_size: float = 0.0


class CurveList:
    """Numbers each distinct curve. The curves ZERO and ONE are those constants."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.rows: dict[_Row, int] = {}
        self._by_size((ZERO,) * len(scope.sizes)), self._by_size((ONE,) * len(scope.sizes))

    def by_year(self, choice: CurveChoice, ranges: str = "all") -> np.ndarray:
        scope = self.scope
        curve = scope.model.curves[choice] if isinstance(choice, str) else choice
        curve = curve if isinstance(curve, Curve) else Curve(values=curve)
        form, arguments = self._arguments(curve)
        n_bins = len(scope.sizes)
        scaled_at = _AT_MAXIMUM if curve.one_at_maximum else _UNSCALED
        if curve.one_at_bin is not None:
            if not 1 <= curve.one_at_bin <= n_bins:
                raise InputError(f"{scope.model.name}: there is no size bin {curve.one_at_bin}")
            scaled_at = curve.one_at_bin - 1
        elif curve.one_at_size is not None:
            scaled_at = n_bins
        numbers = np.full(len(scope.years), ZERO)
        for year in np.intersect1d(scope.rows(curve.years), scope.rows(ranges)):
            row = _Row(form, tuple(arguments[year].tolist()), scaled_at, curve.one_at_size or 0.0)
            numbers[year] = self.rows.setdefault(row, len(self.rows))
        return numbers

    def _by_size(self, nodes: tuple[int, ...]) -> int:
        return self.rows.setdefault(_Row(_Form("by_size", len(nodes)), nodes), len(self.rows))

    def _arguments(self, curve: Curve) -> tuple[_Form, np.ndarray]:
        scope, tape = self.scope, self.scope.tape
        if curve.values is not None:
            nodes = scope.by_year_and_size(curve.values, curve.years)
            if curve.bins is not None:
                inside, every = scope.model.bins_in(curve.bins), np.arange(1, nodes.shape[1] + 1)
                nodes[:, ~np.isin(every, inside)] = tape.term(curve.above or 0.0).node
                nodes[:, every < min(inside, default=0)] = tape.term(curve.below or 0.0).node
            return _Form("by_size", nodes.shape[1]), nodes
        if curve.knots is not None:
            given = [*curve.knots, *(curve.knot_values or ())]
        else:
            given = [getattr(curve, field) or 0.0 for field in _FORMS[curve.form][1]]
        columns = [scope.by_year(value, curve.years) for value in given]
        if curve.z95 is not None:
            z50, z95 = columns[0], scope.by_year(curve.z95, curve.years)
            for year in scope.rows(curve.years):
                rise = tape.at(z95[year]) - tape.at(z50[year])
                columns[1][year] = (tape.term(math.log(19)) / rise).node
        form = _Form(curve.form, len(columns), curve.link or "logit", bool(curve.flat_outside))
        return form, np.stack(columns, 1)


class CurveTable:
    """Computes the curves of a finished list, one form at a time."""

    def __init__(self, curves: CurveList) -> None:
        by_form: dict[_Form, list[_Row]] = defaultdict(list)
        for row in curves.rows:
            by_form[row.form].append(row)
        self.position = np.argsort([curves.rows[row] for rows in by_form.values() for row in rows])
        self.groups = [
            (
                form,
                np.array([row.arguments for row in rows]),
                np.array([row.scaled_at for row in rows]),
                np.array([[*curves.scope.sizes, row.extra_size] for row in rows]),
            )
            for form, rows in by_form.items()
        ]

    def __call__(self, values: Values) -> "Curves":
        parts = []
        for form, arguments, scaled_at, sizes in self.groups:
            n_bins = sizes.shape[1] - 1
            if not (scaled_at == n_bins).any():
                sizes = sizes[:, :n_bins]
            shapes = _evaluate(form, values, arguments, jnp.asarray(sizes))
            parts.append(_rescale(shapes, scaled_at, n_bins))
        return Curves(self.position, jnp.concatenate(parts))


class Curves(NamedTuple):
    """Call it with an array of curve numbers for those curves, with size as the last axis."""

    position: np.ndarray
    table: Sizes

    def __call__(self, numbers: np.ndarray) -> Array:
        for constant in (ZERO, ONE):
            if (numbers == constant).all():
                return jnp.full((*np.shape(numbers), self.table.shape[1]), float(constant))
        return gather(self.table, self.position[numbers])


def _evaluate(form: _Form, values: Values, arguments: np.ndarray, sizes: Sizes) -> Sizes:
    if form.name == "by_size":
        return values(arguments)
    if form.name == "spline":
        knots, heights = jnp.split(values(arguments), 2, axis=1)
        if form.flat_outside:
            sizes = jnp.clip(sizes, knots[:, :1], knots[:, -1:])
        return (sigmoid if form.link == "logit" else jnp.exp)(spline(sizes, knots, heights))
    return _FORMS[form.name][0](sizes, *values(arguments.T[..., None]))


def _rescale(shapes: Sizes, scaled_at: np.ndarray, n_bins: int) -> Sizes:
    if (scaled_at == _UNSCALED).all():
        return shapes[:, :n_bins]
    chosen = scaled_at[:, None] == np.arange(shapes.shape[1])
    divisor = (shapes * chosen).sum(1) + (scaled_at == _UNSCALED)
    if (scaled_at == _AT_MAXIMUM).any():
        divisor += (scaled_at == _AT_MAXIMUM) * shapes[:, :n_bins].max(1)
    return shapes[:, :n_bins] / divisor[:, None]
