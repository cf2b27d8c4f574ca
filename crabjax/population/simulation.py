"""New observations, drawn about a model's predictions with each likelihood's own error."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from crabjax.errors import InputError
from crabjax.inference.problem import Data, Problem
from crabjax.inference.solve import derive
from crabjax.model.stock import Model
from crabjax.population.likelihoods.compositions.rows import Composition
from crabjax.population.problem import Engine, build_engine, build_scope, fingerprint

_LABEL = " (simulated)"


class _Expectations:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def __call__(self, x: Array, data: Data) -> dict[str, Array]:
        state, last_year = self.engine.state(x, data), data["last_year"]
        views, found = self.engine.views(state, last_year), {}
        for name, part in self.engine.likelihoods.items():
            if name == "totals":
                found[name] = part.predict(state, views)[0]
                found["variance"] = part.residuals(state, views, data[name], last_year)[1]
                found["extra_cv"] = state.values(part.extra_cv)
            elif name.startswith("compositions/"):
                found[name] = part.counts(state, views)
                found[f"{name}/scale"] = state.values(part.scale)
                found[f"{name}/dispersion"] = state.values(part.dispersion)
            elif name == "increments":
                found[name], found["growth_scale"] = part.predict(state, data[name])
            elif name == "maturity":
                found[name] = part.predict(state, views)
            elif name in ("tags", "covariates"):
                found[name] = part.predict(state)
        return found


class Simulator:
    """Predicts once, and then draws any number of data sets with the same design."""

    def __init__(self, model: Model, stored: Mapping[str, float] | None = None) -> None:
        scope = build_scope(model, stored)
        self.model = model.resolved()  # or a catch drawn as zero would close a fishery
        self.engine, data, self.rows = build_engine(scope, every_series=True)
        key, names = f"expectations-{fingerprint(self.engine)}", self.engine.term_names
        expect = _Expectations(self.engine)
        problem = Problem(key, scope.parameters, data, names, self.engine.terms, expect)
        self.expected = derive(problem, scope.parameters.start)
        if not all(np.isfinite(values).all() for values in self.expected.values()):
            raise InputError(f"{model.name}: its predictions are not finite at these parameters.")

    def draw(self, seed: int) -> Model:
        rng = np.random.default_rng(seed)
        tables = {kind: table.assign(where="") for kind, table in self.model.tables.items()}
        if "totals" in self.rows:
            rows = self.rows["totals"].assign(value=self._totals(rng))
            for kind, own in rows[rows["counted"] & (rows["use"] > 0)].groupby("table"):
                tables[str(kind)].loc[own["row"], "value"] = own["value"].to_numpy()
        if parts := [name for name in self.rows if name.startswith("compositions/")]:
            tables["size_compositions"] = pd.concat([self._sizes(part, rng) for part in parts])
        if "increments" in self.rows:
            drawn = self._increments(rng)
            tables["increments"].loc[self.rows["increments"].index, "increment"] = drawn
        if "maturity" in self.rows:
            n = np.maximum(self.rows["maturity"]["sample_size"].round().astype(int), 1)
            drawn = rng.binomial(n, self.expected["maturity"]) / n
            tables["maturity"].loc[self.rows["maturity"].index, "mature_share"] = drawn
        if "tags" in self.rows:
            tables["tags"] = self._tags(rng)
        if "covariates" in self.rows:
            rows = self.rows["covariates"]
            drawn = rng.normal(self.expected["covariates"], rows["sd"])
            tables["covariates"].loc[rows.index, "value"] = drawn
        name = self.model.name.removesuffix(_LABEL) + _LABEL
        note = f"These data are simulated, with seed {seed}. They describe no real stock."
        return self.model.but(name=name, notes=(note,), source="", tables=tables, sources={})

    def _totals(self, rng: np.random.Generator) -> np.ndarray:
        part, rows = self.engine.likelihoods["totals"], self.rows["totals"]
        predicted, errors = self.expected["totals"], rng.standard_normal(len(rows))
        noise = np.exp(np.sqrt(self.expected["variance"]) * errors)
        lognormal = (predicted + part.offset) * noise - part.offset
        cv = np.sqrt(rows["cv"] ** 2 / part.precision + self.expected["extra_cv"] ** 2)
        # A sum of squares has no stated error, but its weight implies one.
        weight = np.array([series.weight or 1.0 for series in rows["series"]])
        sd = np.where(part.likelihood == "normal", cv * predicted, weight**-0.5)
        drawn = np.where(part.likelihood == "lognormal", lognormal, predicted + sd * errors)
        return np.maximum(drawn, 1e-6 * predicted)

    def _sizes(self, name: str, rng: np.random.Generator) -> pd.DataFrame:
        part, rows = self.engine.likelihoods[name], self.rows[name]
        sizes = np.array([row.sample_size for row in rows])
        drawn = np.zeros(part.layout.real.shape)
        for parts in pd.Series(part.joined).groupby(part.joined).indices.values():
            expected = self.expected[name][parts]
            n = sizes[parts].sum() * self.expected[f"{name}/scale"][parts[0], 0]
            if n > 0 and expected.sum() > 0:
                theta = self.expected[f"{name}/dispersion"][parts[0], 0]
                shares = (expected / expected.sum()).ravel()
                counts = draw_sizes(rng, part.likelihood, shares, n, theta)
                drawn[parts] = counts.reshape(len(parts), -1)
        cells = [
            cell
            for row, counts in zip(rows, drawn, strict=True)
            for cell in self._cells(row, counts)
        ]
        columns = "series year season sex maturity shell sample_size size value"
        return pd.DataFrame(cells, columns=columns.split())

    def _cells(self, row: Composition, counts: np.ndarray) -> list[tuple[Any, ...]]:
        """The first of the pooled classes holds the whole sample; the others are only named."""
        edges = np.asarray(row.series.edges or self.model.size_edges)
        sizes, request = (edges[:-1] + edges[1:]) / 2, row.request
        if row.leader.join_by == "sample_size" and row.sample_size > 0:
            counts = counts / row.sample_size
        usual = self.model.season_of(request.fleet, row.series.season, request.year)
        season = "" if request.season == usual else self.model.seasons[request.season].name
        first, *others = (
            (row.series.name, request.year, season, *(word or "" for word in label))
            for label in request.labels
        )
        cells = [(*first, row.sample_size, *cell) for cell in zip(sizes, counts, strict=False)]
        return cells + [(*other, 0.0, sizes[0], 0.0) for other in others]

    def _increments(self, rng: np.random.Generator) -> np.ndarray:
        mean, scale = np.maximum(self.expected["increments"], 1e-8), self.expected["growth_scale"]
        lognormal = self.engine.likelihoods["increments"].likelihood == "lognormal"
        cv = self.rows["increments"]["cv"].fillna(1.0).to_numpy()
        spread = mean * np.exp(cv * rng.standard_normal(len(mean)))
        return np.maximum(np.where(lognormal, spread, rng.gamma(mean / scale, scale)), 1e-8)

    def _tags(self, rng: np.random.Generator) -> pd.DataFrame:
        rows, n_bins = self.rows["tags"].drop(columns="settings"), self.model.n_bins
        chances = self.expected["tags"][self.engine.likelihoods["tags"].cell // n_bins]
        n = np.maximum(rows["count"].round().to_numpy(int), 1)
        counts = rng.multinomial(n, chances / chances.sum(1, keepdims=True))
        row, size_bin = np.nonzero(counts)
        count = counts[row, size_bin] * (rows["count"].to_numpy() / n)[row]
        sizes = self.model.midpoints[size_bin]
        return rows.iloc[row].assign(recapture_size=sizes, count=count, where="")


def draw_sizes(
    rng: np.random.Generator, likelihood: str, shares: np.ndarray, n: float, theta: float
) -> np.ndarray:
    """The robust normal approximates a multinomial, so that is what it gets."""
    if likelihood.startswith("dirichlet"):
        possible, concentration = shares > 0, n if likelihood == "dirichlet" else n * theta
        shares[possible] = rng.dirichlet(concentration * shares[possible])
    return n * shares if likelihood == "dirichlet" else rng.multinomial(max(round(n), 1), shares)
