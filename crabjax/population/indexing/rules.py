"""Turns the values in a model's settings into nodes of the tape, by year, class and size."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from crabjax.errors import InputError
from crabjax.inference.problem import ParameterTable
from crabjax.model.editing.hold import in_force
from crabjax.model.formula import Call, Name, Tree, names_in, parse_formula
from crabjax.model.settings import Value, formulas_in
from crabjax.model.stock import Model
from crabjax.population.indexing.formulas import ZERO, Nodes, Tape, Term
from crabjax.population.indexing.lifetimes import ALWAYS, Lifetimes
from crabjax.population.indexing.room import Room

MATURITIES = ("immature", "mature")
SHELLS = ("new", "old")


class Scope:
    """Arrays by year have a row for the last survey, at `end`. Any spare rows repeat that one."""

    def __init__(
        self, model: Model, parameters: ParameterTable, lifetimes: Lifetimes, room: Room
    ) -> None:
        self.model, self.parameters, self.lifetimes = model, parameters, lifetimes
        self.tape, self.room, self.end = Tape(), room, model.last_year + 1 - model.first_year
        rows = np.arange(room("years", self.end + 1, spare=2))
        self.years = model.first_year + np.minimum(rows, self.end)
        self.sizes = model.midpoints
        self.classes = (len(model.sexes), 1 + model.tracks_maturity, 1 + model.tracks_shell)
        self.last_bin = [model.last_bin.get(sex, model.n_bins) for sex in model.sexes]
        self.last_phase = int(parameters.phase.max(initial=1))
        self.keeps_peeled = "peeled_deviations_penalised" in model.conventions
        self.positions = {name: i for i, name in enumerate(parameters.names)}
        self._terms: dict[tuple[Any, ...], Term] = {}
        self.varies = functools.cache(self._varies)

    def rows(self, ranges: str) -> np.ndarray:
        """The positions on the year axis of a set of years."""
        return np.flatnonzero(np.isin(self.years, self.model.years_in(ranges)))

    def cells(self, rule: Any) -> tuple[slice, slice, slice]:
        """The sexes, maturities and shells that a rule covers."""

        def of(label: str | None, labels: tuple[str, ...], length: int) -> slice:
            if label is None or length == 1:
                return slice(None)
            return slice(labels.index(label), labels.index(label) + 1)

        axes = zip(
            ("sex", "maturity", "shell"), (self.model.sexes, MATURITIES, SHELLS), strict=True
        )
        sex, maturity, shell = (
            of(getattr(rule, axis, None), labels, length)
            for (axis, labels), length in zip(axes, self.classes, strict=True)
        )
        return sex, maturity, shell

    def paint(self, canvas: np.ndarray, rule: Any, by_year: np.ndarray) -> None:
        """Set a rule's part of a [year, sex, maturity, shell, ...] array."""
        rows = self.rows(rule.years)
        canvas[(rows, *self.cells(rule))] = by_year[rows][:, None, None, None]

    def by_class_and_size(self, rules: Iterable[Any], field: str) -> Nodes:
        """[year, sex, maturity, shell, size] nodes, with axes that never vary cut to length 1."""
        canvas = np.full((len(self.years), *self.classes, len(self.sizes)), ZERO)
        for rule in rules:
            self.paint(canvas, rule, self.by_year_and_size(getattr(rule, field), rule.years))
        return squeezed(canvas, (1, 2, 3, 4))

    def by_year(self, value: Value, ranges: str = "all") -> Nodes:
        nodes = np.full(len(self.years), ZERO)
        for row in self.rows(ranges):
            nodes[row] = self.term(value, int(self.years[row])).node
        return nodes

    def by_year_and_size(self, value: Value, ranges: str = "all") -> Nodes:
        nodes = np.full((len(self.years), len(self.sizes)), ZERO)
        done: dict[Any, list[int]] = {}
        for row in self.rows(ranges):
            year = int(self.years[row])
            current = in_force(self.model, value, year)
            by_year, by_size = self.varies(current)
            key = (current, year if by_year else None)
            if key not in done:
                bins = range(1, len(self.sizes) + 1) if by_size else [None]
                done[key] = [self.term(current, year, size_bin).node for size_bin in bins]
            nodes[row] = done[key]
        return nodes

    def term(self, value: Value, year: int, size_bin: int | None = None) -> Term:
        current = in_force(self.model, value, year)
        by_year, by_size = self.varies(current)
        if by_size and size_bin is None:
            raise InputError(
                f"{self.model.name}: {current!r} varies by size, which is not possible there"
            )
        if isinstance(current, tuple):
            return self.term(current[(size_bin or 1) - 1], year, size_bin)
        if not isinstance(current, str):
            return self.tape.term(current)
        key = (current, year if by_year else None, size_bin if by_size else None)
        if key not in self._terms:
            self._terms[key] = self._evaluate(parse_formula(current), year, size_bin)
        return self._terms[key]

    def element(self, name: str, label: int | None = None) -> Term:
        """A parameter's natural value; 0 for a year or bin that a vector lacks."""
        position = self.positions.get(name if label is None else f"{name}[{label}]")
        if position is None:
            return self.tape.term(0.0)
        parameter = self.model.parameters[name]
        stored = self.stored(position)
        if parameter.scale == "logit":
            share = self.tape.apply("logistic", stored)
            return share * (parameter.upper - parameter.lower) + parameter.lower
        return self.tape.apply("exp", stored) if parameter.scale == "log" else stored

    def stored(self, position: int) -> Term:
        """A fixed value is read from x too, so that it can be edited. A fixed zero drops out."""
        start, free = self.parameters.start[position], self.parameters.free[position]
        known = not free and (start == 0 or np.isinf(start))
        return self.tape.term(start) if known else self.tape.stored(position, start, free)

    def span(self, names: Iterable[Name], axis: str) -> list[int]:
        """The years, or the bins, of the whole vectors among `names`."""
        vectors = [self.model.parameters.get(n.name) for n in names if n.element is None]
        on_axis = [p for p in vectors if p is not None and getattr(p, axis) is not None]
        return list(dict.fromkeys(i for p in on_axis for i in self.model.labels_of(p) or ()))

    def penalised_from(self, names: Iterable[Name], year: int) -> int:
        """The earliest last year for which a penalty on `names` in `year` counts."""
        if self.keeps_peeled:
            return ALWAYS
        lead = max((self.lifetimes.lead.get(name.name, 0) for name in names), default=0)
        return min(year - lead, self.model.last_year)

    def _varies(self, value: Any) -> tuple[bool, bool]:
        """Whether a value depends on the year, and on the size."""
        trees = [parse_formula(text) for text in formulas_in(value)]
        names = [name for tree in trees for name in names_in(tree, within_sums=False)]
        by_year = Name("year") in names or bool(self.span(names, "years"))
        by_size = Name("size") in names or bool(self.span(names, "bins"))
        return by_year, by_size or isinstance(value, tuple)

    def _evaluate(self, tree: Tree, year: int, size_bin: int | None) -> Term:
        if isinstance(tree, float):
            return self.tape.term(tree)
        if isinstance(tree, Name):
            return self._name(tree, year, size_bin)
        if tree.function == "lag":
            return self._evaluate(tree.arguments[0], year - 1, size_bin)
        if tree.function in ("sum", "mean"):
            if (tree,) not in self._terms:
                self._terms[tree,] = self._total(tree)
            return self._terms[tree,]
        terms = [self._evaluate(argument, year, size_bin) for argument in tree.arguments]
        match tree.function:
            case "+":
                return terms[0] + terms[1]
            case "-":
                return terms[0] - terms[1]
            case "*":
                return terms[0] * terms[1]
            case "/":
                return terms[0] / terms[1]
            case "^" if not terms[1].weights and terms[1].constant == 2:
                return terms[0] * terms[0]
        return self.tape.apply(tree.function, *terms)

    def _name(self, tree: Name, year: int, size_bin: int | None) -> Term:
        parameter = self.model.parameters.get(tree.name)
        if parameter is not None:
            label = year if parameter.years else size_bin if parameter.bins else None
            return self.element(tree.name, label if tree.element is None else tree.element)
        if tree.name == "phase":
            return self.tape.phase(self.last_phase)
        return self.tape.term(year if tree.name == "year" else self.sizes[(size_bin or 1) - 1])

    def _total(self, tree: Call) -> Term:
        """Each argument runs over its vectors' years or bins; without any, over the years."""
        terms: list[Term] = []
        years: list[int] = []
        for argument in tree.arguments:
            names = names_in(argument, within_sums=False)
            own_years, bins = self.span(names, "years"), self.span(names, "bins")
            if bins and not own_years:
                terms += [self._evaluate(argument, self.model.first_year, b) for b in bins]
                years += [ALWAYS] * len(bins)
                continue
            for year in own_years or self.years[: self.end].tolist():
                terms.append(self._evaluate(argument, year, None))
                years.append(self.penalised_from(names, year))
        return self.tape.total(terms, years, mean=tree.function == "mean")


def squeezed(array: np.ndarray, axes: Iterable[int]) -> np.ndarray:
    """Cut to length 1 those of `axes` along which nothing varies, so they cost no work."""
    for axis in axes:
        first = array.take([0], axis)
        if (array == first).all():
            array = first
    return array


def distinct(*columns: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of some integer arrays, and which of them each position has."""
    stacked = np.stack(np.broadcast_arrays(*columns), -1)
    rows, which = np.unique(stacked.reshape(-1, len(columns)), axis=0, return_inverse=True)
    return rows, which.reshape(stacked.shape[:-1])
