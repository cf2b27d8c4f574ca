"""`crabjax chapter`: a draft of the SAFE chapter."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary


def chapter(
    assessments: Annotated[
        list[Path], Argument(metavar="DIR...", help="Folders of assess, the preferred model first.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The chapter's folder. Its prose is kept.")],
    label: Annotated[
        list[str] | None, Option(metavar="NAME", help="A name for each model, such as 25.1a.")
    ] = None,
    earlier: Annotated[
        list[Path] | None,
        Option(metavar="PATH", help="A result folder or a table, with earlier assessments' MMB."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Draft the SAFE chapter in Word and Quarto, with its tables and figures."""
    found = crabjax.chapter(assessments, out, labels=label, earlier=earlier or ())
    output.finish(found.summary(), as_json, _describe)


def _describe(summary: Summary) -> Iterator[str]:
    out, files = Path(summary["out"]), summary["files"]
    figures, tables = (
        sum(f.endswith(".svg") for f in files),
        sum(f.startswith("tables/") for f in files),
    )
    yield f"The chapter is {out / 'chapter.docx'}, and its Quarto source {out / 'chapter.qmd'}."
    yield f"Its {tables} tables are in {out / 'tables.xlsx'}."
    yield f"Its {figures} figures are in {out / 'figures'}."
    if gaps := summary["gaps"]:
        yield f"It has {gaps} marked gaps. Fill them in {out / 'prose'}, and run this again."
    yield from output.findings(
        summary, "Every model passed its checks.", "Do not use this chapter."
    )
