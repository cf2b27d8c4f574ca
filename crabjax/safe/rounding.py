"""Numbers as a chapter prints them: in its own units, and to the digits that mean something."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crabjax.management.status import million_pounds
from crabjax.model.units import crab_in, tonnes_in
from crabjax.report.words import unit_words, words
from crabjax.safe.document import Cell, Number

DIGITS = 4
_MOST_DECIMALS, _FEW_ROWS = 4, 5
_LARGE_STOCK = 10_000  # tonnes


@dataclass(frozen=True)
class Unit:
    name: str
    tonnes: float | None = None  # in one of it; None for a model's own unit that is not known

    @classmethod
    def both(cls, unit: str, size: float | None) -> list["Unit"]:
        """The metric unit that suits a stock of this size, and then pounds."""
        if (tonnes := tonnes_in(unit)) is None:
            return [cls(unit_words(unit))]
        large = (size or 0) * tonnes >= _LARGE_STOCK
        metric = cls("thousand t", 1000.0) if large else cls("t", 1.0)
        return [metric, cls("million lb", 1 / million_pounds(1.0))]

    @property
    def suffix(self) -> str:
        """Of a table's name."""
        return "" if self.tonnes is None else "_million_lb" if "lb" in self.name else "_t"

    def per(self, unit: str) -> float:
        """How many of this unit make one of that, or NaN if that cannot be known."""
        if self.tonnes is None:
            return 1.0 if unit_words(unit) == self.name else math.nan
        return (tonnes_in(unit) or math.nan) / self.tonnes


def counted_in(unit: str, most: float) -> tuple[str, float]:
    """A unit for numbers of crab, and how many of it make one of the model's."""
    if (crab := crab_in(unit)) is None:
        return unit_words(unit), 1.0
    return ("millions", crab / 1e6) if most * crab >= 1e6 else ("thousands", crab / 1e3)


def decimals_for(value: float, digits: int = DIGITS) -> int:
    """A value under 1 has at most three digits."""
    digits = min(digits, 3) if abs(value) < 1 else digits
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0


def single(value: float | None, digits: int = DIGITS) -> Cell:
    if value is None or not math.isfinite(value):
        return ""
    return (
        f"{value:.{digits - 1}e}"
        if 0 < abs(value) < 1e-5
        else Number(value, decimals_for(value, digits))
    )


def amounts(values: Iterable[Any], factor: float = 1.0, digits: int = DIGITS) -> list[Cell]:
    """A column with one number of decimals: enough for its largest, and a summary's last."""
    cells = list(values)
    numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
    known = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)]) * factor
    known = known[np.isfinite(known)]
    if not known.size:
        return fixed(cells, 0, factor)
    last = decimals_for(known[-1], digits - 1) if len(cells) <= _FEW_ROWS else 0
    return fixed(cells, min(max(decimals_for(known.max(), digits), last), _MOST_DECIMALS), factor)


def fixed(values: Iterable[Any], decimals: int, factor: float = 1.0) -> list[Cell]:
    """Words such as Closed stay as they are, and a limit such as <1 is converted."""

    def cell(value: Any) -> Cell:
        text = "" if pd.isna(value) else str(value)
        try:
            number = float(text.lstrip("<>")) * factor
        except ValueError:
            return text
        if text.startswith(("<", ">")):
            return f"{text[0]}{single(number, 1 if factor == 1 else 2)}"
        return Number(number, decimals) if math.isfinite(number) else ""

    return [cell(value) for value in values]


def texts(values: Iterable[Any]) -> list[Cell]:
    return ["" if pd.isna(value) else words(value) for value in values]


def yes_or_no(values: Iterable[Any]) -> list[Cell]:
    return ["unknown" if pd.isna(value) else "yes" if value else "no" for value in values]
