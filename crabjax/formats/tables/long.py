"""Tables of single crab or pots, which can be too long for `read_table`.

Its rules apply unchanged. Rows are streamed, and each distinct cell of a column is read once.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count, islice
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.tables import cells
from crabjax.formats.tables import read as tables
from crabjax.formats.tables.grid import read_bytes, rows_of
from crabjax.formats.tables.read import Column, Fault, TableSource, read_table, refuse
from crabjax.formats.text import decode

MOST_BYTES = 1_000_000_000
MOST_ROWS = 3_000_000
SHORT_BYTES = 200_000
_SHORT_ROWS = 2_000
_CHUNK = 500  # rows that stay in the processor's cache while each column is picked out

Coded = tuple[np.ndarray, list[object]]
"""Each row's position in a list of the column's distinct cells, and that list."""


def read_long_table(source: TableSource, columns: Sequence[Column], label: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        if len(source) <= _SHORT_ROWS:
            return read_table(source, columns, label=label)
        return _from_frame(source, columns, label)
    path = Path(source)
    content = read_bytes(path, MOST_BYTES)
    if len(content) <= SHORT_BYTES or content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_table(path, columns, content=content)
    text = decode(path, content)
    del content
    return _from_text(path, text, columns)


def _from_frame(frame: pd.DataFrame, columns: Sequence[Column], label: str) -> pd.DataFrame:
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    frame = frame.dropna(how="all")
    found = tables.match_columns([str(name) for name in frame], columns, None, label)
    coded = {}
    for place, column in found.items():
        codes, distinct = pd.factorize(frame.iloc[:, place], use_na_sentinel=False)
        coded[column] = (codes, distinct.tolist())
    return _decoded(coded, frame.index.to_numpy() + 1, "", {"source": label, "place": "row"}, [])


def _from_text(path: Path, text: str, columns: Sequence[Column]) -> pd.DataFrame:
    head = text[: SHORT_BYTES // 4].rpartition("\n")[0]
    where = {"source": str(path), "place": "line"}
    grid = tables.best_grid(path, columns, head.encode())
    start = tables.find_header(grid, columns)[1]
    header_line, header = grid.rows[start]
    headings = tables.read_headings(header, [row for row in grid.rows[start + 1 : -1] if row[1]])
    found = tables.match_columns(headings, columns, None, f"{path}, line {header_line}")

    faults: list[Fault] = []
    lines: list[int] = []
    seen: dict[int, dict[object, int]] = {place: defaultdict(count().__next__) for place in found}
    codes = {place: [np.zeros(0, np.int32)] for place in found}
    named = max(place for place, heading in enumerate(headings, start=1) if heading)
    below = islice(rows_of(path, text, grid.separator), start + 1, None)
    rows = tables.data_rows(header, below, where)
    while chunk := list(islice(rows, _CHUNK)):
        faults += tables.overlong_rows([r for r in chunk if len(r[1]) > named], headings, grid)
        lines += [line for line, _ in chunk]
        if len(lines) > MOST_ROWS:
            raise InputError(f"{path}: more than the limit of {MOST_ROWS:,} rows.")
        written = [row + [""] * (len(headings) - len(row)) for _, row in chunk]
        for place, known in seen.items():
            positions = map(known.__getitem__, map(itemgetter(place), written))
            codes[place].append(np.fromiter(positions, np.int32, len(chunk)))
    if not lines:
        raise InputError(f"{path}: there are no rows under the headings.")
    coded = {found[place]: (np.concatenate(codes[place]), list(seen[place])) for place in found}
    return _decoded(coded, np.array(lines), grid.separator, where, faults)


def _decoded(
    coded: dict[Column, Coded],
    lines: np.ndarray,
    separator: str,
    where: dict[str, str],
    faults: list[Fault],
) -> pd.DataFrame:
    numeric = [cell for c, (_, distinct) in coded.items() if c.kind != "text" for cell in distinct]
    anywhere = cells.decimal_marks(numeric[:: len(numeric) // 5000 + 1])
    values = {}
    for column, (codes, distinct) in coded.items():
        marks = set() if column.kind in ("text", "year") else cells.decimal_marks(distinct)
        read: list[object] = []
        for code, cell in enumerate(distinct):
            try:
                read.append(tables.read_cell(cell, column, marks or anywhere, separator))
            except ValueError as error:
                read.append(None)
                if len(faults) < 200:
                    at = lines[codes == code]
                    shown = "" if cells.is_missing(cell) else f" {str(cell).strip()[:40]!r}"
                    more = f" So it is in {len(at) - 1:,} later rows." * (len(at) > 1)
                    faults.append((at[0], f"{column.name}{shown} {error}.{more}"))
        kind = object if column.kind == "text" else float
        values[column.name] = np.array(read, kind)[codes]
    table = pd.DataFrame(values, index=pd.Index(lines, name="line"))
    table.attrs.update(where)
    refuse(table, faults)
    whole = [c.name for c in coded if c.kind in ("year", "integer") and not c.blank]
    return table.astype(dict.fromkeys(whole, int))
