"""The likelihood of the mature share of new-shell crab in a survey."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import xlogy
from jaxtyping import Array, Float
from numpy.random import Generator

from crabjax.inference.problem import Data
from crabjax.model.observations import observed_from
from crabjax.model.stock import Model
from crabjax.population.indexing.formulas import gather
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.samples import Request, Samples, Seen, Views
from crabjax.population.likelihoods.source import Prediction, Source


def overlaps(model: Model, edges: np.ndarray) -> np.ndarray:
    """[data bin, model bin]: the share of each model bin's width that lies in each data bin."""
    own = np.asarray(model.size_edges)
    start, end = np.maximum(edges[:-1, None], own[:-1]), np.minimum(edges[1:, None], own[1:])
    if "uncut_ogive_bins" in model.conventions:
        end = np.where((edges[:-1, None] >= own[:-1]) & (end > start), own[1:], end)
    return np.maximum(end - start, 0.0) / np.diff(own)


class Maturity(Source):
    kinds, numbers = ("maturity",), ("sample_size", "mature_share")

    def __init__(self, builder: Builder, views: Views, rows: pd.DataFrame) -> None:
        super().__init__(builder, views, rows)
        model, requests = builder.model, dict[Request, int]()
        picks, shares, kept_from = [], [], []
        for series, year, size in zip(rows["settings"], rows["year"], rows["size"], strict=True):
            season = model.season_of(series.fleet, series.season, year)
            labels = [((series.sex, maturity, "new"),) for maturity in ("mature", "immature")]
            pair = [Request(series.fleet, year, season, label) for label in labels]
            picks.append([requests.setdefault(request, len(requests)) for request in pair])
            edges = np.asarray(series.edges or model.size_edges)
            inside = (edges[:-1] <= size) & (size < edges[1:])
            shares.append(inside @ overlaps(model, edges))
            kept_from.append(observed_from(year, season, "stock", builder.survey_lead))
        self.samples = Samples(builder, views, builder.scope.room.padded("ogives", list(requests)))
        self.picks, self.shares = np.array(picks).T, np.array(shares)
        self.kept_from = np.array(kept_from)
        self.offset = np.array([s.offset for s in rows["settings"]])
        pairs = zip(rows["settings"], rows["year"], strict=True)
        self.catchability = np.array([builder.scope.term(s.catchability, y).node for s, y in pairs])

    def predict(self, state: State, views: Seen, data: Data) -> Prediction:
        seen = self.samples.at_unit_rate(views) * self.samples.rates(state)[:, None]
        in_bin = (gather(seen, self.picks) * self.shares).sum(2)
        mature, immature = in_bin * state.values(self.catchability)
        total = mature + immature + self.offset
        return {"share": mature / jnp.where(total > 0, total, 1.0)}

    def nll(self, found: Prediction, data: Data) -> Float[Array, " row"]:
        """Binomial, relative to a perfect fit. A share predicted as exactly 0 or 1 is skipped."""
        predicted, observed = found["share"], data["mature_share"]
        counts = (predicted > 0) & (predicted < 1) & data["kept"]
        predicted = jnp.where(counts, predicted, 0.5)
        fit = observed * jnp.log(predicted) + (1 - observed) * jnp.log(1 - predicted)
        best = xlogy(observed, observed) + xlogy(1 - observed, 1 - observed)
        return counts * data["weight"] * data["sample_size"] * (best - fit)

    def draw(self, model: Model, rows: Any, found: Any, rng: Generator, tables: dict) -> None:
        n = np.maximum(rows["sample_size"].round().astype(int), 1)
        tables["maturity"].loc[rows.index, "mature_share"] = rng.binomial(n, found["share"]) / n

    def fitted(self, rows: Any, found: Any, data: Data) -> dict[str, pd.DataFrame]:
        table = rows[["series", "year", "size", "sample_size"]]
        return {"maturity": table.assign(observed=rows["mature_share"], predicted=found["share"])}
