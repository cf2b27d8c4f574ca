"""A size-structured model's observations, and what it predicts for them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from crabjax.inference.problem import Problem
from crabjax.inference.solve import derive
from crabjax.population.indexing.lifetimes import NEVER
from crabjax.population.likelihoods.compositions.sizes import CELLS
from crabjax.population.likelihoods.source import Source
from crabjax.population.likelihoods.totals import TOTALS

_COLUMNS = {"totals": TOTALS, "compositions": CELLS}


@dataclass(frozen=True, eq=False)
class Predictions:
    """The `Observations` of a size-structured Problem, with the data that it was built with."""

    problem: Problem  # whose derived quantities are each source's predictions
    sources: Mapping[str, Source]
    source_rows: Mapping[str, Any]
    surveys: list[str]

    @cached_property
    def rows(self) -> pd.DataFrame:
        table = listed(self.sources, self.source_rows)
        table = table[table["kept_from"] < NEVER].reset_index(drop=True)
        return table.assign(survey=table["fleet"].isin(self.surveys))

    def predicted(self, x: np.ndarray, table: str = "totals") -> pd.DataFrame:
        """Series of weight zero, if the problem has them, are marked as not `fitted`."""
        found, tables, samples = derive(self.problem, x), [], 0
        for part, rows in self.source_rows.items():
            if part.partition("/")[0] == table:
                own = self.sources[part].fitted(rows, found[part], self.problem.data[part])[table]
                # Each likelihood of compositions numbers its own samples from 0.
                tables.append(own.assign(sample=own["sample"] + samples) if samples else own)
                samples += len(rows)
        tables = tables or [pd.DataFrame(columns=_COLUMNS[table].split())]
        return pd.concat(tables, ignore_index=True).astype({"fitted": bool})

    def with_sample_sizes(self, multipliers: Mapping[str, float]) -> "Predictions":
        """With each group of compositions' multiplied. Its problem has the new data."""
        data, rows = dict(self.problem.data), dict(self.source_rows)
        for part in (part for part in rows if part.startswith("compositions/")):
            rows[part] = [
                replace(row, sample_size=row.sample_size * multipliers.get(row.leader.name, 1.0))
                for row in rows[part]
            ]
            data[part] = self.sources[part].data(rows[part])
        return replace(self, problem=replace(self.problem, data=data), source_rows=rows)


def listed(sources: Mapping[str, Source], rows: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each observation, or for each whole size composition."""
    parts = [pd.DataFrame(columns=["part", "position", "settings", "year", "kept_from"])] * (
        not rows
    )
    for part, own in rows.items():
        place: dict[str, Any] = {
            "part": part,
            "position": range(len(own)),
            "kept_from": sources[part].kept_from,
        }
        parts.append(sources[part].listed(own).assign(**place))
    table = pd.concat(parts, ignore_index=True)
    series = [(one.table, one.name, getattr(one, "fleet", "")) for one in table.pop("settings")]
    return table.join(pd.DataFrame(series, columns=["kind", "series", "fleet"]))
