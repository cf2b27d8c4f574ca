"""The series and table rows that a reader has found so far."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import pandas as pd

from crabjax.model.observations import Series
from crabjax.model.stock import Model


class Collected:
    def __init__(self, edges: tuple[float, ...]) -> None:
        self.edges = edges  # the model's
        self.series: dict[str, list[Any]] = defaultdict(list)
        self._tables: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def add(self, kind: str, series: Series | None, rows: pd.DataFrame | dict[str, Any]) -> None:
        table = pd.DataFrame(rows)
        if series is not None:
            self.series[kind].append(series)
            table = table.assign(series=series.name)
        if len(table):
            self._tables[kind].append(table)

    def settings(self) -> dict[str, Any]:
        """As arguments of `Model`."""
        tables = {kind: pd.concat(parts) for kind, parts in self._tables.items()}
        return {**{kind: tuple(series) for kind, series in self.series.items()}, "tables": tables}


def has_uncut_bins(model: Model) -> bool:
    """Whether a maturity bin ends inside the model bin that it starts in."""
    ogive_bins = [pair for series in model.maturity for pair in pairwise(series.edges or ())]
    own = list(pairwise(model.size_edges))
    return any(low <= a and b < high for a, b in ogive_bins for low, high in own)
