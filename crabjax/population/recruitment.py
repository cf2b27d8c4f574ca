"""Recruits by year, sex and size."""

from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.population import gamma
from crabjax.population.scope import Scope, squeezed
from crabjax.population.tape import ONE, ZERO, Nodes, Values, gather

_POINTS = 40


def by_sex(
    total: Float[Array, "..."], male_share: Float[Array, "..."], n_sexes: int
) -> Float[Array, "... sex"]:
    if n_sexes == 1:
        return total[..., None]
    return jnp.stack([total * male_share, total * (1 - male_share)], -1)


class Recruitment:
    def __init__(self, scope: Scope) -> None:
        settings, n_bins = scope.model.recruitment, len(scope.sizes)
        self.edges = np.asarray(scope.model.size_edges)
        self.total = scope.by_year(settings.numbers, "first:last")
        self.male_share = scope.by_year(settings.male_share, "first:last")

        first_bin = ("by_size", n_bins, (ONE,) + (ZERO,) * (n_bins - 1))
        shapes = {first_bin: 0}
        chosen = np.zeros((len(scope.years), scope.classes[0], 1, 1), int)
        for rule in settings.sizes:
            if rule.shares is not None:
                nodes = scope.by_year_and_size(rule.shares, rule.years)
            else:
                pair = (rule.shape or 0.0, rule.scale or 0.0)
                nodes = np.stack([scope.by_year(value, rule.years) for value in pair], 1)
            keys = [
                (rule.form, min(rule.last_bin or n_bins, n_bins), tuple(n)) for n in nodes.tolist()
            ]
            scope.paint(chosen, rule, np.array([shapes.setdefault(k, len(shapes)) for k in keys]))
        chosen[-1] = chosen[-2]
        by_form = defaultdict(list)
        for key in (key for key, number in shapes.items() if number in chosen):
            by_form[key[0]].append(key)
        order = [shapes[key] for keys in by_form.values() for key in keys]
        self.which = squeezed(np.vectorize(order.index)(chosen[..., 0, 0]), [0])
        self.groups = [
            (form, np.array([key[1] for key in keys]), np.array([key[2] for key in keys]))
            for form, keys in by_form.items()
        ]

    def numbers(self, values: Values) -> Float[Array, "year sex"]:
        return by_sex(values(self.total), values(self.male_share), self.which.shape[1])

    def sizes(self, values: Values) -> Float[Array, "#year sex size"]:
        shares = [self._shares(values, *group) for group in self.groups]
        return gather(jnp.concatenate(shares), self.which)

    def _shares(self, values: Values, form: str, last_bin: np.ndarray, nodes: Nodes) -> Array:
        bins, last = np.arange(1, len(self.edges)), last_bin[:, None]
        if form == "by_size":
            shares = values(nodes) * (bins <= last)
            return shares / shares.sum(1, keepdims=True)
        shape, scale = values(nodes.T[..., None])
        if form == "gamma":
            n = last_bin.max()
            lower, upper = self.edges[:n], self.edges[1 : n + 1]
            bulk = jnp.clip(shape * scale, max(lower[0], upper[0] / 2), self.edges[last])
            level = gamma.log_kernel(shape, scale, bulk)
            shares = gamma.kernel_between(shape, scale, lower, upper, _POINTS, level)
            shares = jnp.where(bins[:n] <= last, shares, 0.0)
            shares /= shares.sum(1, keepdims=True)
            return jnp.pad(shares, ((0, 0), (0, len(bins) - n)))
        above_first_edge = (self.edges[:-1] + self.edges[1:]) / 2 - self.edges[0]
        shares = jax.nn.softmax((shape - 1) * np.log(above_first_edge) - above_first_edge / scale)
        tail = (shares * (bins >= last)).sum(1, keepdims=True)
        return shares * (bins < last) + tail * (bins == last)
