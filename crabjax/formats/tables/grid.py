"""Text files and workbooks as rows of cells, before any column has a meaning."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from crabjax.errors import InputError
from crabjax.formats.text import decode

MOST_BYTES = 50_000_000
MOST_CELLS = 5_000_000
_COMMENT = re.compile(r"\s*#(?![A-Z/]{3})[^,;\t]*$|\s*# ")

Row = tuple[int, list[object]]
"""The line that a row starts on, and its cells."""


@dataclass(frozen=True)
class Grid:
    """One way to read a file: with one separator, or as one sheet of a workbook."""

    rows: list[Row]
    separator: str = ""
    sheet: str = ""


@dataclass(frozen=True)
class Unreadable:
    """A cell that holds no value, and why."""

    cause: str


def grids(path: Path, content: bytes | None = None) -> Iterator[Grid]:
    content = read_bytes(path) if content is None else content
    if content.startswith(b"PK\x03\x04"):
        yield from _sheets(path, content)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old or protected workbook. Save it as .xlsx or CSV.")
    else:
        text = decode(path, content)
        for separator in ",;\t| ":
            if separator == "," or separator in text:
                yield Grid(_split(path, text, separator), separator)


def read_bytes(path: Path, most: int | None = None) -> bytes:
    most = most or MOST_BYTES
    try:
        with path.open("rb") as file:
            content = file.read(min(most, path.stat().st_size or most) + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(content) > most:
        raise InputError(f"{path}: larger than the limit of {most // 10**6:,} MB.")
    return content


def _split(path: Path, text: str, separator: str) -> list[Row]:
    rows, count = [], 0
    for row in rows_of(path, text, separator):
        rows.append(row)
        count += len(row[1]) + 1
        _require_few_cells(path, count)
    return rows


def rows_of(path: Path, text: str, separator: str) -> Iterator[Row]:
    # A quotation mark in a comment must not swallow the lines after it.
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    lines = ("\n" if "#" in line and _COMMENT.match(line) else line for line in lines)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield start, cells  # type: ignore[misc]
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {start}: a cell is too long. Is a quotation mark left open?"
        ) from None


def _sheets(path: Path, content: bytes) -> list[Grid]:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > 4 * MOST_BYTES:
            raise InputError(f"{path}: unpacks to over the limit of {4 * MOST_BYTES // 10**6} MB.")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
        sheets, count = [], 0
        for sheet, written in zip(values.worksheets, formulas.worksheets, strict=True):
            sheet.reset_dimensions()
            written.reset_dimensions()
            rows: list[Row] = []
            for line, pair in enumerate(zip(sheet.rows, written.values, strict=True), start=1):
                rows.append((line, [_value(*cell) for cell in zip(*pair, strict=True)]))
                count += len(pair[0]) + 1
                _require_few_cells(path, count)
            sheets.append(Grid(rows, sheet=sheet.title))
        return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class for a damaged workbook
        raise InputError(f"{path}: this is not a readable .xlsx workbook ({error}).") from None


def _value(cell: object, written: object) -> object:
    value = getattr(cell, "value", None)
    if value is None and written is not None and getattr(cell, "data_type", "") != "str":
        return Unreadable("is a formula that was never calculated; open and save the workbook")
    return value


def _require_few_cells(path: Path, count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(f"{path}: more than the limit of {MOST_CELLS:,} cells.")
