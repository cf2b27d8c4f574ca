"""The recruits of each year, and the distinct shapes of their sizes."""

from collections import defaultdict

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.population.dynamics.recruitment import by_sex, size_shares
from crabjax.population.indexing.formulas import ONE, ZERO, Values, gather
from crabjax.population.indexing.rules import Scope, squeezed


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
        chosen[scope.end :] = chosen[scope.end - 1]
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
        shares = [
            size_shares(form, self.edges, last, values(n if form == "by_size" else n.T[..., None]))
            for form, last, n in self.groups
        ]
        return gather(jnp.concatenate(shares), self.which)
