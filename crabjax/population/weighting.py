"""Which observation each row of a Problem's data holds, so that a study can re-weight it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crabjax.inference.problem import Problem
from crabjax.model.stock import Model
from crabjax.population.problem import Engine


def describe_rows(model: Model, engine: Engine, rows: dict[str, Any]) -> pd.DataFrame:
    """A row for each observation, or for each whole size composition.

    `part` and `position` locate it in the Problem's data. A peel that ends in the year
    `kept_from`, or later, keeps it.
    """
    found = []
    for part, table in rows.items():
        if part == "totals":
            facts = zip(table["table"], table["series"], table["request"], strict=True)
            listed = [(kind, series, request.year) for kind, series, request in facts]
        elif part.startswith("compositions/"):
            listed = [("size_compositions", row.series, row.request.year) for row in table]
        else:
            listed = [(part, *pair) for pair in zip(table["settings"], table["year"], strict=True)]
        kept_from = engine.likelihoods[part].kept_from
        found += [
            (part, i, kind, series.name, getattr(series, "fleet", ""), year, kept_from[i])
            for i, (kind, series, year) in enumerate(listed)
        ]
    columns = ["part", "position", "kind", "series", "fleet", "year", "kept_from"]
    table = pd.DataFrame(found, columns=columns)
    surveys = [fleet.name for fleet in model.fleets if not fleet.fishing]
    return table.assign(survey=table["fleet"].isin(surveys))


def with_column(problem: Problem, rows: pd.DataFrame, column: str, values: Any) -> Problem:
    """The problem with one column of its data, such as "value", replaced in these rows."""
    data, values = dict(problem.data), np.broadcast_to(values, len(rows))
    for part, among in rows.groupby("part").indices.items():
        changed = np.array(data[str(part)][column], float)
        changed.flat[rows["position"].to_numpy()[among]] = values[among]
        data[str(part)] = {**data[str(part)], column: changed}
    return replace(problem, data=data)


def weighted(problem: Problem, rows: pd.DataFrame, factor: float) -> Problem:
    """The problem with these observations' weights multiplied. It needs no new compilation."""
    places = zip(rows["part"], rows["position"], strict=True)
    weights = np.array([np.ravel(problem.data[part]["weight"])[i] for part, i in places])
    return with_column(problem, rows, "weight", factor * weights)
