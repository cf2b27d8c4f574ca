"""The likelihood of molt increments, and the penalty on small mean increments."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.random import Generator

from crabjax.inference.problem import Data
from crabjax.model.stock import Model
from crabjax.population.dynamics.gamma import log_gamma
from crabjax.population.dynamics.growth import post_molt_size
from crabjax.population.indexing.growth import growth_rule, mean_and_scale
from crabjax.population.indexing.lifetimes import ALWAYS
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.samples import Seen, Views
from crabjax.population.likelihoods.source import Part, Prediction, Source

_SMALLEST_SHAPE = 1e-4
_PENALTY_SCALE = 0.01


class Increments(Source):
    kinds, numbers = ("increments",), ("size", "increment", "cv")

    def __init__(self, builder: Builder, views: Views, rows: pd.DataFrame) -> None:
        super().__init__(builder, views, rows)
        scope, series = builder.scope, rows["settings"]
        keys = [(s.sex, int(year)) for s, year in zip(series, rows["year"], strict=True)]
        growth = {
            key: mean_and_scale(scope, *growth_rule(scope, *key)) for key in dict.fromkeys(keys)
        }
        self.nodes = np.array([growth[key] for key in keys]).T
        self.likelihood = np.array([s.likelihood for s in series])
        self.offset = np.array([s.offset for s in series])
        self.kept_from = np.minimum(
            rows["year"].to_numpy() - builder.survey_lead, scope.model.last_year
        )

    def predict(self, state: State, views: Seen, data: Data) -> Prediction:
        a, b, reference, exponent, scale = state.values(self.nodes)
        grown = post_molt_size(data["size"], a, b, reference, exponent)
        return {"mean": grown - data["size"], "scale": scale}

    def nll(self, found: Prediction, data: Data) -> Float[Array, " row"]:
        mean, scale = found["mean"], found["scale"]
        observed, lognormal = data["increment"] + self.offset, self.likelihood == "lognormal"
        terms = jnp.zeros(len(self.term))
        if lognormal.any():
            residual = jnp.log(observed / jnp.where(lognormal, mean, 1.0)) / data["cv"]
            terms += lognormal * (
                0.5 * math.log(2 * math.pi) + jnp.log(data["cv"]) + 0.5 * residual**2
            )
        if not lognormal.all():
            shape, shortfall = _kept_positive(mean / scale)
            terms += ~lognormal * (_gamma(observed, shape, scale) + _PENALTY_SCALE * shortfall**2)
        if (relative := self.likelihood == "gamma_relative").any():
            terms -= relative * _gamma(observed, data["increment"] / scale + 1, scale)
        return data["weight"] * terms

    def draw(self, model: Model, rows: Any, found: Any, rng: Generator, tables: dict) -> None:
        mean, scale, cv = np.maximum(found["mean"], 1e-8), found["scale"], self.data(rows)["cv"]
        spread = mean * np.exp(cv * rng.standard_normal(len(mean)))
        drawn = np.where(self.likelihood == "lognormal", spread, rng.gamma(mean / scale, scale))
        tables["increments"].loc[rows.index, "increment"] = np.maximum(drawn, 1e-8)

    def fitted(self, rows: Any, found: Any, data: Data) -> dict[str, pd.DataFrame]:
        table = rows[["series", "year", "size"]]
        return {"increments": table.assign(observed=rows["increment"], predicted=found["mean"])}


class SmallIncrements(Part):
    def __init__(self, builder: Builder) -> None:
        scope, rows = builder.scope, []
        for rule in builder.model.growth:
            penalty, years = rule.small_increment_penalty, scope.years[scope.rows(rule.years)]
            if penalty is not None and penalty.weight and years.size:
                for nodes in dict.fromkeys(mean_and_scale(scope, rule, int(y)) for y in years):
                    facts = (builder.term(penalty.name), penalty.weight, penalty.threshold)
                    rows += [(*facts, size, *nodes[:4]) for size in (*scope.sizes, *penalty.sizes)]
        table = np.array(rows).reshape(-1, 8).T
        self.term, self.nodes = table[0].astype(int), table[4:].astype(int)
        self.weight, self.threshold, self.size = table[1:4]
        self.kept_from = np.full(len(rows), ALWAYS)

    def __call__(self, state: State, views: Seen, data: Data) -> Float[Array, " row"]:
        increment = post_molt_size(self.size, *state.values(self.nodes)) - self.size
        return self.weight * _PENALTY_SCALE * jnp.minimum(increment - self.threshold, 0.0) ** 2


def _gamma(x: Array, shape: Array, scale: Array) -> Array:
    return shape * jnp.log(scale) + log_gamma(shape) - (shape - 1) * jnp.log(x) + x / scale


def _kept_positive(shape: Array) -> tuple[Array, Array]:
    shortfall = jnp.maximum(_SMALLEST_SHAPE - shape, 0.0)
    return jnp.where(
        shortfall > 0, _SMALLEST_SHAPE**2 / (_SMALLEST_SHAPE + shortfall), shape
    ), shortfall
