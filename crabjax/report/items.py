"""The parts of a report: sections of figures and tables."""

import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from crabjax.report.style import SETTINGS

_DOTS_PER_INCH = 130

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

    def png(self) -> bytes:
        image, figure = io.BytesIO(), self.figure()
        with matplotlib.style.context(["default", SETTINGS]):
            figure.set_dpi(_DOTS_PER_INCH)
            if layout := figure.get_layout_engine():  # or saving would draw it twice
                layout.execute(figure)
                figure.set_layout_engine(None)
            figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        return image.getvalue()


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


def plots_in(sections: Sequence[Section]) -> list[Plot]:
    return [item for section in sections for item in section.items if isinstance(item, Plot)]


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


def in_unit(value: float | None, unit: str) -> str:
    return f"{amount(value)} {unit.replace('1000 ', 'thousand ')}" if amount(value) else "unknown"


Items = Iterator[Plot | Table | str]
