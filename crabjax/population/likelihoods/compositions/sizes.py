"""Predicted size compositions, and their terms of the objective."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Array, Float
from numpy.random import Generator

from crabjax.inference.problem import Data
from crabjax.model.observations import CompositionSeries
from crabjax.model.stock import Model
from crabjax.population.dynamics.gamma import log_gamma
from crabjax.population.indexing.formulas import add_by, gather
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.compositions.forms import (
    LIKELIHOODS,
    Layout,
    Proportions,
    draw_sizes,
)
from crabjax.population.likelihoods.compositions.rows import Composition, bin_map, compositions
from crabjax.population.likelihoods.samples import Samples, Seen, Views
from crabjax.population.likelihoods.source import Prediction, Source

CELLS = "series fleet year sample group likelihood sex maturity shell size observed predicted"
CELLS += " sample_size dispersion fitted input_size"


class Compositions(Source):
    """All the compositions that share one likelihood."""

    kinds = ("size_compositions",)

    @classmethod
    def rows_of(cls, builder: Builder, every_series: bool) -> dict[str, Any]:
        rows: dict[str, list[Composition]] = {}
        for row in compositions(builder.model, every_series):
            rows.setdefault(f"compositions/{row.leader.likelihood}", []).append(row)
        return rows

    @staticmethod
    def padded(rows: Any, spare: int) -> Any:
        return rows + [replace(rows[-1], joined=("", n, 0), sample_size=0.0) for n in range(spare)]

    def __init__(self, builder: Builder, views: Views, rows: Sequence[Composition]) -> None:
        model, scope = builder.model, builder.scope

        def nodes(value_of: Any) -> np.ndarray:
            return np.array([[scope.term(value_of(row), row.request.year).node] for row in rows])

        self.likelihood = rows[0].leader.likelihood
        self.samples = Samples(builder, views, [row.request for row in rows])
        self.term = np.array([builder.term(row.series.term) for row in rows])
        self.catchability = nodes(lambda row: row.series.catchability)
        self.scale = nodes(lambda row: row.leader.sample_size_scale)
        self.dispersion = nodes(lambda row: row.leader.dispersion or 1.0)
        known = builder.tape.is_known(self.scale)
        self.known_scale = np.asarray(builder.tape.starts)[self.scale] if known else None
        self.compressed = any(row.series.tails for row in rows)
        self.habits = tuple(name for name in model.conventions if "tails" in name)

        # Rows are rescaled together within `joined`, and scored together within `scored`.
        self.joined = pd.factorize(pd.Series([row.joined for row in rows]))[0]
        split = (
            self.likelihood == "dirichlet_multinomial"
            and "joined_dirichlet_split" in model.conventions
        )
        self.scored = np.arange(len(rows)) if split else self.joined
        kept_from = pd.Series([row.kept_from for row in rows])
        self.kept_from = kept_from.groupby(self.joined).transform("max").to_numpy()
        widths = np.array([[len(row.counts)] for row in rows])
        of_all = "sizes_as_share_of_all_crab" in model.conventions
        self.all_crab = _all_crab(builder, views, rows) if of_all else None
        self.layout = Layout(
            np.arange(widths.max()) < widths,
            ~pd.Series(self.scored).duplicated().to_numpy()[:, None],
            _group_totals(widths, self.scored),
            np.array([[row.leader.offset] for row in rows]),
        )
        self.maps = maps = {row.series.name: bin_map(model, row.series) for row in rows}
        padded = {k: np.pad(m, ((0, 0), (0, widths.max() - m.shape[1]))) for k, m in maps.items()}
        distinct = {m.tobytes(): m for m in padded.values()}
        own = np.array([[list(distinct).index(padded[row.series.name].tobytes())] for row in rows])
        self.bin_maps = [
            (to_data_bins, own == n) for n, to_data_bins in enumerate(distinct.values())
        ]

    def data(self, rows: Sequence[Composition]) -> Data:
        layout, likelihood = self.layout, LIKELIHOODS[self.likelihood]
        counts = np.zeros(layout.real.shape)
        for target, row in zip(counts, rows, strict=True):
            weight = 1.0 if row.leader.join_by == "counts" else row.sample_size
            weight /= (row.counts.sum() or 1.0) if row.leader.join_by == "shares" else 1.0
            target[: len(row.counts)] = row.counts * weight
        total = _group_totals(counts.sum(1, keepdims=True), self.joined)
        observed = counts / np.where(total > 0, total, 1.0)
        if likelihood.smoothed and layout.offset.any():
            observed = observed + layout.offset * layout.real
            total = _group_totals(observed.sum(1, keepdims=True), self.scored)
            observed /= np.where(total > 0, total, 1.0)
        n = _group_totals(np.array([[row.sample_size] for row in rows]), self.joined)
        data = {
            "observed": observed,
            "sample_size": np.where(n > 0, n, 1.0),
            "weight": np.array([row.series.weight for row in rows]) * (n[:, 0] > 0),
            "tails": np.array([row.tails for row in rows]),
        }
        if self.known_scale is not None:
            n = data["sample_size"] * self.known_scale
            data["of_data"] = likelihood.of_data(layout, observed, n, np, scipy.special.gammaln)
        return data

    def counts(self, state: State, views: Seen) -> Proportions:
        """Predicted numbers in the data's bins, before compression."""
        pieces = self.samples.at_unit_rate(views) * self.samples.rates(state)[:, None]
        counts = add_by(pieces, self.samples.sample, len(self.term)) * state.values(
            self.catchability
        )
        parts = [
            counts if np.array_equal(bins, np.eye(len(bins))) else counts @ bins
            for bins, _ in self.bin_maps
        ]
        return parts[0] if len(parts) == 1 else jnp.select([m for _, m in self.bin_maps], parts)

    def predict(self, state: State, views: Seen, data: Data) -> Prediction:
        """Predicted proportions, and whether the model has any crab there at all."""
        whole = self.counts(state, views)
        counts = self._compress(whole, data["tails"]) if self.compressed else whole
        total = _totals(counts, self.joined)
        if (samples := self.all_crab) is not None:
            pieces = samples.at_unit_rate(views).sum(1) * samples.rates(state)
            total = add_by(pieces, samples.sample, len(total))[:, None]
            total *= state.values(self.catchability)
        present = total > 0
        predicted = jnp.where(
            present, counts * (1 / jnp.where(present, total, 1.0)), 1.0 * self.layout.real
        )
        if LIKELIHOODS[self.likelihood].smoothed and self.layout.offset.any():
            predicted += self.layout.offset * self.layout.real
            predicted *= 1 / _totals(predicted, self.scored)
        spread = {"scale": state.values(self.scale), "dispersion": state.values(self.dispersion)}
        return {"counts": whole, "predicted": predicted, "present": present[:, 0], **spread}

    def nll(self, found: Prediction, data: Data) -> Float[Array, " row"]:
        likelihood, observed = LIKELIHOODS[self.likelihood], data["observed"]
        n = data["sample_size"] * found["scale"]
        terms = likelihood.of_fit(self.layout, observed, found["predicted"], n, found["dispersion"])
        if self.known_scale is None:
            terms += likelihood.of_data(self.layout, observed, n, jnp, log_gamma)
        else:
            terms += data["of_data"]
        return jnp.where(found["present"], data["weight"] * terms, 0.0)

    def draw(self, model: Model, rows: Any, found: Any, rng: Generator, tables: dict) -> None:
        drawn = np.zeros(self.layout.real.shape)
        for parts in self._samples(np.arange(len(rows))):
            expected, theta = found["counts"][parts], found["dispersion"][parts[0], 0]
            n = sum(rows[part].sample_size for part in parts) * found["scale"][parts[0], 0]
            if n > 0 and expected.sum() > 0:
                counts = draw_sizes(
                    rng, self.likelihood, (expected / expected.sum()).ravel(), n, theta
                )
                drawn[parts] = counts.reshape(len(parts), -1)
        cells = (c for row, own in zip(rows, drawn, strict=True) for c in row.cells(model, own))
        table, old = (
            pd.DataFrame(cells, columns=list(CompositionSeries.columns)),
            tables[self.kinds[0]],
        )
        # Rows that were read have a place; those that another likelihood has drawn have none.
        tables[self.kinds[0]] = table if "where" in old else pd.concat([old, table])

    def observe(self, rows: Any, data: Data, observer: Any) -> None:
        for members in self._samples(np.flatnonzero(self.kept_from == observer.year)):
            parts = [rows[member] for member in members]
            maps = [self.maps[part.series.name] for part in parts]
            for member, part in zip(members, observer.sizes(parts, maps, self.habits), strict=True):
                rows[member] = part
        data.update(self.data(rows))

    def listed(self, rows: Any) -> pd.DataFrame:
        facts = [(row.series, row.request.year, row.sample_size) for row in rows]
        return pd.DataFrame(facts, columns=["settings", "year", "sample_size"])

    def fitted(self, rows: Any, found: Any, data: Data) -> dict[str, pd.DataFrame]:
        """A row for each bin that is fitted, with the tails compressed.

        The proportions of one `sample` sum to 1, across all the series that are joined in it.
        `group` is the first of those series.
        """
        cells, sample_size = [], data["sample_size"] * found["scale"]
        for i, row in enumerate(rows):
            has_data = data["weight"][i] > 0 or (not row.series.weight and row.sample_size > 0)
            facts = (row.series.name, row.series.fleet, row.request.year, self.scored[i])
            group = (row.leader.name, self.likelihood, *row.classes)
            spread = (sample_size[i, 0], found["dispersion"][i, 0], row.series.weight > 0)
            given = (*spread, row.sample_size)
            bins = zip(row.midpoints, data["observed"][i], found["predicted"][i], strict=False)
            for cell in islice(bins, row.tails[0], row.tails[1] + 1):
                cells += [(*facts, *group, *cell, *given)] * bool(has_data and found["present"][i])
        table = pd.DataFrame(cells, columns=CELLS.split())
        totals = table.groupby("sample")[["observed", "predicted"]].transform("sum")
        table[["observed", "predicted"]] = table[["observed", "predicted"]] / totals
        return {"compositions": table[totals["observed"] > 0]}

    def _samples(self, rows: np.ndarray) -> list[np.ndarray]:
        """These rows, in the groups that are joined."""
        return [rows[self.joined[rows] == sample] for sample in np.unique(self.joined[rows])]

    def _compress(self, counts: Proportions, tails: Array) -> Proportions:
        bins, low, high = np.arange(counts.shape[1]), tails[:, :1], tails[:, 1:]
        in_upper = (bins >= high) & (("merged_tails_miscounted" in self.habits) | (bins > low))
        lower = (counts * (bins <= low)).sum(1, keepdims=True)
        upper = (counts * in_upper).sum(1, keepdims=True)
        return (
            counts * ((bins > low) & (bins < high)) + lower * (bins == low) + upper * (bins == high)
        )


def _all_crab(builder: Builder, views: Views, rows: Sequence[Composition]) -> Samples:
    """What each row's fleet sees of its classes, or of both sexes if the row is joined."""
    leaders = {series.joined_to for series in builder.model.size_compositions}
    whole = ((None, None, None),)
    requests = [
        r.request._replace(labels=whole) if r.leader.name in leaders else r.request for r in rows
    ]
    return Samples(builder, views, requests)


def _totals(values: Proportions, groups: np.ndarray) -> Float[Array, "row 1"]:
    totals = values.sum(1)
    if len(set(groups)) < len(groups):
        totals = gather(add_by(totals, groups, len(groups)), groups)
    return totals[:, None]


def _group_totals(column: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.bincount(groups, column[:, 0])[groups, None]
