"""What a reader builds a model from: names and formulas, and the series found so far."""

import keyword
import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import pandas as pd

from crabjax.model.formula import FUNCTIONS, VARIABLES
from crabjax.model.observations import Series
from crabjax.model.stock import Model

_LONGEST_NAME = 80


class Names:
    """Hands out names that are valid in a formula and never repeat."""

    def __init__(self) -> None:
        self._taken = {*FUNCTIONS, *VARIABLES, *keyword.kwlist}

    def new(self, *parts: object) -> str:
        words = re.findall(r"[A-Za-z0-9]+", " ".join(str(part) for part in parts if part))
        stem = "_".join(words)[:_LONGEST_NAME].rstrip("_")
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        name, number = stem, 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name


def added(terms: Iterable[str | None]) -> str:
    """The sum of the terms that are present."""
    return " + ".join(filter(None, terms)) or "0"


def multiplied(factors: Iterable[str | None]) -> str | float:
    """The product of the factors that are present."""
    return " * ".join(filter(None, factors)) or 1.0


def exp_of(terms: Iterable[str | None]) -> str | None:
    """The exponential of a sum, or nothing if no term is present."""
    total = added(terms)
    return None if total == "0" else f"exp({total})"


def from_phase(first: int) -> str:
    """A formula that is 0 before a phase and 1 from it on."""
    return f"min(max(phase - {first - 1}, 0), 1)"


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
