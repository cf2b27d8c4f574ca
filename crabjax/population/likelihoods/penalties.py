"""Priors and penalties: densities on parameters, formulas and curves."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.problem import Data
from crabjax.model.formula import names_in, parse_formula
from crabjax.model.parameters import DENSITIES as FIELDS
from crabjax.model.parameters import Density, Parameter, Penalty, Prior
from crabjax.model.settings import formulas_in
from crabjax.population.indexing.formulas import ZERO, Term, gather
from crabjax.population.indexing.lifetimes import ALWAYS, NEVER
from crabjax.population.indexing.rules import Scope
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.densities import DENSITIES, HALF_LOG_TWO_PI, MISSTATED
from crabjax.population.likelihoods.samples import Seen
from crabjax.population.likelihoods.source import Part

_DIFFERENCES = {0: (0.0, 0.0, 1.0), 1: (0.0, -1.0, 1.0), 2: (1.0, -2.0, 1.0)}


class _Point(NamedTuple):
    """A value that a density applies to."""

    value: Term
    year: int
    size_bin: int | None
    kept_from: int


class _Entry(NamedTuple):
    term: int
    kept_from: int
    has_constant: int
    weight: int
    value: int
    # A point on a curve: the curve, the bin, the order of differences, and whether it is logged.
    curve: int = ZERO
    size_bin: int = 0
    differences: int = 0
    log: int = 0


class Penalties(Part):
    def __init__(self, builder: Builder) -> None:
        self.misstated = "misstated_priors" in builder.model.conventions
        entries: dict[tuple[str, bool], list[tuple[int, ...]]] = defaultdict(list)
        for distribution, entry, arguments in _entries(builder):
            entries[distribution, entry.size_bin > 0].append((*entry, *arguments))
        self.groups = []
        for key, rows in entries.items():
            idle = (rows[-1][0], NEVER, *rows[-1][2:])
            self.groups.append((*key, np.array(builder.scope.room.padded(str(key), rows, idle)).T))
        self.term, self.kept_from = np.hstack(
            [np.zeros((2, 0), int), *(g[2][:2] for g in self.groups)]
        )

    def __call__(self, state: State, views: Seen, data: Data) -> Float[Array, " row"]:
        terms = []
        for distribution, on_curve, table in self.groups:
            entry, arguments = _Entry(*table[:9]), table[9:]
            x = _on_curve(state, entry) if on_curve else state.values(np.asarray(entry.value))
            density = MISSTATED.get(distribution) if self.misstated else None
            values = (density or DENSITIES[distribution])(x, *(state.values(a) for a in arguments))
            weight = state.values(np.asarray(entry.weight))
            terms.append((values + HALF_LOG_TWO_PI * entry.has_constant) * weight)
        return jnp.concatenate(terms)


def _on_curve(state: State, entry: _Entry) -> Array:
    table, position = state.curves.table, state.curves.position[entry.curve]
    bins = np.maximum(np.asarray(entry.size_bin)[:, None] - [3, 2, 1], 0)
    weights = np.array([_DIFFERENCES[order] for order in np.asarray(entry.differences)])
    heights = gather(table.ravel(), position[:, None] * table.shape[1] + bins)
    logged = (np.asarray(entry.log)[:, None] > 0) & (weights != 0)
    return (jnp.where(logged, jnp.log(jnp.where(logged, heights, 1.0)), heights) * weights).sum(1)


def _entries(builder: Builder) -> Iterator[tuple[str, _Entry, list[int]]]:
    scope, model = builder.scope, builder.model
    for name, parameter in model.parameters.items():
        if parameter.prior is not None:
            points = list(_prior_points(scope, name, parameter, parameter.prior))
            yield from _density(builder, f"prior/{name}", parameter.prior, points)
    for penalty in (one for one in model.penalties if one.function is None):
        if penalty.curve is None:
            for points in _penalty_points(scope, penalty):
                yield from _density(builder, penalty.name, penalty, points)
        else:
            yield from _curve_entries(builder, penalty, penalty.curve)
    for rates in builder.rates.values():
        for name, residual, weight, year in rates.effort_residuals():
            nodes = (scope.tape.term(weight).node, residual.node)
            yield "squares", _Entry(builder.term(name), year, 0, *nodes), []


def _density(
    builder: Builder, name: str, density: Density, points: list[_Point]
) -> Iterator[tuple[str, _Entry, list[int]]]:
    scope = builder.scope
    for _ in range(density.differences):
        points = [
            b._replace(value=b.value - a.value, kept_from=max(a.kept_from, b.kept_from))
            for a, b in pairwise(points)
        ]
    fields = [
        f
        for f in (f.rstrip("?") for f in FIELDS[density.distribution])
        if getattr(density, f) is not None
    ]
    distribution = {"uniform": "linear"}.get(density.distribution, density.distribution)
    if distribution == "inverse_chi_square" and density.scale is not None:
        distribution = "scaled_inverse_chi_square"
    has_constant = int(density.constant and distribution in ("normal", "lognormal"))
    for value, year, size_bin, kept_from in points:
        weight, *arguments = (
            scope.term(getattr(density, f), year, size_bin).node for f in ["weight", *fields]
        )
        if weight != ZERO:
            entry = _Entry(builder.term(name), kept_from, has_constant, weight, value.node)
            yield distribution, entry, arguments


def _prior_points(scope: Scope, name: str, parameter: Parameter, prior: Prior) -> Iterator[_Point]:
    tape, labels = scope.tape, scope.model.labels_of(parameter)
    when_fixed = "priors_on_fixed_parameters" in scope.model.conventions
    for label in (None,) if labels is None else labels:
        position = scope.positions[name if label is None else f"{name}[{label}]"]
        counts = when_fixed or scope.parameters.free[position] or prior.differences
        if not (counts or scope.room.spare):  # with room, it waits for the parameter to be freed
            continue
        value, width = scope.element(name, label), parameter.upper - parameter.lower
        if prior.of == "log_variance":
            value = tape.apply("log", value * value + 1.0)
        elif prior.of != "value":
            value = tape.apply(prior.of, value)
        if prior.distribution == "uniform":
            value = tape.term(math.log(prior.width or width or 1.0))
        elif prior.distribution == "beta":
            value = (value - parameter.lower) / width
        stays = scope.keeps_peeled or (when_fixed and not parameter.years)
        kept_from = ALWAYS if stays else int(scope.lifetimes.estimated_from[position])
        kept_from = kept_from if counts else NEVER
        year = label if label and parameter.years else scope.model.first_year
        yield _Point(value, year, label if parameter.bins else None, kept_from)


def _penalty_points(scope: Scope, penalty: Penalty) -> Iterator[list[_Point]]:
    """Runs of points: along the bins in each year, or else along the years."""
    model = scope.model
    trees = [parse_formula(text) for text in formulas_in(penalty.of)]
    names = [name for tree in trees for name in names_in(tree, within_sums=False)]
    years = model.years_in(penalty.years) if penalty.years else scope.span(names, "years")
    bins = model.bins_in(penalty.bins) if penalty.bins else scope.span(names, "bins")

    def point(year: int, size_bin: int | None) -> _Point:
        value = scope.term(penalty.of or 0.0, year, size_bin)
        value = scope.tape.apply("log", value) if penalty.log else value
        return _Point(value, year, size_bin, scope.penalised_from(names, year) if years else ALWAYS)

    if bins:
        yield from ([point(year, b) for b in bins] for year in years or [model.first_year])
    else:
        yield [point(year, None) for year in years or [model.first_year]]


def _curve_entries(
    builder: Builder, penalty: Penalty, curve: str
) -> Iterator[tuple[str, _Entry, list[int]]]:
    scope, model = builder.scope, builder.model
    rows = scope.rows(penalty.years or model.curves[curve].years)
    if not rows.size:
        return
    year, number = int(scope.years[rows[0]]), int(builder.curves.by_year(curve)[rows[0]])
    kept_from = ALWAYS if scope.keeps_peeled else min(year, model.last_year)
    plain = penalty.but(differences=0)
    for size_bin in model.bins_in(penalty.bins or "all")[penalty.differences :]:
        point = _Point(scope.tape.term(0.0), year, size_bin, kept_from)
        for distribution, entry, arguments in _density(builder, penalty.name, plain, [point]):
            place = {"curve": number, "size_bin": size_bin, "differences": penalty.differences}
            yield distribution, entry._replace(**place, log=int(penalty.log)), arguments
