"""The blocks that a chapter is made of, whichever format it is written in."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from crabjax.report.items import Plot, slug

CITATION = re.compile("\ue000([^\ue001]*)\ue001")  # characters that no font gives a meaning
_LINE = 108  # characters of a table's text across a page
KINDS = {"tbl": "Table", "fig": "Figure"}


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 1  # 0 is the title
    new_page: bool = False


@dataclass(frozen=True)
class Paragraph:
    """Plain text, but for citations and the subscripts of symbols."""

    text: str
    style: str = ""  # or "bullet", "equation" or "alert"


@dataclass(frozen=True)
class Gap:
    """What only the author can write."""

    wanted: str

    def __str__(self) -> str:
        return f"[Author: {self.wanted}]"


@dataclass(frozen=True)
class Prose:
    """The author's Markdown, with the text of each number that it may quote."""

    source: str
    quotes: Mapping[str, str]
    folder: Path  # that its pictures are named from


@dataclass(frozen=True)
class Number:
    value: float
    decimals: int
    grouped: bool = True  # a year is not

    def __str__(self) -> str:
        text = f"{self.value:z{',' * self.grouped}.{self.decimals}f}"
        vanishes = self.value > 0 and not round(self.value, self.decimals)
        return f"<{10.0**-self.decimals:.{self.decimals}f}" if vanishes else text


Cell = str | Number | Gap


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    columns: Mapping[str, Sequence[Cell]]  # by heading
    printed: bool = True  # or else it is only in the workbook

    @property
    def label(self) -> str:
        return label_of("tbl", self.name)

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*self.columns.values(), strict=True))

    @property
    def numeric(self) -> list[bool]:
        columns = self.columns.values()
        return [not any(own) or any(isinstance(c, Number) for c in own) for own in columns]

    @property
    def shares(self) -> list[float]:
        """Of the page's width. A column has room for its longest word, and then for its text."""
        least, wanted = np.zeros((2, len(self.columns)))
        for place, (heading, cells) in enumerate(self.columns.items()):
            texts = [str(cell) for cell in cells]
            least[place] = 4 + min(
                max(map(len, " ".join([heading, *texts]).split()), default=1), 24
            )
            wanted[place] = max(least[place], 3 + min(max(map(len, texts), default=0), 50))
        spare = np.clip((_LINE - least.sum()) / max((wanted - least).sum(), 1), 0, 1)
        widths = least + spare * (wanted - least)
        return (widths / widths.sum()).tolist()


@dataclass(frozen=True)
class Figure:
    plot: Plot
    caption: str

    @property
    def label(self) -> str:
        return label_of("fig", self.plot.name)


Block = Heading | Paragraph | Gap | Prose | Table | Figure
Blocks = Iterator[Block]


@dataclass
class Document:
    blocks: list[Block]
    images: dict[str, bytes] = field(default_factory=dict)  # a PNG for each figure's name

    @property
    def tables(self) -> list[Table]:
        return [block for block in self.blocks if isinstance(block, Table)]

    @property
    def figures(self) -> list[Figure]:
        return [block for block in self.blocks if isinstance(block, Figure)]

    @property
    def numbers(self) -> dict[str, int]:
        """Of each table and figure, by its label."""
        groups = [t.label for t in self.tables if t.printed], [f.label for f in self.figures]
        return {label: n for group in groups for n, label in enumerate(group, 1)}

    @property
    def gaps(self) -> list[Gap]:
        cells = [cell for table in self.tables for row in table.rows for cell in row]
        return [one for one in (*self.blocks, *cells) if isinstance(one, Gap)]


def label_of(kind: str, name: str) -> str:
    return f"{kind}-{slug(name).replace('_', '-')}"


def cite(label: str) -> str:
    """Stands in a paragraph for "Table 3" or "Figure 12"."""
    return f"\ue000{label}\ue001"
