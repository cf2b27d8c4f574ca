"""Tables as Excel, R and people write them, read into checked columns.

`read_table` returns a DataFrame whose index is each row's line in the file, so that a
later check can name it: collect `(line, cause)` pairs and pass them to `refuse`.
"""

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from crabjax.errors import InputError, InputWarning
from crabjax.formats.tables import cells
from crabjax.formats.tables.grid import Grid, Row, Unreadable, grids

TableSource = str | os.PathLike[str] | pd.DataFrame
Fault = tuple[Any, str]
"""A row's line, and what is wrong with it."""

LARGEST_CV = 3.0
TONNES = ("t", "mt", "tonne", "tonnes", "metric tons")
_HEADER_WITHIN = 50
_MOST_FAULTS_SHOWN = 40


@dataclass(frozen=True)
class Column:
    """What a column is called and what it may hold."""

    name: str
    kind: Literal["number", "cv", "integer", "year", "text", "number or text"] = "number"
    required: bool = True  # an optional column that the file lacks is absent from the result
    blank: bool = False  # whether cells may be empty or NA: NaN for numbers, "" for text
    aliases: tuple[str, ...] = ()
    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[str, ...] = ()  # for text: matched in any letter case, returned as spelled here
    units: tuple[str, ...] = ()  # if given, a heading such as "biomass (kt)" must name one of these


YEAR = Column("year", "year", aliases=("yr", "years", "crab year", "survey year"))


def read_table(
    source: TableSource,
    columns: Sequence[Column],
    *,
    unique: Sequence[str] = (),
    others: Column | None = None,
    label: str = "the table",
    content: bytes | None = None,
) -> pd.DataFrame:
    """Read a delimited text file, an .xlsx workbook or a DataFrame.

    No two rows may agree in all the `unique` columns. Columns that are not listed are
    ignored, unless `others` says how to read them; they then keep their own headings.
    `label` names a DataFrame in messages. `content` is that of a file that has been read
    already, as from a zip. Every bad row is reported in one InputError.
    """
    if isinstance(source, pd.DataFrame):
        name, place, grid = label, "row", _frame_grid(source)
    else:
        grid = best_grid(Path(source), columns, content)
        name = f"{source}, sheet {grid.sheet}" if grid.sheet else str(source)
        place = "row" if grid.sheet else "line"
    where = {"source": name, "place": place}
    start = find_header(grid, columns)[1]
    header = grid.rows[start]
    rows = list(data_rows(header[1], grid.rows[start + 1 :], where))
    headings = read_headings(header[1], rows)
    found = match_columns(headings, columns, others, f"{name}, {place} {header[0]}")
    if not rows:
        raise InputError(f"{name}: there are no rows under the headings.")

    faults = overlong_rows(rows, headings, grid)
    overlong = {line for line, _ in faults}
    rows = [row for row in rows if row[0] not in overlong]
    table = _read_columns(rows, found, grid.separator, faults)
    table.attrs.update(where)
    refuse(table, faults + _duplicates(table, [key for key in unique if key in table]))
    whole = [c.name for c in found.values() if c.kind in ("year", "integer") and not c.blank]
    for key in whole:
        table[key] = table[key].astype(int)
    return table


def refuse(table: pd.DataFrame, faults: Iterable[Fault]) -> None:
    """Raise one InputError for all the faults of a table from `read_table`, if it has any."""
    ordered = sorted(faults, key=lambda fault: fault[0])
    messages = [f"{locate(table, line)}: {cause}" for line, cause in ordered]
    if len(messages) > _MOST_FAULTS_SHOWN:
        messages[_MOST_FAULTS_SHOWN:] = [f"and {len(messages) - _MOST_FAULTS_SHOWN} more."]
    if messages:
        raise InputError("\n".join(messages))


def locate(table: pd.DataFrame, line: object) -> str:
    """Where a row is, as in `survey.csv, line 7`."""
    return f"{table.attrs['source']}, {table.attrs['place']} {line}"


def located(table: pd.DataFrame) -> pd.DataFrame:
    """The table with each row's place, as `where`."""
    return table.assign(where=[locate(table, line) for line in table.index])


def _frame_grid(frame: pd.DataFrame) -> Grid:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    body = enumerate(frame.itertuples(index=False, name=None), start=1)
    return Grid([(0, list(frame.columns)), *((line, list(row)) for line, row in body)])


