"""The likelihood of covariates, each of which observes a random process."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.random import Generator

from crabjax.inference.problem import Data
from crabjax.model.editing.random import parameter_name
from crabjax.model.stock import Model
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.densities import HALF_LOG_TWO_PI, normal_kernel
from crabjax.population.likelihoods.samples import Seen, Views
from crabjax.population.likelihoods.source import Prediction, Source


class Covariates(Source):
    kinds, numbers = ("covariates",), ("value", "sd")

    @classmethod
    def rows_of(cls, builder: Builder, every_series: bool) -> dict[str, Any]:
        """Years before the model's first count too, since a lagged effect may need them."""
        model, table = builder.model, builder.model.tables["covariates"]
        settings: dict[str, Any] = {series.name: series for series in model.covariates}
        rows = table[(table["year"] <= model.last_year) & table["value"].notna()]
        return {"covariates": rows.assign(settings=[settings[name] for name in rows["series"]])}

    def __init__(self, builder: Builder, views: Views, rows: pd.DataFrame) -> None:
        super().__init__(builder, views, rows)

        def truth(name: str, year: int) -> int:
            mean = builder.scope.element(parameter_name(name, "process_mean"))
            return (mean + builder.scope.element(parameter_name(name, "anomaly"), year)).node

        self.nodes = np.array(list(map(truth, rows["series"], rows["year"])))

    def predict(self, state: State, views: Seen, data: Data) -> Prediction:
        return {"mean": state.values(self.nodes)}

    def nll(self, found: Prediction, data: Data) -> Float[Array, " row"]:
        terms = normal_kernel(data["value"], found["mean"], data["sd"]) + HALF_LOG_TWO_PI
        return data["weight"] * terms

    def draw(self, model: Model, rows: Any, found: Any, rng: Generator, tables: dict) -> None:
        tables["covariates"].loc[rows.index, "value"] = rng.normal(found["mean"], rows["sd"])
