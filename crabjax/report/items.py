"""The parts of a report: sections of figures and tables."""

import io
import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from crabjax.report.style import SETTINGS, set_symbols
from crabjax.report.words import unit_words

_DOTS_PER_INCH = 150
_TABULAR = (pd.DataFrame, pd.Series)
_UNDATED: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}

Summary = Mapping[str, Any]
Tables = Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class Plot:
    name: str  # of its file
    title: str
    caption: str  # how to read it
    draw: partial[Figure]  # the first table that it is given holds the figure's data

    @property
    def data(self) -> pd.DataFrame:
        return pd.DataFrame(next(a for a in self.draw.args if isinstance(a, _TABULAR)))

    def figure(self) -> Figure:
        with matplotlib.style.context(["default", SETTINGS]):
            figure = self.draw()
        set_symbols(figure)
        return figure

    def png(self) -> bytes:
        return images_of(self.figure(), ["png"], _DOTS_PER_INCH)["png"]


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


def images_of(figure: Figure, formats: Sequence[str], dpi: int) -> dict[str, bytes]:
    files = {name: io.BytesIO() for name in formats}
    with matplotlib.style.context(["default", SETTINGS]):
        figure.set_dpi(dpi)
        if layout := figure.get_layout_engine():  # or saving would draw it twice
            layout.execute(figure)
            figure.set_layout_engine(None)
        for name, file in files.items():
            figure.savefig(file, format=name, dpi=dpi, metadata=_UNDATED[name])
    return {name: file.getvalue() for name, file in files.items()}


def png_size(image: bytes) -> tuple[int, int]:
    """Its width and height, in pixels."""
    return struct.unpack(">II", image[16:24])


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
    return f"{amount(value)} {unit_words(unit)}" if amount(value) else "unknown"


Items = Iterator[Plot | Table | str]
