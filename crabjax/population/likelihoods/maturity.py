"""The likelihood of the mature share of new-shell crab in a survey."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from crabjax.inference.problem import Data
from crabjax.model.observations import observed_from
from crabjax.model.stock import Model
from crabjax.population.indexing.formulas import gather
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.samples import Request, Samples, Views


def overlaps(model: Model, edges: np.ndarray) -> np.ndarray:
    """[data bin, model bin]: the share of each model bin's width that lies in each data bin."""
    own = np.asarray(model.size_edges)
    start, end = np.maximum(edges[:-1, None], own[:-1]), np.minimum(edges[1:, None], own[1:])
    if "uncut_ogive_bins" in model.conventions:
        end = np.where((edges[:-1, None] >= own[:-1]) & (end > start), own[1:], end)
    return np.maximum(end - start, 0.0) / np.diff(own)


class Maturity:
    def __init__(self, builder: Builder, views: Views, rows: pd.DataFrame) -> None:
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
        self.samples = Samples(builder, views, requests)
        self.picks, self.shares, self.kept_from = (
            np.array(picks).T,
            np.array(shares),
            np.array(kept_from),
        )
        self.term = np.array([builder.term(s.term) for s in rows["settings"]])
        self.offset = np.array([s.offset for s in rows["settings"]])
        pairs = zip(rows["settings"], rows["year"], strict=True)
        self.catchability = np.array([builder.scope.term(s.catchability, y).node for s, y in pairs])

    @staticmethod
    def data(rows: pd.DataFrame) -> Data:
        weight = np.array([s.weight for s in rows["settings"]])
        return {
            "weight": weight,
            **{c: rows[c].to_numpy() for c in ("sample_size", "mature_share")},
        }

    def predict(self, state: State, views: Array) -> Float[Array, " row"]:
        seen = self.samples.at_unit_rate(state, views) * self.samples.rates(state)[:, None]
        in_bin = (gather(seen, self.picks) * self.shares).sum(2)
        mature, immature = in_bin * state.values(self.catchability)
        total = mature + immature + self.offset
        return mature / jnp.where(total > 0, total, 1.0)

    def __call__(
        self, state: State, views: Array, data: Data, last_year: Array
    ) -> Float[Array, " row"]:
        """Binomial, relative to a perfect fit. A share predicted as exactly 0 or 1 is skipped."""
        predicted, observed = self.predict(state, views), data["mature_share"]
        counts = (predicted > 0) & (predicted < 1) & (self.kept_from <= last_year)
        predicted = jnp.where(counts, predicted, 0.5)
        fit = observed * jnp.log(predicted) + (1 - observed) * jnp.log(1 - predicted)
        best = xlogy(observed, observed) + xlogy(1 - observed, 1 - observed)
        return counts * data["weight"] * data["sample_size"] * (best - fit)
