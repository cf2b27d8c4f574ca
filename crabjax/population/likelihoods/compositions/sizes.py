"""Predicted size compositions, and their terms of the objective."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Array, Float

from crabjax.inference.problem import Data
from crabjax.population.dynamics.gamma import log_gamma
from crabjax.population.indexing.formulas import add_by, gather
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.compositions.forms import LIKELIHOODS, Layout, Proportions
from crabjax.population.likelihoods.compositions.rows import Composition, bin_map
from crabjax.population.likelihoods.samples import Samples, Views


class Compositions:
    """All the compositions that share one likelihood."""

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
        known = builder.tape.is_constant(self.scale)
        self.known_scale = np.asarray(builder.tape.starts)[self.scale] if known else None
        self.compressed = any(row.series.tails for row in rows)
        self.counts_merged_tails_twice = "merged_tails_miscounted" in model.conventions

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
        maps = {row.series.name: bin_map(model, row.series) for row in rows}
        padded = {k: np.pad(m, ((0, 0), (0, widths.max() - m.shape[1]))) for k, m in maps.items()}
        runs = groupby((padded[row.series.name] for row in rows), key=lambda m: m.tobytes())
        self.bin_maps = [(run[0], len(run)) for run in (list(run) for _, run in runs)]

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

    def counts(self, state: State, views: Array) -> Proportions:
        """Predicted numbers in the data's bins, before compression."""
        pieces = self.samples.at_unit_rate(state, views) * self.samples.rates(state)[:, None]
        counts = add_by(pieces, self.samples.sample, len(self.term)) * state.values(
            self.catchability
        )
        parts, start = [], 0
        for to_data_bins, length in self.bin_maps:
            part, start = counts[start : start + length], start + length
            same = np.array_equal(to_data_bins, np.eye(len(to_data_bins)))
            parts.append(part if same else part @ to_data_bins)
        return jnp.concatenate(parts)

    def predict(self, state: State, views: Array, data: Data) -> tuple[Proportions, Array]:
        """Predicted proportions, and whether the model has any crab there at all."""
        counts = self.counts(state, views)
        if self.compressed:
            counts = self._compress(counts, data["tails"])
        total = _totals(counts, self.joined)
        if (samples := self.all_crab) is not None:
            pieces = samples.at_unit_rate(state, views).sum(1) * samples.rates(state)
            total = add_by(pieces, samples.sample, len(total))[:, None]
            total *= state.values(self.catchability)
        present = total > 0
        predicted = jnp.where(
            present, counts * (1 / jnp.where(present, total, 1.0)), 1.0 * self.layout.real
        )
        if LIKELIHOODS[self.likelihood].smoothed and self.layout.offset.any():
            predicted += self.layout.offset * self.layout.real
            predicted *= 1 / _totals(predicted, self.scored)
        return predicted, present[:, 0]

    def __call__(
        self, state: State, views: Array, data: Data, last_year: Array
    ) -> Float[Array, " row"]:
        likelihood, observed = LIKELIHOODS[self.likelihood], data["observed"]
        predicted, present = self.predict(state, views, data)
        n = data["sample_size"] * state.values(self.scale)
        terms = likelihood.of_fit(
            self.layout, observed, predicted, n, state.values(self.dispersion)
        )
        if self.known_scale is None:
            terms += likelihood.of_data(self.layout, observed, n, jnp, log_gamma)
        else:
            terms += data["of_data"]
        return jnp.where(present & (self.kept_from <= last_year), data["weight"] * terms, 0.0)

    def _compress(self, counts: Proportions, tails: Array) -> Proportions:
        bins, low, high = np.arange(counts.shape[1]), tails[:, :1], tails[:, 1:]
        in_upper = (bins >= high) & (self.counts_merged_tails_twice | (bins > low))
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
        totals = gather(add_by(totals, groups, groups.max() + 1), groups)
    return totals[:, None]


def _group_totals(column: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.bincount(groups, column[:, 0])[groups, None]
