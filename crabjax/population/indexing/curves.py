"""The distinct curves over size that a model uses, each computed once as a row of a table."""

import inspect
import math
from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jaxtyping import Array

from crabjax.errors import InputError
from crabjax.model.curves import Curve, CurveChoice
from crabjax.model.extension.functions import Function
from crabjax.population.dynamics.curves import Sizes, formula_of
from crabjax.population.dynamics.curves.splines import spline
from crabjax.population.indexing.formulas import ONE, ZERO, Values, gather
from crabjax.population.indexing.rules import Scope

_UNSCALED, _AT_MAXIMUM = -1, -2


class _Form(NamedTuple):
    name: str
    n_arguments: int
    link: str = "logit"
    flat_outside: bool = False
    function: Function | None = None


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
        if curve.function is not None:
            columns = [scope.by_year(value, curve.years) for value in curve.arguments or ()]
            form = _Form("python", len(columns), function=curve.function)
            return form, np.array(columns, int).reshape(-1, len(scope.years)).T
        if curve.knots is not None:
            given = [*curve.knots, *(curve.knot_values or ())]
        else:
            fields = inspect.getfullargspec(formula_of(curve.form)).args[1:]
            given = [getattr(curve, field) or 0.0 for field in fields]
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
        by_form = {f: curves.scope.room.padded(str(f[:4]), rows) for f, rows in by_form.items()}
        order = [curves.rows[row] for rows in by_form.values() for row in rows]
        self.position = np.unique(order, return_index=True)[1]
        self.groups = [
            (
                form,
                np.array([row.arguments for row in rows], int),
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
    if function := form.function:
        return jax.vmap(lambda size, own: function.giving(size.shape, size, *own))(
            sizes, values(arguments)
        )
    if form.name == "spline":
        knots, heights = jnp.split(values(arguments), 2, axis=1)
        if form.flat_outside:
            sizes = jnp.clip(sizes, knots[:, :1], knots[:, -1:])
        return (sigmoid if form.link == "logit" else jnp.exp)(spline(sizes, knots, heights))
    return formula_of(form.name)(sizes, *values(arguments.T[..., None]))


def _rescale(shapes: Sizes, scaled_at: np.ndarray, n_bins: int) -> Sizes:
    if (scaled_at == _UNSCALED).all():
        return shapes[:, :n_bins]
    chosen = scaled_at[:, None] == np.arange(shapes.shape[1])
    divisor = (shapes * chosen).sum(1) + (scaled_at == _UNSCALED)
    if (scaled_at == _AT_MAXIMUM).any():
        divisor += (scaled_at == _AT_MAXIMUM) * shapes[:, :n_bins].max(1)
    return shapes[:, :n_bins] / divisor[:, None]
