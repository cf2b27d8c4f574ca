"""What every part of the objective offers, and what a kind of data adds to that."""

import functools
import importlib
import pkgutil
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.random import Generator

from crabjax.inference.problem import Data
from crabjax.model.observations import KINDS
from crabjax.model.stock import Model
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.samples import Seen, Views

Prediction = dict[str, Array]


class Part:
    """Rows of the objective. The engine drops those that a peel loses, and sums the rest."""

    term: np.ndarray  # of the objective, for each row
    kept_from: np.ndarray  # the earliest last year that keeps each row

    def __call__(self, state: State, views: Seen, data: Data) -> Float[Array, " row"]:
        raise NotImplementedError


class Source(Part):
    """A kind of data. Any subclass in this folder is found, and serves the tables in `kinds`.

    It holds structure alone, so that other values share its compiled gradient. Those come as
    `rows` on the host, and as `data` in compiled code, where `data["kept"]` marks a peel's rows
    and `data["stock"]` is the stock as users' functions see it.
    """

    kinds: ClassVar[tuple[str, ...]]
    numbers: ClassVar[tuple[str, ...]]  # the columns that `data` holds, besides the weights

    @classmethod
    def rows_of(cls, builder: Builder, every_series: bool) -> dict[str, Any]:
        """By name in the data: the rows within the model's years, with their series' `settings`."""
        model, kind = builder.model, cls.kinds[0]
        table = model.tables[kind]
        settings = {s.name: s for s in getattr(model, kind) if s.weight or every_series}
        inside = table["year"].between(model.first_year, model.last_year + 1)
        rows = table[table["series"].isin(list(settings)) & inside]
        return {kind: rows.assign(settings=[settings[name] for name in rows["series"]])}

    @staticmethod
    def padded(rows: Any, spare: int) -> Any:
        """With more rows, which only fill the room. The engine never keeps them."""
        return pd.concat([rows, *[rows.tail(1).assign(counted=False)] * spare], ignore_index=True)

    def __init__(self, builder: Builder, views: Views, rows: Any) -> None:
        self.term = np.array([builder.term(series.term) for series in rows["settings"]])
        self.kept_from = np.minimum(rows["year"].to_numpy(), builder.model.last_year)

    def data(self, rows: Any) -> Data:
        columns = {name: rows[name].fillna(1.0).to_numpy(float) for name in self.numbers}
        return {"weight": np.array([series.weight for series in rows["settings"]]), **columns}

    def predict(self, state: State, views: Seen, data: Data) -> Prediction:
        raise NotImplementedError

    def nll(self, found: Prediction, data: Data) -> Float[Array, " row"]:
        raise NotImplementedError

    def __call__(self, state: State, views: Seen, data: Data) -> Float[Array, " row"]:
        return self.nll(self.predict(state, views, data), data)

    def draw(self, model: Model, rows: Any, found: Any, rng: Generator, tables: dict) -> None:
        """Put new values, with this likelihood's own error, in the model's `tables`."""
        raise NotImplementedError

    def observe(self, rows: Any, data: Data, observer: Any) -> None:
        """In a closed loop, put what is seen of the year in `data`. Most data are not renewed."""

    def listed(self, rows: Any) -> pd.DataFrame:
        """The `settings` and `year` of each row of the data."""
        return rows[["settings", "year"]]

    def fitted(self, rows: Any, found: Any, data: Data) -> dict[str, pd.DataFrame]:
        """Tables by name, of observed beside predicted values."""
        return {}


@functools.cache
def sources() -> list[type[Source]]:
    """In the order in which the model declares its kinds of data."""
    folder = importlib.import_module(__package__)
    for module in pkgutil.walk_packages(folder.__path__, f"{__package__}."):
        importlib.import_module(module.name)
    return sorted(Source.__subclasses__(), key=lambda source: list(KINDS).index(source.kinds[0]))
