"""`crabjax compare` and `verify`: results beside one another, or beside their author's."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number

_MOST_DECIMALS = 10


def compare(
    results: Annotated[
        list[Path], Argument(metavar="DIR...", help="Result folders; the first is the baseline.")
    ],
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Set several fits side by side: components, parameter counts and management quantities."""
    output.finish(crabjax.compare(results, out=out).summary(), as_json, _describe_comparison)


def _describe_comparison(summary: Summary) -> Iterator[str]:
    labels = list(summary["results"])
    for table, name, value, form in (
        ("components", "component", "value", ".3f"),
        ("quantities", "quantity", "estimate", ".8g"),
    ):
        cells = {(row[name], row["result"]): row[value] for row in summary[table]}
        names = dict.fromkeys(k for (k, _), cell in cells.items() if cell or table == "quantities")
        rows = [(key, *(number(cells.get((key, one)), form) for one in labels)) for key in names]
        yield from output.table([(name.capitalize(), *labels), *rows])
    yield "Objectives are comparable only between fits to the same data with the same weights."
    yield from output.findings(summary, "Every result passed its checks.", "Not all can be used.")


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
