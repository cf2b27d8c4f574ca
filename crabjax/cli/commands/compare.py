"""`crabjax compare`, `bridge` and `verify`: results beside one another, or their author's."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number

_MOST_DECIMALS, _MOST_DIFFERENCES = 10, 20


def compare(
    results: Annotated[
        list[str],
        Argument(metavar="MODEL...", help="Result folders or models; the first is the baseline."),
    ],
    label: Annotated[
        list[str] | None, Option(metavar="TEXT", help="A name for each, in order. Repeatable.")
    ] = None,
    settings: options.Set = None,
    corrected: options.Corrected = False,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Set models side by side: their differences, likelihoods and management quantities."""
    how = {"settings": options.settings_in(settings), "corrected": corrected, "device": device}
    found = crabjax.compare(results, labels=label, out=out, **how)
    output.finish(found.summary(), as_json, _describe_comparison)


def _describe_comparison(summary: Summary) -> Iterator[str]:
    labels = list(summary["results"])
    for label in labels[1:]:
        own = [row for row in summary["differences"] if row["result"] == label]
        if summary["results"][label]["comparable"] is not None:
            yield f"{label} differs from {labels[0]} in{':' if own else ' no setting or data.'}"
        for row in own[:_MOST_DIFFERENCES]:
            before = f"{row['first']} -> " * (row["kind"] == "setting")
            yield f"  {row['what']}: {before}{row['value']}"
        if len(own) > _MOST_DIFFERENCES:
            yield f"  and {len(own) - _MOST_DIFFERENCES} more, which --out and --json list"
    yield ""
    for table, name, value, form in (
        ("components", "component", "value", ".3f"),
        ("quantities", "quantity", "estimate", ".8g"),
    ):
        yield from _side_by_side(summary, table, name, value, form)
    marks = {one["comparable"] for one in summary["results"].values()}
    if False in marks:
        yield "* Its data, weights or form are not the first's, so the two cannot be compared."
    if None in marks:
        yield "Objectives are comparable only between fits to the same data with the same weights."
    yield from output.findings(summary, "Every result passed its checks.", "Not all can be used.")


def _side_by_side(summary: Summary, table: str, name: str, value: str, form: str) -> Iterator[str]:
    labels, cells = summary["results"], {(row[name], row["result"]): row for row in summary[table]}
    names = dict.fromkeys(
        key for (key, _), row in cells.items() if row[value] or name == "quantity"
    )

    def cell(key: str, label: str) -> str:
        row = cells.get((key, label), {})
        alike = (labels[label] if key == "objective" else row).get("comparable")
        return number(row.get(value), form) + (" *" if alike is False else "  ")

    rows = [(key, *(cell(key, label) for label in labels)) for key in names]
    return output.table([(name.capitalize(), *(f"{label}  " for label in labels)), *rows])


def bridge(
    old: Annotated[str, Argument(help="A model or a result folder.")],
    new: Annotated[str, Argument(help="Another.")],
    by: Annotated[
        str | None, Option(metavar="WAY", help="refits, or inputs for unrelated models.")
    ] = None,
    settings: options.Set = None,
    corrected: options.Corrected = False,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Say why the OFL changed, by applying one group of differences at a time."""
    how = {"settings": options.settings_in(settings), "corrected": corrected, "device": device}
    output.finish(
        crabjax.bridge(old, new, by=by, out=out, **how).summary(), as_json, _describe_bridge
    )


def _describe_bridge(summary: Summary) -> Iterator[str]:
    way = "a refit after each change" if summary["by"] == "refits" else "the OFL's own inputs"
    yield f"From {summary['old']} to {summary['new']}, by {way}\n"
    columns = {"objective": "objective:.4f", "ofl": f"{output.ofl_label(summary)}:.6g"}
    largest = max(abs(step["ofl"] or 1.0) for step in summary["steps"])
    form = f"+z.{max(5 - int(math.log10(largest)), 0)}f"  # as many places as the OFL shows
    columns |= {"effect": f"effect:{form}"} | (
        {"alone": f"alone:{form}"} if summary["by"] == "inputs" else {}
    )
    yield from output.records(summary["steps"], change="Change:", **columns)
    yield "Each effect depends on the changes before it."
    yield from output.findings(
        summary, "Every step passed its checks.", "Not every step can be used."
    )


def verify(
    model: options.Model,
    parameters: Annotated[
        Path | None, Option(metavar="FILE", help="The author's estimates, if not the usual file.")
    ] = None,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Compare crabjax's results with the author's own, at the author's estimates."""
    result = crabjax.verify(model, parameters, device=device, out=out)
    output.finish(result.summary(), as_json, _describe_verification)


def _describe_verification(summary: Summary) -> Iterator[str]:
    files = dict.fromkeys(filter(None, [summary["estimates_file"], summary["results_file"]]))
    yield f"{summary['model']}, against {' and '.join(files)}"
    yield from output.origin(summary)
    unit = summary["units"]["biomass"]
    labels = {"objective": "Objective", "b_msy": f"B_MSY ({unit})", "ofl": f"OFL ({unit})"}
    rows = [("", "theirs", "ours", "")]
    for name, row in {**summary["components"], **summary["totals"]}.items():
        form = (
            f".{min(max(row['decimals'], 0), _MOST_DECIMALS) if row['theirs'] is not None else 6}f"
        )
        mark = "differs" if row["agrees"] is False and row["ours"] is not None else ""
        if row["theirs"] or row["ours"]:
            rows.append(
                (
                    labels.get(name, name),
                    number(row["theirs"], form),
                    number(row["ours"], form),
                    mark,
                )
            )
    yield from output.table(rows)
    yield from output.findings(
        summary,
        output.paragraph(summary["checks"][0]["finding"]),
        "The results were not reproduced.",
    )
