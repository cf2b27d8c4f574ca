"""The author's own files: made once, never written again, and checked before they are used."""

import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from crabjax.errors import InputError, InputWarning, unknown
from crabjax.formats.tables.read import Column, locate, read_table
from crabjax.formats.text import decode
from crabjax.safe.document import Blocks, Cell, Gap, Prose, Table, cite

FOLDER = "prose"
QUOTE = re.compile(r"\{\{\s*([^{}<\s][^{}\n]*?)\s*\}\}")
MENTION = re.compile(r"(?<![\w@])@((?:fig|tbl)-[a-z0-9]+(?:-[a-z0-9]+)*)")
_COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)
_UNFILLED = "?"  # a last row with one cell would be taken for a footnote
_LARGEST = 1_000_000  # bytes
_RISKS = ("Assessment", "Population dynamics", "Ecosystem", "Fishery performance")
_RISK_COLUMNS = {
    "consideration": "Consideration",
    "lasting_level": "Level of lasting concern",
    "level": "Level this year",
    "evidence": "Evidence",
}


@dataclass
class Author:
    """Gives each piece of prose, and notes the files that are yet to be made."""

    folder: Path
    quotes: Mapping[str, str]
    blanks: dict[str, str] = field(default_factory=dict)  # the content of each file not there
    _lines: list[tuple[str, str]] = field(default_factory=list)  # each with its place
    _asked: set[str] = field(default_factory=set)

    def says(self, name: str, wanted: str, needed: bool = True) -> Blocks:
        """Prose that is not `needed` adds to the chapter's own text, and leaves no gap."""
        if text := self._read(name, wanted):
            yield Prose(text, self.quotes, self.folder)
        elif needed:
            yield Gap(f"{wanted} Write it in {FOLDER}/{name}.md.")

    def phrase(self, name: str, wanted: str) -> str:
        """As plain text on one line, which may be empty."""
        return " ".join(self._quoted(self._read(name, wanted)).split())

    def risk_table(self) -> Table:
        """It always has the Council's four rows, and then any others that the author adds."""
        file, blank = self.folder / "risk-table.csv", [_UNFILLED] * (len(_RISK_COLUMNS) - 1)
        rows = {name.lower(): [name, *blank] for name in _RISKS}
        if not file.is_file():
            lines = (_RISK_COLUMNS, *rows.values())
            self.blanks[file.name] = "".join(",".join(line) + "\n" for line in lines)
        else:
            columns = [
                Column(name, "text", blank=name != "consideration") for name in _RISK_COLUMNS
            ]
            table = read_table(file, columns, unique=["consideration"])[list(_RISK_COLUMNS)]
            self._lines += [(locate(table, line), " ".join(row)) for line, row in table.iterrows()]
            rows |= {row[0].lower(): row for row in table.to_numpy().tolist()}
        cells: dict[str, list[Cell]] = {
            heading: [
                self._quoted(row[i] * (row[i] != _UNFILLED)) or Gap(name.rpartition("_")[2])
                for row in rows.values()
            ]
            for i, (name, heading) in enumerate(_RISK_COLUMNS.items())
        }
        return Table("risk", "The risk table. No formula turns its levels into a buffer.", cells)

    def check(self, labels: Collection[str]) -> None:
        """Refuse every name that the chapter lacks, all at once."""
        faults = [
            f"{place}: {unknown(kind, name, known)}"
            for place, line in self._lines
            for kind, pattern, known in (
                ("number", QUOTE, self.quotes),
                ("table or figure", MENTION, labels),
            )
            for name in pattern.findall(line)
            if name not in known
        ]
        if faults:
            raise InputError(
                "\n".join([*faults[:20], "names.csv in the chapter's folder lists the names."])
            )
        for file in sorted(self.folder.glob("*.md")):
            if file.stem not in self._asked:
                cause = unknown("section", file.stem, self._asked)
                warnings.warn(f"{file} is not used: {cause}", InputWarning, stacklevel=2)

    def _read(self, name: str, wanted: str) -> str:
        file = self.folder / f"{name}.md"
        self._asked.add(name)
        if not file.is_file():
            self.blanks[file.name] = f"<!-- {wanted} -->\n"
            return ""
        if file.stat().st_size > _LARGEST:
            raise InputError(f"{file} is larger than the limit of {_LARGEST:,} bytes.")
        text = decode(file, content) if (content := file.read_bytes()) else ""
        text = _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
        self._lines += [(f"{file}, line {n}", line) for n, line in enumerate(text.split("\n"), 1)]
        return text.strip("\n") if text.strip() else ""

    def _quoted(self, text: str) -> str:
        return filled(text, self.quotes)


def filled(text: str, quotes: Mapping[str, str]) -> str:
    """With its numbers quoted, and its tables and figures cited."""
    text = MENTION.sub(lambda found: cite(found[1]), text)
    return QUOTE.sub(lambda found: quotes.get(found[1], found[0]), text)
