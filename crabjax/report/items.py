"""The parts of a report: sections of figures and tables."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from crabjax.report.style import SETTINGS

Summary = Mapping[str, Any]
Tables = Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class Plot:
    name: str  # of its file
    title: str
    caption: str  # how to read it
    draw: Callable[[], Figure]

    def figure(self) -> Figure:
        with matplotlib.style.context(["default", SETTINGS]):
            return self.draw()


@dataclass(frozen=True)
class Table:
    name: str  # among the assessment's tables
    title: str
    caption: str = ""
    columns: tuple[str, ...] = ()  # those that the page shows; all, if empty
    folded: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    items: tuple[Plot | Table | str, ...]


def slug(text: str) -> str:
    """A name that is safe for a file or a link."""
    return re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")[:80] or "unnamed"


def amount(value: float | None, digits: int = 5) -> str:
    """With thousands separators, and without an exponent unless it is tiny or huge."""
    if value is None or value != value:
        return ""
    if 10**digits - 1 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


Items = Iterator[Plot | Table | str]
