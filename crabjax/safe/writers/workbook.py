"""The chapter's tables as one workbook, with a sheet for each and a list of them."""

import io
from typing import Any

from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font

from crabjax.safe.document import Cell, Document, Number

_LONGEST_NAME = 31  # of a sheet, in Excel


def workbook_file(document: Document) -> bytes:
    book, numbers = Workbook(), document.numbers
    contents = book.active
    contents.title = "contents"
    for column, (heading, width) in enumerate({"Table": 8, "Sheet": 32, "Caption": 120}.items(), 1):
        _put(contents, 1, column, heading).font = Font(bold=True)
        contents.column_dimensions["ABC"[column - 1]].width = width
    for line, table in enumerate(document.tables, 2):
        sheet = book.create_sheet(table.name.replace("million_lb", "lb")[:_LONGEST_NAME])
        number = Number(numbers[table.label], 0) if table.printed else ""
        for column, cell in enumerate((number, sheet.title, table.caption), 1):
            _put(contents, line, column, cell)
        _put(sheet, 1, 1, f"Table {number}. {table.caption}" if number else table.caption)
        for column, (heading, cells) in enumerate(table.columns.items(), 1):
            top = _put(sheet, 2, column, heading)
            top.font, top.alignment = Font(bold=True), Alignment(wrap_text=True)
            longest = max(len(str(cell)) for cell in (*cells, *heading.split()))
            sheet.column_dimensions[top.column_letter].width = min(longest, 60) + 4
            for row, cell in enumerate(cells, 3):
                _put(sheet, row, column, cell)
        sheet.freeze_panes = "B3"
    book.save(file := io.BytesIO())
    return file.getvalue()


def _put(sheet: Any, row: int, column: int, content: Cell) -> Any:
    """A number keeps its digits, and is shown as the chapter rounds it."""
    cell = sheet.cell(row, column)
    if isinstance(content, Number):
        cell.value = content.value
        cell.number_format = f"{'#,##' * content.grouped}0.{'0' * content.decimals}".rstrip(".")
    elif text := ILLEGAL_CHARACTERS_RE.sub("", str(content)):
        cell.value = text
        cell.data_type, cell.quotePrefix = "s", text[0] in "=+-@"  # never a formula
    return cell
