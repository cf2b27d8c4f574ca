"""Growth matrices: the chance that a molting crab of one size bin ends in another."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from crabjax.model.biology import Growth
from crabjax.model.settings import Value
from crabjax.population import gamma
from crabjax.population.scope import Scope
from crabjax.population.tape import ZERO, Term, Values, gather

# Keeps a gamma's shape positive where the optimiser tries a mean that shrinks crab.
_SMALLEST_INCREMENT = 1e-8
# Less than this is the quadrature's error, which would send a few of the smallest crab to the
# top bin, where a fleet that catches only large ones would notice them.
_ROUNDING = 1e-12

Band = Float[Array, "matrix size step"]


def mean_and_scale(scope: Scope, rule: Growth, year: int) -> tuple[int, ...]:
    """The nodes (a, b, reference, exponent, scale) of `post_molt_size` under a rule."""
    tape = scope.tape

    def term(value: Value | None, default: float = 0.0) -> Term:
        return scope.term(default if value is None else value, year)

    a, b = term(rule.intercept), term(rule.coefficient, 1.0) + term(rule.slope)
    reference, exponent = term(rule.reference_size, 1.0), term(rule.exponent, 1.0)
    if rule.pre_molt and rule.post_molt:
        (reference, large), (b, grown) = map(term, rule.pre_molt), map(term, rule.post_molt)
        rise = tape.apply("log", grown) - tape.apply("log", b)
        exponent = rise / (tape.apply("log", large) - tape.apply("log", reference))
    return tuple(t.node for t in (a, b, reference, exponent, term(rule.scale, 1.0)))


def post_molt_size(
    size: Array | np.ndarray, a: Array, b: Array, reference: Array, exponent: Array
) -> Array:
    return a + b * jnp.exp(exponent * (jnp.log(size) - jnp.log(reference)))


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
        self.polynomial_normal = "approximate_normal_growth" in model.conventions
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
            a, b, reference, exponent, scale = values(nodes[:, :5].T[..., None])
            increment = post_molt_size(sizes, a, b, reference, exponent) - sizes
            band = self._band(kind, increment + values(nodes[:, 5:]), scale, last_bin, points)
            whole = _fold(_unband(band), last_bin)
            matrices.append(whole if kind.cut is None else _cut(whole, *kind.cut))
        return gather(jnp.concatenate(matrices), self.which)

    def _band(
        self, kind: _Kind, increment: Array, scale: Array, last_bin: np.ndarray, points: int
    ) -> Band:
        """The chance of each step up from each bin: 0 bins, 1 bin, and so on to the reach."""
        n_bins = len(self.edges) - 1
        sizes = ((self.edges[:-1] + self.edges[1:]) / 2)[:, None]
        target = np.arange(n_bins)[:, None] + np.arange(kind.reach)
        landing = np.minimum(target, n_bins - 1)
        lower, upper = self.edges[landing], self.edges[landing + 1]
        if kind.distribution == "normal_increment":
            normal = polynomial_normal if self.polynomial_normal else ndtr
            below = normal((upper - sizes - increment[..., None]) / scale[..., None])
            return _with_plus_group(jnp.diff(below, prepend=0.0), target)
        increment, scale = increment[..., None], scale[..., None]
        if kind.distribution == "gamma_size":
            shape = (sizes + increment) / scale
            level = gamma.log_kernel(shape, scale, jnp.clip(sizes + increment, sizes, upper.max()))
            kernel = gamma.kernel_between(shape, scale, lower, upper, points, level)
            allowed = (target < last_bin[:, None, None]) | (np.arange(kind.reach) == 0)
            return kernel * allowed / (kernel * allowed).sum(-1, keepdims=True)
        increment = jnp.maximum(increment, _SMALLEST_INCREMENT)
        if kind.distribution == "gamma_density":
            half_bin = sizes - lower[:, :1]
            rise = (lower + upper) / 2 - lower[:, :1]
            log_density = ((increment + half_bin) / scale - 1) * np.log(rise) - rise / scale
            return jax.nn.softmax(log_density, where=target < n_bins)
        shape = increment / scale
        stay = gamma.probability_below(shape, (upper[:, :1] - sizes) / scale, 4 * points)
        # Only moves that end below the top bin are integrated, which halves a wide band.
        moves = (target < n_bins - 1) & (np.arange(kind.reach) > 0)
        if not moves.any():
            return _with_plus_group(stay * np.ones(kind.reach), target)
        origin, low, high = np.nonzero(moves)[0], (lower - sizes)[moves], (upper - sizes)[moves]
        move = gamma.probability_between(shape[..., 0], scale[..., 0], origin, low, high, points)
        place = np.cumsum(moves).reshape(moves.shape) - 1
        return _with_plus_group(jnp.where(moves, move[:, place], stay), target)

    def _points(self, scope: Scope, kind: _Kind, nodes: np.ndarray) -> int:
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


def polynomial_normal(x: Array) -> Array:
    """The normal distribution function by formula 26.2.17 of Abramowitz and Stegun (1964)."""
    t = 1 / (1 + 0.2316419 * jnp.abs(x))
    powers = np.array([1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530, 0.0])
    tail = 0.3989422804 * jnp.exp(-0.5 * x**2) * jnp.polyval(powers, t, unroll=6)
    return jnp.where(x >= 0, 1 - tail, tail)


def _matrix(scope: Scope, sex: int, year: int) -> _Matrix:
    rule, year = growth_rule(scope, scope.model.sexes[sex], year)
    n_bins = len(scope.sizes)
    added = [ZERO] * n_bins
    if rule.increment is not None:
        added = [scope.term(rule.increment, year, j + 1).node for j in range(n_bins)]
    distribution = "given" if rule.matrix else rule.distribution
    reach = min(rule.reach or n_bins, n_bins)
    kind = _Kind(distribution, reach, None)
    if rule.beyond_reach:
        kind = _Kind(distribution, n_bins, (reach, rule.beyond_reach))
    nodes = (*mean_and_scale(scope, rule, year), *added)
    return _Matrix(kind, scope.last_bin[sex], nodes, rule.matrix)


def _with_plus_group(band: Band, target: np.ndarray) -> Band:
    """Give the top bin what remains, if it is within reach, and rescale to sum to 1."""
    top = len(target) - 1
    band = band * (target < top)
    remainder = 1 - band.sum(-1, keepdims=True)
    remainder = jnp.where(remainder > _ROUNDING, remainder, 0.0)
    band = band + remainder * (target == top)
    return band / band.sum(-1, keepdims=True)


def _unband(band: Band) -> Float[Array, "matrix size new_size"]:
    """Shift row j right by j places, by reading padded rows back at a shorter length."""
    count, n_bins, reach = band.shape
    padded = jnp.pad(band, ((0, 0), (0, 0), (0, n_bins + 1))).reshape(count, -1)
    return padded[:, : n_bins * (n_bins + reach)].reshape(count, n_bins, -1)[..., :n_bins]


def _fold(matrices: Array, last_bin: np.ndarray) -> Array:
    """Growth beyond a sex's last bin ends in that bin."""
    bins, last = np.arange(1, matrices.shape[-1] + 1), last_bin[:, None, None]
    if (last_bin == len(bins)).all():
        return matrices
    beyond = (matrices * (bins >= last)).sum(-1, keepdims=True)
    return (matrices * (bins < last) + beyond * (bins == last)) * (bins[:, None] <= last)


def _cut(matrices: Array, reach: int, beyond: str) -> Array:
    """Keep each molt within `reach` bins, its own included. Empty rows stay empty."""
    bins = np.arange(matrices.shape[-1])
    steps = bins - bins[:, None]
    kept = matrices * (steps < reach)
    if beyond == "gathered":
        return kept + (matrices - kept).sum(-1, keepdims=True) * (steps == reach - 1)
    total = kept.sum(-1, keepdims=True)
    return kept / jnp.where(total > 0, total, 1.0)