def best_grid(path: Path, columns: Sequence[Column], content: bytes | None) -> Grid:
    """The separator, or the sheet, under which most of the columns appear."""
    best: list[Grid] = []
    most = -1
    for grid in grids(path, content):
        if all(_is_empty(cell) for _, row in grid.rows for cell in row):
            continue
        score = find_header(grid, columns)[0]
        if score > most:
            best, most = [grid], score
        elif score == most and grid.sheet:
            best.append(grid)
        if score == len(columns) and not grid.sheet:
            break
    if not best:
        raise InputError(f"{path}: the file is empty.")
    if len(best) > 1 and most >= sum(column.required for column in columns):
        raise InputError(
            f"{path}: the sheets {', '.join(grid.sheet for grid in best)} all have these "
            "columns. Save the one you mean as a file of its own."
        )
    return best[0]


def find_header(grid: Grid, columns: Sequence[Column]) -> tuple[int, int]:
    """How many of the columns the likeliest header names, and its position."""
    filled = (i for i, (_, row) in enumerate(grid.rows) if not all(map(_is_empty, row)))
    scores = {}
    for _, position in zip(range(_HEADER_WITHIN), filled, strict=False):
        keys = {_key(cell) for cell in grid.rows[position][1]}
        scores[position] = sum(bool(keys & _keys(column)) for column in columns)
    position = max(scores, key=lambda i: scores[i], default=0)
    return scores.get(position, 0), position


