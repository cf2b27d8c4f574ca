"""Write `report.html`, which holds its own figures and styles, with a file for each part."""

import base64
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jinja2
import pandas as pd

from crabjax.report import headline
from crabjax.report.items import (
    Plot,
    Section,
    Summary,
    Table,
    Tables,
    amount,
    plots_in,
    png_size,
    slug,
)
from crabjax.report.standard_tables import year_label
from crabjax.report.words import words
from crabjax.store.folder import ResultFolder
from crabjax.version import __version__

MOST_ROWS_SHOWN = 1000
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("crabjax", "report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write_report(
    folder: ResultFolder,
    summary: Summary,
    tables: Tables,
    sections: Sequence[Section],
    progress: Callable[[str, int, int], None],
    template: str = "report.html.j2",
    drawn: Mapping[str, bytes] | None = None,
    **context: Any,
) -> None:
    """Another `template` extends the assessment's, and fills its own header from `context`.

    Figures that are already `drawn` when their turn comes are not drawn again.
    """
    folder.write("tables", tables)
    plots, images = plots_in(sections), {}
    for done, plot in enumerate(plots, 1):
        image = (drawn or {}).get(plot.name) or plot.png()
        with folder.writing(f"figures/{plot.name}.png") as scratch:
            scratch.write_bytes(image)
        folder.write_table(f"figures/{plot.name}.csv", plot.data)
        images[plot.name] = {"image": base64.b64encode(image).decode(), "size": png_size(image)}
        progress("Drawing figures", done, len(plots))

    def shown(item: Plot | Table | str) -> dict[str, Any]:
        if isinstance(item, str):
            return {"kind": "text", "text": item}
        if isinstance(item, Plot):
            return {"kind": "plot", **vars(item), **images[item.name]}
        return {"kind": "table", **vars(item), **_cells(tables[item.name], item.columns)}

    page = _TEMPLATES.get_template(template).render(
        summary=summary,
        year_label=year_label,
        headline=headline,
        sections=[(s.title, slug(s.title), [shown(item) for item in s.items]) for s in sections],
        table_names=sorted(tables),
        version=__version__,
        **context,
    )
    with folder.writing("report.html") as scratch:
        scratch.write_text(page, encoding="utf-8")


def write_study_report(
    folder: ResultFolder,
    command: str,
    subject: str,
    summary: Summary,
    sentences: Sequence[str],
    tables: Tables,
    sections: Sequence[Section],
    others: Mapping[str, str] | None = None,
) -> None:
    """A command's own page and summary. `others` says what its other files hold."""
    page: dict[str, Any] = {
        "subject": subject,
        "sentences": list(sentences),
        "others": others or {},
    }
    own = ResultFolder(folder.path / command)
    write_report(own, summary, tables, sections, lambda *_: None, "study.html.j2", **page)
    folder.write(command, {}, summary)


def _cells(table: pd.DataFrame, columns: Sequence[str]) -> dict[str, Any]:
    columns = [name for name in columns if name in table] or list(table.columns)
    rows = table[columns].head(MOST_ROWS_SHOWN).astype(object).itertuples(index=False)
    return {
        "headings": [(words(name), _is_text(table[name])) for name in columns],
        "rows": [[_cell(*pair) for pair in zip(columns, row, strict=True)] for row in rows],
        "rows_left_out": max(len(table) - MOST_ROWS_SHOWN, 0),
    }


def _is_text(column: pd.Series) -> bool:
    return all(isinstance(cell, str) for cell in column.dropna())


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral) or column.endswith("year"):
        return str(int(value))
    return f"{value:.4f}" if "objective" in column else amount(value)
