"""Size compositions as rows of the native table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from crabjax.errors import InputError
from crabjax.preparation.crab import CLASSES, Biology, midpoints, size_bins
from crabjax.preparation.recipe import Sizes


@dataclass(frozen=True)
class Composition:
    """Crab at size in each sampling unit, and the number measured to know it."""

    name: str
    labels: list[dict[str, str]]
    edges: Sequence[float]
    numbers: Float[np.ndarray, "unit kind size"]
    measured: Float[np.ndarray, "unit kind"]

    @classmethod
    def of(
        cls,
        name: str,
        series: Sizes,
        biology: Biology,
        crab: pd.DataFrame,
        unit: Int[np.ndarray, " crab"],
        n_units: int,
    ) -> "Composition":
        """`crab["stands_for"]` is what one row adds to its unit."""
        size, n_bins = crab["size"].to_numpy(), len(biology.edges) - 1
        if np.isnan(size).any():
            raise InputError(f"{crab.attrs['source']}: {name} needs a SIZE column.")
        cell = unit * n_bins + size_bins(size, biology.edges)
        labels, numbers, measured = [], [], []
        for label, share in biology.shares(name, crab, series, series.by):
            share = share * (size >= biology.edges[0])
            sums = np.bincount(cell, share * crab["stands_for"], n_units * n_bins)
            labels.append(label)
            numbers.append(sums.reshape(n_units, n_bins))
            measured.append(np.bincount(unit, share * crab["measured"], n_units))
        return cls(name, labels, biology.edges, np.stack(numbers, 1), np.stack(measured, 1))

    def rows(
        self, year: int, numbers: Float[np.ndarray, "kind size"], sample_size: float
    ) -> pd.DataFrame:
        """The model adds the sample sizes of a year's classes, so they share this one."""
        n_bins = numbers.shape[1]
        kinds = {
            kind: np.repeat([label.get(kind, "") for label in self.labels], n_bins)
            for kind in CLASSES
        }
        return pd.DataFrame(
            {
                "series": self.name,
                "year": year,
                **kinds,
                "sample_size": np.repeat(sample_size * numbers.sum(1) / numbers.sum(), n_bins),
                "size": np.tile(midpoints(self.edges), len(numbers)),
                "value": numbers.ravel(),
            }
        )


def stacked(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    filled = [part for part in parts if not part.empty]
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()
