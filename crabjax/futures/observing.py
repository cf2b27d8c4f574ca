"""What surveys and observers record of a future year: its expectation, and a draw about it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from crabjax.futures.outlook import Outlook
from crabjax.futures.step import Passed
from crabjax.population.indexing.rules import MATURITIES, SHELLS
from crabjax.population.likelihoods.compositions.forms import draw_sizes
from crabjax.population.likelihoods.compositions.rows import Composition, compress_tails
from crabjax.population.likelihoods.samples import Request

_SEXES = ("male", "female")


@dataclass(frozen=True, eq=False)
class Observer:
    """The true stock in one year, as its own gear and catchabilities show it."""

    truth: Outlook
    fisheries: Sequence[str]  # the fleet of each of the truth's fisheries
    year: int
    passed: Passed
    stream: Callable[..., np.random.Generator] = lambda *purpose: np.random.default_rng(purpose)
    samples: Iterator[int] = field(default_factory=count)

    def errors(self, n: int) -> np.ndarray:
        return self.stream(1, self.year).standard_normal(n)

    def fished(self, fleet: str) -> bool:
        own = np.asarray(self.fisheries) == fleet
        rates = self.truth.rates["fishing"][1][own].sum((1, 2, 3, 4))
        return bool((self.passed.scaling[:, own] @ rates).any())

    def by_size(self, series: Any, request: Request) -> np.ndarray:
        """The expected sample, in the model's size bins."""
        rates, gear, passed = self.truth.rates, self.truth.gear[request.fleet], self.passed
        numbers = passed.starts[request.season] if request.year == self.year else passed.numbers
        captured, kept = gear["selectivity"], gear["selectivity"] * gear["retention"]
        if request.samples == "stock":
            dying = rates["natural"][request.season]
            if request.year == self.year:
                dying = dying + np.tensordot(passed.scaling[request.season], rates["fishing"][3], 1)
            numbers = numbers * gear["catchability"] * np.exp(-request.timing * dying)
        else:
            numbers = numbers * passed.exposure[request.season]
        if request.samples == "catch":
            scaling = passed.scaling[request.season] * (np.asarray(self.fisheries) == request.fleet)
            captured, kept = (np.tensordot(scaling, a, 1) for a in rates["fishing"][1:3])
            # A fleet that lands nothing may still sort its catch.
            kept = kept if kept.any() else captured * gear["retention"]
        curve = {"total": captured, "retained": kept}.get(request.fate, captured - kept)
        seen = numbers * curve * self._chosen(request) * (rates["weight"] if request.biomass else 1)
        return np.maximum(seen.sum((0, 1, 2)), 0.0) * self._own(series, "catchability", 1.0)

    def total(self, series: Any, request: Request, cv: float, error: float) -> float:
        """A catch or an index, given a standard normal `error`. Its mean is the true value."""
        if request.fleet in self.fisheries and not self.fished(request.fleet):
            return 0.0
        expected = float(self.by_size(series, request).sum())
        extra, precision = self._own(series, "extra_cv", 0.0), getattr(series, "precision", 1.0)
        if series.likelihood == "lognormal":
            inside = getattr(series, "extra_cv_adds_to", "") == "cv"
            variance = math.log1p(cv**2 + inside * extra**2) / precision
            variance += math.log1p((not inside) * extra**2)
            return expected * math.exp(math.sqrt(variance) * error - variance / 2)
        sd = expected * math.sqrt(cv**2 / precision + extra**2)
        # A sum of squares has no stated error, but its weight implies one.
        sd = sd if series.likelihood == "normal" else series.weight**-0.5
        return max(expected + sd * error, 0.0) if expected > 0 else 0.0

    def sizes(
        self,
        parts: Sequence[Composition],
        bin_maps: Sequence[np.ndarray],
        conventions: tuple[str, ...],
    ) -> list[Composition]:
        """One sample, spread over the parts of a joined composition. A closure has none."""
        # Each sample has its own stream, so that a closure does not shift the others' errors.
        rng = self.stream(2, self.year, next(self.samples))
        leader, fleet = parts[0].leader, parts[0].request.fleet
        expected = [
            self.by_size(part.series, part.request) @ to_data_bins
            for part, to_data_bins in zip(parts, bin_maps, strict=True)
        ]
        shares = np.concatenate(expected)
        n = sum(part.sample_size for part in parts) * self._own(leader, "sample_size_scale", 1.0)
        if not n * shares.sum() > 0 or (fleet in self.fisheries and not self.fished(fleet)):
            return [replace(part, sample_size=0.0) for part in parts]
        theta = self._own(leader, "dispersion", math.inf)
        known = leader.likelihood != "dirichlet_multinomial" or math.isfinite(theta)
        likelihood = leader.likelihood if known else "multinomial"
        drawn = draw_sizes(rng, likelihood, shares / shares.sum(), n, theta)
        found, ends = [], np.cumsum([len(one) for one in expected])[:-1]
        for part, counts in zip(parts, np.split(1.0 * drawn, ends), strict=True):
            if leader.join_by == "sample_size" and part.sample_size > 0:
                counts = counts / part.sample_size
            counts, tails = compress_tails(counts, part.series.tails, conventions)
            found.append(replace(part, counts=counts, tails=tails))
        return found

    def _own(self, series: Any, name: str, default: float) -> float:
        return float(self.truth.series.get(f"{series.table}/{series.name}", {}).get(name, default))

    def _chosen(self, request: Request) -> np.ndarray:
        """The share of each class that a sample counts. Without a maturity axis, by the ogive."""
        shape, ogive = self.truth.numbers.shape, self.truth.rates["ogive"]
        by_maturity = np.zeros((shape[0], 2, *shape[2:]))
        for sex, maturity, shell in request.labels:
            x = _SEXES.index(sex) if sex else slice(None)
            m = MATURITIES.index(maturity) if maturity else slice(None)
            s = SHELLS.index(shell) if shell and shape[2] == 2 else slice(None)
            by_maturity[x, m, s] = 1
        if shape[1] == 2:
            return by_maturity
        return by_maturity[:, :1] * (1 - ogive) + by_maturity[:, 1:] * ogive
