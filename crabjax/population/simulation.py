"""New observations, drawn about a model's predictions with each likelihood's own error."""

from collections.abc import Mapping

import jax
import numpy as np

from crabjax.errors import InputError
from crabjax.inference.solve import derive
from crabjax.model.stock import Model
from crabjax.population.problem import predictions_of

_LABEL = " (simulated)"


class Simulator:
    """Predicts once, and then draws any number of data sets with the same design."""

    def __init__(self, model: Model, stored: Mapping[str, float] | None = None) -> None:
        self.model = model.resolved()  # or a catch drawn as zero would close a fishery
        self.seen = seen = predictions_of(model, stored)
        self.expected = derive(seen.problem, seen.problem.parameters.start)
        if not all(np.isfinite(values).all() for values in jax.tree.leaves(self.expected)):
            raise InputError(f"{model.name}: its predictions are not finite at these parameters.")

    def draw(self, seed: int) -> Model:
        rng = np.random.default_rng(seed)
        tables = {kind: table.assign(where="") for kind, table in self.model.tables.items()}
        for name, rows in self.seen.source_rows.items():
            self.seen.sources[name].draw(self.model, rows, self.expected[name], rng, tables)
        name = self.model.name.removesuffix(_LABEL) + _LABEL
        note = f"These data are simulated, with seed {seed}. They describe no real stock."
        return self.model.but(name=name, notes=(note,), source="", tables=tables, sources={})
