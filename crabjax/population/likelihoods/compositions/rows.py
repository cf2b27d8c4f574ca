"""Observed size compositions, pooled, folded and compressed as their series ask."""

import functools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from crabjax.model.observations import CompositionSeries, observed_from
from crabjax.model.stock import Model
from crabjax.population.likelihoods.samples import Request


@dataclass(frozen=True, eq=False)
class Composition:
    """One series in one year."""

    series: CompositionSeries
    leader: CompositionSeries  # the series whose likelihood applies
    joined: tuple[str, int, int]  # the same for all the parts of a joined composition
    request: Request
    kept_from: int
    edges: np.ndarray
    counts: np.ndarray  # after compression
    sample_size: float
    tails: tuple[int, int]  # the bins that hold the lower and the upper tail

    @property
    def midpoints(self) -> np.ndarray:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def classes(self) -> list[str]:
        """Sex, maturity and shell condition; each is empty if the composition pools over it."""
        axes = [set(axis) for axis in zip(*self.request.labels, strict=True)]
        return [(axis.pop() or "") if len(axis) == 1 else "" for axis in axes]

    def cells(self, model: Model, counts: np.ndarray) -> list[tuple[Any, ...]]:
        """As rows of the table. The first of the pooled classes holds the whole sample."""
        sizes, request = self.midpoints, self.request
        if self.leader.join_by == "sample_size" and self.sample_size > 0:
            counts = counts / self.sample_size
        usual = model.season_of(request.fleet, self.series.season, request.year)
        season = "" if request.season == usual else model.seasons[request.season].name
        first, *others = (
            (self.series.name, request.year, season, *(word or "" for word in label))
            for label in request.labels
        )
        cells = [(*first, self.sample_size, *cell) for cell in zip(sizes, counts, strict=False)]
        return cells + [(*other, 0.0, sizes[0], 0.0) for other in others]


def compositions(model: Model, every_series: bool) -> Iterator[Composition]:
    table, lead = model.tables["size_compositions"], model.survey_lead()
    by_name = {series.name: series for series in model.size_compositions}
    for series in model.size_compositions:
        leader = by_name[series.joined_to or series.name]
        if not (series.weight or every_series):
            continue
        rows = table[table["series"] == series.name]
        samples = series.samples or ("catch" if model.fleet(series.fleet).fishing else "stock")
        padded = series.fate == "discarded" and "padded_discard_share" in model.conventions
        edges = np.asarray(series.edges or model.size_edges)
        bins = np.searchsorted(edges, rows["size"].to_numpy(), "right") - 1
        values, sample_sizes = rows["value"].to_numpy(), rows["sample_size"].to_numpy()
        by_time: dict[tuple[int, int], dict[tuple[str, ...], list[int]]] = {}
        keys = zip(
            *(rows[c].tolist() for c in ("year", "season", "sex", "maturity", "shell")), strict=True
        )
        season_of = functools.cache(functools.partial(model.season_of, series.fleet))
        for position, (year, named, *kind) in enumerate(keys):
            classes = by_time.setdefault((year, season_of(named or series.season, year)), {})
            classes.setdefault(tuple(kind), []).append(position)

        in_year: Counter[int] = Counter()
        for (year, season), classes in sorted(by_time.items()):
            kept_from = observed_from(year, season, samples, lead)
            if year < model.first_year or kept_from > model.last_year:
                continue
            # Sorting fixes the order of addition, on which ties in the tails depend.
            labels = sorted(classes)
            counts = np.zeros(len(edges) - 1)
            for label in labels:
                counts += np.bincount(bins[classes[label]], values[classes[label]], len(counts))
            if series.fold_observed:
                _fold(model, counts, edges, {label[0] for label in labels})
            request = Request(
                series.fleet,
                year,
                season,
                tuple((x or None, m or None, s or None) for x, m, s in labels),
                "discarded_padded" if padded else series.fate,
                samples,
                at_mature_mortality="samples_at_mature_mortality" in model.conventions,
            )
            size = float(sum(sample_sizes[classes[label][0]] for label in labels))
            in_year[year] += 1
            counts, tails = compress_tails(counts, series.tails, model.conventions)
            joined = (leader.name, year, in_year[year])
            yield Composition(
                series, leader, joined, request, kept_from, edges, counts, size, tails
            )


def bin_map(model: Model, series: CompositionSeries) -> np.ndarray:
    """[model bin, data bin]: a model bin counts in the data bin that wholly contains it."""
    own, edges = np.asarray(model.size_edges), np.array(series.edges or model.size_edges)
    if series.plus_group:
        edges[-1] = np.inf
    return 1.0 * ((own[:-1, None] >= edges[:-1]) & (own[1:, None] <= edges[1:]))


def compress_tails(
    counts: np.ndarray, limits: tuple[float, float] | None, conventions: tuple[str, ...]
) -> tuple[np.ndarray, tuple[int, int]]:
    """Sum each tail into the bin at which it reaches its share of the counts.

    Sums run strictly from the left, since a share that equals its limit on paper can
    fall on either side of it in floating point.
    """
    low, high, total = 0, len(counts) - 1, np.cumsum(counts)[-1]
    if limits is None or total == 0 or high == 0:
        return counts, (low, high)
    cumulative = np.cumsum(counts / total)
    if "tails_must_be_exceeded" in conventions:
        low = _first(cumulative > limits[0], low)
        high -= _first(np.cumsum(counts[::-1] / total) > limits[1], 0)
    else:
        low = _first(cumulative >= limits[0], low)
        if limits[1] > 0:
            high = 1 + _first(cumulative[1:] >= 1 - limits[1], high - 1)
    high = max(high, low)
    compressed = counts * ((np.arange(len(counts)) > low) & (np.arange(len(counts)) < high))
    compressed[low], compressed[high] = counts[: low + 1].sum(), counts[high:].sum()
    if low == high and "merged_tails_miscounted" not in conventions:
        compressed[low] = total
    return compressed, (low, high)


def _first(condition: np.ndarray, default: int) -> int:
    return int(np.argmax(condition)) if condition.any() else default


def _fold(model: Model, counts: np.ndarray, edges: np.ndarray, sexes: set[str]) -> None:
    last = max(model.last_bin.get(sex, model.n_bins) for sex in model.sexes if {sex, ""} & sexes)
    above = "sizes_folded_above_last_bin" in model.conventions
    into = int(np.searchsorted(edges, model.size_edges[last], "right" if above else "left")) - 1
    if 0 <= into < len(counts):
        counts[into], counts[into + 1 :] = np.cumsum(counts[into:])[-1], 0.0
