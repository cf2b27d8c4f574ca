"""Terms of the objective that a user's own functions give, and what those may see."""

from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.random import Generator

from crabjax.errors import InputError, unknown
from crabjax.inference.problem import Data
from crabjax.model.stock import Model
from crabjax.population.indexing.lifetimes import ALWAYS
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.densities import HALF_LOG_TWO_PI, normal_kernel
from crabjax.population.likelihoods.samples import Seen, Views
from crabjax.population.likelihoods.source import Part, Prediction, Source
from crabjax.population.reference.points import ReferencePoints


class StockView:
    """The stock at one set of parameters. Reference points, such as `ofl`, are attributes too."""

    def __init__(self, points: ReferencePoints, state: State, data: Data) -> None:
        self._points, self._state, self._data = points, state, data
        self.years = np.arange(points.years[0], points.years[-1])
        edges = points.stock.recruitment.edges
        self.sizes = (edges[:-1] + edges[1:]) / 2

    @property
    def kept(self) -> Array:
        """Which years a peel keeps."""
        return self.years <= self._data["last_year"]

    @property
    def mmb(self) -> Float[Array, " year"]:
        return self._points.stock.at_mating(self._state)[1][: len(self.years)]

    @property
    def recruitment(self) -> Float[Array, " year"]:
        return self._state.recruits.sum(1)[: len(self.years)]

    @property
    def numbers(self) -> Array:
        """At the start of each year, and of the year after the last."""
        return self._by_class(self._state.numbers[0])

    @property
    def weight(self) -> Array:
        return self._by_class(self._state.weight)

    @property
    def natural_mortality(self) -> Array:
        return self._by_class(self._state.values(self._points.stock.mortality.natural))

    def _by_class(self, values: Array) -> Float[Array, "year sex maturity shell size"]:
        return jnp.broadcast_to(values, self._state.numbers[0].shape)[: len(self.years) + 1]

    @cached_property
    def _derived(self) -> dict[str, Array]:
        return self._points(self._state, self._data)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._derived:
            raise AttributeError(unknown("quantity", name, [*self._derived, *dir(self)]))
        value = self._derived[name]
        return value[: len(self.years)] if value.ndim else value


class PythonPenalties(Part):
    def __init__(self, builder: Builder) -> None:
        scope, model = builder.scope, builder.model
        self.functions, terms, kept_from = [], [], []
        for penalty in (one for one in model.penalties if one.function):
            years = model.years_in(penalty.years) if penalty.years else ()
            year, given = min(years, default=model.first_year), (penalty.weight, *penalty.arguments)
            nodes = np.array([scope.term(value, year).node for value in given])
            self.functions.append((penalty.function, nodes))
            terms.append(builder.term(penalty.name))
            kept_from.append(min(max(years, default=ALWAYS), model.last_year))
        self.term, self.kept_from = np.array(terms, int), np.array(kept_from, int)

    def __call__(self, state: State, views: Seen, data: Data) -> Float[Array, " row"]:
        terms = []
        for function, nodes in self.functions:
            assert function is not None
            weight, *arguments = state.values(nodes)
            terms.append(weight * function.giving(None, data["stock"], *arguments).sum())
        return jnp.stack(terms)


class Rows(NamedTuple):
    """A series' rows, as its function sees them."""

    year: np.ndarray
    position: np.ndarray  # of that year, in the stock's arrays
    x: Array


class Custom(Source):
    kinds, numbers = ("custom",), ("value", "sd", "x")

    def __init__(self, builder: Builder, views: Views, rows: pd.DataFrame) -> None:
        super().__init__(builder, views, rows)
        self.first_year, self.series = builder.model.first_year, []
        for places in rows.groupby("series", sort=False).indices.values():
            settings, years = rows["settings"].iloc[places[0]], rows["year"].to_numpy()[places]
            nodes = [builder.scope.by_year(v)[years - self.first_year] for v in settings.arguments]
            self.series.append((settings, places, years, nodes))
        self.order = np.argsort(np.concatenate([places for _, places, _, _ in self.series]))

    def predict(self, state: State, views: Seen, data: Data) -> Prediction:
        found = []
        for settings, places, years, nodes in self.series:
            rows = Rows(years, years - self.first_year, data["x"][places])
            given = (data["stock"], rows, *(state.values(own) for own in nodes))
            found.append(settings.function.giving(years.shape, *given))
        return {"mean": jnp.concatenate(found)[self.order]}

    def nll(self, found: Prediction, data: Data) -> Float[Array, " row"]:
        terms = []
        mean = jnp.where(data["kept"], found["mean"], data["value"])  # a peeled year's is no number
        for settings, places, _, _ in self.series:
            value, predicted, sd = data["value"][places], mean[places], data["sd"][places]
            if settings.nll is not None:
                terms.append(settings.nll.giving((len(places),), value, predicted, sd))
                continue
            if settings.likelihood == "lognormal":
                value, predicted = jnp.log(value), jnp.log(predicted)
            terms.append(normal_kernel(value, predicted, sd) + HALF_LOG_TWO_PI)
        return data["weight"] * jnp.concatenate(terms)[self.order]

    def draw(self, model: Model, rows: Any, found: Any, rng: Generator, tables: dict) -> None:
        forms = np.array([series.likelihood for series in rows["settings"]])
        if (forms == "python").any():
            raise InputError(f"{model.name}: data with their own likelihood cannot be simulated.")
        mean, error = found["mean"], rng.normal(0, rows["sd"])
        drawn = np.where(
            forms == "normal", mean + error, mean * np.exp(error * (forms != "normal"))
        )
        tables["custom"].loc[rows.index, "value"] = drawn

    def fitted(self, rows: Any, found: Any, data: Data) -> dict[str, pd.DataFrame]:
        table = rows[["series", "year", "x", "sd"]]
        return {"custom": table.assign(observed=rows["value"], predicted=found["mean"])}
