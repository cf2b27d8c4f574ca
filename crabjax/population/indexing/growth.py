"""Which growth rule applies in each year, and the distinct matrices that the rules make."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.model.biology import Growth
from crabjax.model.settings import Value
from crabjax.population.dynamics import gamma
from crabjax.population.dynamics.growth import (
    cut,
    fold,
    individual_steps_up,
    post_molt_size,
    steps_up,
    unband,
)
from crabjax.population.indexing.formulas import ZERO, Term, Values, gather
from crabjax.population.indexing.rules import Scope


def mean_and_scale(scope: Scope, rule: Growth, year: int) -> tuple[int, ...]:
    """The nodes (a, b, reference, exponent, scale) of `post_molt_size` under a rule."""
    tape = scope.tape

    def term(value: Value | None, default: float = 0.0) -> Term:
        return scope.term(default if value is None else value, year)

    a, b = term(rule.intercept), term(rule.coefficient, 1.0) + term(rule.slope)
    reference, exponent = term(rule.reference_size, 1.0), term(rule.exponent, 1.0)
    if rule.by_individual:  # it has no mean, and the nodes are those of `individual_steps_up`
        given = (rule.asymptote, rule.k, rule.asymptote_sd, rule.k_sd, None)
        return tuple(term(value, 1.0).node for value in given)
    if rule.asymptote is not None:
        b = tape.apply("exp", term(rule.k) * -1.0)
        a = term(rule.asymptote) * (tape.term(1.0) - b)
    if rule.pre_molt and rule.post_molt:
        (reference, large), (b, grown) = map(term, rule.pre_molt), map(term, rule.post_molt)
        rise = tape.apply("log", grown) - tape.apply("log", b)
        exponent = rise / (tape.apply("log", large) - tape.apply("log", reference))
    return tuple(t.node for t in (a, b, reference, exponent, term(rule.scale, 1.0)))


def growth_rule(scope: Scope, sex: str, year: int) -> tuple[Growth, int]:
    """The rule in force. The year after the last falls back on the last year's."""
    model = scope.model
    for rule in reversed(model.growth):
        if rule.sex in (None, sex) and year in model.years_in(rule.years):
            return rule, year
    return growth_rule(scope, sex, min(max(year, model.first_year), model.last_year))


class _Kind(NamedTuple):
    distribution: str
    reach: int
    cut: tuple[int, str] | None  # a reach that applies last, and what becomes of the rest


class _Matrix(NamedTuple):
    kind: _Kind
    last_bin: int
    nodes: tuple[int, ...]  # those of `mean_and_scale`, then an added increment for each bin
    given: tuple[tuple[float, ...], ...] | None


class GrowthMatrices:
    """A period is a set of years in which every sex grows alike."""

    def __init__(self, scope: Scope, points: Sequence[int] = ()) -> None:
        """`points` are each group's for quadrature. By default they suit the start values."""
        model, n_bins = scope.model, len(scope.sizes)
        self.edges = np.asarray(model.size_edges)
        years = np.minimum(scope.years, model.last_year).tolist()
        by_year = [tuple(_matrix(scope, x, y) for x in range(len(model.sexes))) for y in years]
        periods = list(dict.fromkeys(by_year))
        self.period = np.array([periods.index(matrices) for matrices in by_year])

        by_kind: dict[_Kind, list[_Matrix]] = defaultdict(list)
        for matrix in dict.fromkeys(matrix for period in periods for matrix in period):
            by_kind[matrix.kind].append(matrix)
        order = [matrix for matrices in by_kind.values() for matrix in matrices]
        self.which = np.array([[order.index(matrix) for matrix in period] for period in periods])
        self.groups = []
        for number, (kind, matrices) in enumerate(by_kind.items()):
            nodes = np.array([matrix.nodes for matrix in matrices])
            given = np.zeros((len(matrices), n_bins, n_bins))
            for target, matrix in zip(given, matrices, strict=True):
                if matrix.given is not None:
                    target[: len(matrix.given), : len(matrix.given)] = matrix.given
            last_bin = np.array([matrix.last_bin for matrix in matrices])
            own = points[number] if points else self._points(scope, kind, nodes)
            self.groups.append((kind, nodes, last_bin, given, own))

    @property
    def points(self) -> tuple[int, ...]:
        return tuple(group[-1] for group in self.groups)

    def __call__(self, values: Values) -> Float[Array, "period sex size new_size"]:
        sizes = (self.edges[:-1] + self.edges[1:]) / 2
        matrices = []
        for kind, nodes, last_bin, given, points in self.groups:
            if kind.distribution == "given":
                matrices.append(jnp.asarray(given))
                continue
            first = values(nodes[:, :5].T[..., None])
            if kind.distribution.startswith("varying"):
                band = individual_steps_up(kind.distribution, self.edges, kind.reach, first[:4])
            else:
                mean = post_molt_size(sizes, *first[:4]) - sizes + values(nodes[:, 5:])
                spread = (mean, first[4], last_bin, points)
                band = steps_up(kind.distribution, self.edges, kind.reach, *spread)
            whole = fold(unband(band), last_bin)
            matrices.append(whole if kind.cut is None else cut(whole, *kind.cut))
        return gather(jnp.concatenate(matrices), self.which)

    def _points(self, scope: Scope, kind: _Kind, nodes: np.ndarray) -> int:
        if kind.distribution.startswith("varying"):
            return 0
        starts = np.asarray(scope.tape.starts)[nodes]
        a, b, reference, exponent, scale = starts[:, :5].T[..., None]
        with np.errstate(all="ignore"):
            mean = a + b * (scope.sizes / reference) ** exponent + starts[:, 5:]
            mean = mean if kind.distribution == "gamma_size" else mean - scope.sizes
            width = np.diff(self.edges).max()
            return gamma.quadrature_points(width, np.sqrt(np.maximum(mean, width) * scale).min())


def quadrature_error(scope: Scope, points: Sequence[int]) -> float:
    """The largest error in a growth probability at the scope's start values, with these points."""
    needed = GrowthMatrices(scope).points
    if all(used >= need < gamma.MOST_POINTS for need, used in zip(needed, points, strict=True)):
        return 0.0
    starts = np.asarray(scope.tape.starts)
    coarse, fine = (
        GrowthMatrices(scope, n) for n in (points, [4 * gamma.MOST_POINTS] * len(points))
    )

    def error(known: Array) -> Array:
        values: Any = known.__getitem__
        return jnp.abs(coarse(values) - fine(values)).max()

    return float(jax.jit(error)(starts))


def _matrix(scope: Scope, sex: int, year: int) -> _Matrix:
    rule, year = growth_rule(scope, scope.model.sexes[sex], year)
    n_bins = len(scope.sizes)
    added = [ZERO] * n_bins
    if rule.increment is not None:
        added = [scope.term(rule.increment, year, j + 1).node for j in range(n_bins)]
    distribution: str = "given" if rule.matrix else rule.distribution
    if (
        distribution == "normal_increment"
        and "approximate_normal_growth" in scope.model.conventions
    ):
        distribution = "polynomial_normal"
    if rule.by_individual:
        varying = [name for name in ("asymptote", "k") if getattr(rule, f"{name}_sd") is not None]
        distribution = f"varying_{'_and_'.join(varying)}"
    reach = min(rule.reach or n_bins, n_bins)
    kind = _Kind(distribution, reach, None)
    if rule.beyond_reach:
        kind = _Kind(distribution, n_bins, (reach, rule.beyond_reach))
    nodes = (*mean_and_scale(scope, rule, year), *added)
    return _Matrix(kind, scope.last_bin[sex], nodes, rule.matrix)