def _key(heading: object) -> str:
    """A heading without its case, punctuation or bracketed unit."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", str(heading).casefold())


def _keys(column: Column) -> set[str]:
    return {_key(name) for name in (column.name, *column.aliases)}


def _is_empty(cell: object) -> bool:
    return not cell.strip() if isinstance(cell, str) else cells.is_missing(cell)


def data_rows(header: list[object], rows: Iterable[Row], where: dict[str, str]) -> Iterator[Row]:
    """The rows under the header, without blank rows, repeated headers or closing notes."""
    headings, notes, any_data = [str(cell) for cell in header], list[Row](), False
    for line, row in rows:
        if all(map(cells.is_missing, row)):
            continue
        if str(row[0]) == headings[0] and [str(cell) for cell in row] == headings:
            continue
        alone = any_data and len(header) > 1 and all(map(_is_empty, row[1:]))
        if alone and re.match(r"\W*[^\W\d]+:? +\S", str(row[0])):
            notes.append((line, row))
            continue
        yield from notes  # they were not at the end after all
        yield line, row
        notes, any_data = [], True
    for line, row in notes:
        message = f"{where['source']}, {where['place']} {line}: skipped the note {row[0]!r}."
        warnings.warn(message, InputWarning, stacklevel=2)


def read_headings(header: list[object], rows: list[Row]) -> list[str]:
    headings = ["" if _is_empty(cell) else str(cell).strip() for cell in header]
    # R's write.table gives its row names, which are distinct whole numbers, no heading.
    names = [str(row[0]).strip() for _, row in rows]
    if (
        rows
        and all(len(row) == len(headings) + 1 for _, row in rows)
        and any(not _is_empty(row[-1]) for _, row in rows)
        and all(name.isdigit() for name in names)
        and len(set(names)) == len(names)
        and not all(len(name) == 4 for name in names)  # those are years
    ):
        return ["", *headings]
    return headings


def match_columns(
    headings: list[str], columns: Sequence[Column], others: Column | None, where: str
) -> dict[int, Column]:
    found: dict[int, Column] = {}
    faults = []
    for column in columns:
        places = [i for i, heading in enumerate(headings) if _key(heading) == _key(column.name)]
        places = places or [i for i, text in enumerate(headings) if _key(text) in _keys(column)]
        if len(places) > 1:
            faults.append(f"{len(places)} columns are called {column.name}. Keep one.")
        elif places:
            found[places[0]] = column
            unit = re.search(r"[(\[](.*)[)\]]", headings[places[0]])
            if unit and column.units and unit[1].strip().lower() not in column.units:
                faults.append(f"{column.name} must be in {column.units[0]}, not {unit[1]}.")
        elif column.required:
            seen = ", ".join(heading[:30] for heading in headings[:20] if heading)
            faults.append(f"there is no {column.name} column. The headings are: {seen}.")
    for place, heading in enumerate(headings):
        if others and heading and place not in found:
            if heading in (column.name for column in found.values()):
                faults.append(f"two columns are called {heading}. Keep one.")
            found[place] = replace(others, name=heading)
    if faults:
        raise InputError("\n".join(f"{where}: {fault}" for fault in faults))
    return found


def overlong_rows(rows: list[Row], headings: list[str], grid: Grid) -> list[Fault]:
    """Rows that spill past the headings, as an unquoted 45,300 makes them."""
    if not grid.separator:
        return []
    width = max(place for place, heading in enumerate(headings, start=1) if heading)
    cause = "there are more cells than headings. Put a number that holds a separator in quotes."
    return [(line, cause) for line, row in rows if not all(map(_is_empty, row[width:]))]


def _read_columns(
    rows: list[Row], found: dict[int, Column], separator: str, faults: list[Fault]
) -> pd.DataFrame:
    lines = [line for line, _ in rows]
    raw = {place: [row[place] if place < len(row) else None for _, row in rows] for place in found}
    marks = {
        place: set() if column.kind in ("text", "year") else cells.decimal_marks(raw[place])
        for place, column in found.items()
    }
    anywhere = set().union(*marks.values())
    values: dict[str, list[object]] = {}
    for place, column in found.items():
        values[column.name] = []
        for line, cell in zip(lines, raw[place], strict=True):
            value = None
            try:
                value = read_cell(cell, column, marks[place] or anywhere, separator)
            except ValueError as error:
                hidden = _is_empty(cell) or isinstance(cell, Unreadable)
                shown = "" if hidden else f" {str(cell).strip()[:40]!r}"
                faults.append((line, f"{column.name}{shown} {error}."))
            values[column.name].append(value)
    return pd.DataFrame(values, index=pd.Index(lines, name="line"))


def read_cell(cell: object, column: Column, marks: set[str], separator: str) -> object:
    if isinstance(cell, Unreadable):
        raise ValueError(cell.cause)
    textual = column.kind in ("text", "number or text")
    if _is_empty(cell) or (not textual and cells.is_missing(cell)):
        if not column.blank:
            raise ValueError("is missing")
        return "" if column.kind == "text" else float("nan")
    if column.kind == "text":
        return _text(cell, column)
    if column.kind == "year":
        return cells.year(cell)
    if textual and isinstance(cell, str) and not re.match(r"\s*[+-]?[.,]?\d", cell):
        return float("nan") if cell.strip() == "NA" and column.blank else _text(cell, column)
    return _within_limits(cells.number(cell, marks, separator), column)


def _text(cell: object, column: Column) -> str:
    whole = isinstance(cell, float) and cell.is_integer()
    text = f"{cell:.0f}" if whole else " ".join(str(cell).split())
    if text == "NA" and column.blank and "NA" not in column.choices:
        return ""
    if not column.choices:
        return text
    for choice in column.choices:
        if choice.casefold() == text.casefold():
            return choice
    raise ValueError(f"is not one of {', '.join(column.choices)}")


def _within_limits(value: float, column: Column) -> float:
    if column.kind == "integer" and not value.is_integer():
        raise ValueError("is not a whole number")
    if column.kind == "cv" and value > (column.maximum or LARGEST_CV):
        raise ValueError(f"looks like a percentage; write it as a fraction ({value / 100:g})")
    minimum = 0.0 if column.kind == "cv" and column.minimum is None else column.minimum
    if minimum is not None and value < minimum:
        raise ValueError("is negative" if minimum == 0 else f"is below {minimum:g}")
    if column.maximum is not None and value > column.maximum:
        raise ValueError(f"is above {column.maximum:g}")
    return value


def _duplicates(table: pd.DataFrame, keys: list[str]) -> list[Fault]:
    first: dict[tuple[object, ...], object] = {}
    faults = []
    for line, *values in zip(table.index, *(table[key].tolist() for key in keys), strict=True):
        if not keys or any(value is None or value != value for value in values):
            continue
        if first.setdefault(tuple(values), line) != line:
            what = ", ".join(
                f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
                for key, value in zip(keys, values, strict=True)
            )
            earlier = f"{table.attrs['place']} {first[tuple(values)]}"
            faults.append((line, f"{what} is a duplicate of {earlier}. Keep one row."))
    return faults
