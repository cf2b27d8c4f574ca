"""Summaries on stdout; warnings and errors on stderr; and the exit status."""

import functools
import json
import os
import sys
import textwrap
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import typer

from crabjax.errors import InputError, MachineError, explained

Summary = Mapping[str, Any]


def plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    """An error gives one message and no traceback. Warnings are printed without their source."""

    @functools.wraps(command)
    def run(*args: Any, **options: Any) -> None:
        from crabjax.store.folder import holding_folders

        with warnings.catch_warnings(), holding_folders():
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            try:
                command(*args, **options)
            except (typer.Exit, typer.Abort, BrokenPipeError):
                raise
            except Exception as error:
                if os.environ.get("CRABJAX_TRACEBACK"):
                    traceback.print_exc()
                told = _in_words(error)
                print(f"Error: {told}", file=sys.stderr)
                raise typer.Exit(2 if isinstance(told, InputError) else 3) from None

    return run


def _in_words(error: Exception) -> Exception:
    if isinstance(error, InputError):
        return error
    if isinstance(error, OSError):
        return explained(error, error.filename or "A file", "cannot be used")
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return MachineError("The machine or its GPU ran out of memory. Ask for a smaller job.")
    return RuntimeError(
        f"crabjax failed, through no known fault of the input ({type(error).__name__}: {error}). "
        "To report this, run it again with CRABJAX_TRACEBACK=1 in the environment."
    )


def finish(summary: Summary, as_json: bool, describe: Callable[[Summary], Iterable[str]]) -> None:
    """Print a result, and exit with status 1 if it is not to be trusted."""
    print(json.dumps(summary, allow_nan=False) if as_json else "\n".join(describe(summary)))
    if not summary["trusted"]:
        raise typer.Exit(1)


def number(value: float | None, form: str = ".6g") -> str:
    return "-" if value is None else format(value, form)


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Labels to the left, and the other columns to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *cells in rows:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        yield "  ".join(["", label.ljust(widths[0]), *padded]).rstrip()
    yield ""


def records(rows: Sequence[Summary], **columns: str) -> Iterator[str]:
    """A table of the keys named, each given as "heading:format". No rows give no table."""
    headings, _, forms = zip(*(column.rpartition(":") for column in columns.values()), strict=True)

    def cell(value: Any, form: str) -> str:
        return ("yes" if value else "no") if isinstance(value, bool) else number(value, form)

    body = [[cell(row[k], form) for k, form in zip(columns, forms, strict=True)] for row in rows]
    return table([headings, *body]) if rows else iter(())


def ofl_label(summary: Summary) -> str:
    return f"OFL ({summary['units']['biomass']})"


def reference_points(summary: Summary) -> dict[str, str]:
    """The quantities that summaries show, with their labels."""
    biomass, numbers = summary["units"]["biomass"], summary["units"]["numbers"]
    return {
        "mean_recruitment": f"Mean recruitment ({numbers})",
        "b_msy": f"B_MSY ({biomass})",
        "current_mmb": f"Current MMB ({biomass})",
        "projected_mmb": f"Projected MMB ({biomass})",
        "f_msy": "F_MSY",
        "f_ofl": "F_OFL",
        "ofl": f"OFL ({biomass})",
    }


def origin(summary: Summary) -> Iterator[str]:
    """Which version an imported model was read as, and then a blank line."""
    yield from [paragraph(summary["origin"]["sentence"])] if summary["origin"] else ()
    yield ""


def faults(summary: Summary, ofl: float | None) -> Iterator[str]:
    if summary["faults"]:
        yield "This model keeps faults of its original program, which --corrected removes:"
        for name, description in summary["faults"].items():
            yield paragraph(f"- {name}: {description}")
        corrected = number(summary["corrected_ofl"])
        yield f"At the same parameters, the OFL of {number(ofl)} is {corrected} when corrected."
        yield ""


def findings(summary: Summary, good: str, bad: str) -> Iterator[str]:
    for check in summary["checks"]:
        if check["name"] == "input" and check["passed"]:
            continue  # it went to stderr before the work began
        if check["warning"] or not check["passed"]:
            kind = "Warning" if check["passed"] else "Failed"
            yield paragraph(f"{kind}: {check['finding']} {check['advice']}")
    if count := sum(check["name"] == "input" and check["passed"] for check in summary["checks"]):
        yield f"Read the {f'{count} warnings' if count > 1 else 'warning'} about the input, above."
    yield good if summary["trusted"] else bad


def ending(out: Path | None, command: str, summary: Summary) -> Iterator[str]:
    """Of a command that has a report of its own."""
    yield from faults(summary, summary["ofl"]) if "faults" in summary else ()
    yield from findings(summary, "The result passed its checks.", "Do not use this result.")
    yield (
        f"The report is {out / command / 'report.html'}" if out else "Give --out DIR for a report."
    )
