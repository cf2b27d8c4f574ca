"""Observed and predicted catches, indices and size compositions, as tidy tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from crabjax.inference.problem import Data, Problem
from crabjax.inference.solve import derive
from crabjax.model.stock import Model
from crabjax.population.likelihoods.compositions.rows import Composition
from crabjax.population.problem import Engine, build_engine, build_scope, fingerprint
from crabjax.population.weighting import describe_rows

_TOTALS = "kind series fleet year position observed cv predicted residual sd fitted unit"
_CELLS = "series fleet year sample group likelihood sex maturity shell size observed predicted"
_CELLS += " sample_size dispersion fitted"


class _Predictor:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def __call__(self, x: Array, data: Data) -> dict[str, Array]:
        state, last_year = self.engine.state(x, data), data["last_year"]
        views, found = self.engine.views(state, last_year), {}
        for name, part in self.engine.likelihoods.items():
            if name == "totals":
                found["predicted"] = part.predict(state, views)[0]
                found["residual"], found["variance"] = part.residuals(
                    state, views, data[name], last_year
                )
            elif name.startswith("compositions/"):
                found[name], found[f"{name}/present"] = part.predict(state, views, data[name])
                found[f"{name}/scale"] = state.values(part.scale)
                found[f"{name}/dispersion"] = state.values(part.dispersion)
        return found


class Predictions:
    """With `every_series`, those of weight zero are predicted too, and marked as not `fitted`."""

    def __init__(
        self, model: Model, start: Mapping[str, float] | None = None, every_series: bool = False
    ) -> None:
        scope = build_scope(model, start)
        self.model = model
        self.engine, data, self.rows = build_engine(scope, every_series)
        self.observations = describe_rows(model, self.engine, self.rows)
        # The compositions whose sample size is multiplied or dispersed by an estimated parameter.
        self.self_weighted = {
            series.name
            for series in model.size_compositions
            for value in (series.sample_size_scale, series.dispersion or 1.0)
            if not scope.tape.is_constant(np.array(scope.term(value, model.last_year).node))
        }
        key, names = f"predictions-{fingerprint(self.engine)}", self.engine.term_names
        self.problem = Problem(
            key, scope.parameters, data, names, self.engine.terms, _Predictor(self.engine)
        )

    def totals(self, x: np.ndarray) -> pd.DataFrame:
        """`residual` and `sd` are on the likelihood's scale: the log scale, if lognormal."""
        if "totals" not in self.rows:
            return pd.DataFrame(columns=_TOTALS.split()).astype({"fitted": bool})
        rows, values, units = self.rows["totals"], derive(self.problem, x), self.model.units
        table = self.observations.query("part == 'totals'").reset_index(drop=True)
        use, weight = rows["use"].to_numpy(), np.array([s.weight for s in rows["series"]])
        # A sum of squares has no stated error, but its weight implies one.
        squares = np.array([s.likelihood == "squares" for s in rows["series"]]) & (weight > 0)
        variance = values["variance"] / np.where(squares, weight, 1.0)
        table = table.assign(
            observed=rows["value"],
            cv=rows["cv"],
            predicted=values["predicted"],
            residual=np.where(use > 0, values["residual"], np.nan),
            sd=np.where(use > 0, np.sqrt(variance), np.nan),
            fitted=(use > 0) & (weight > 0),
            unit=[getattr(units, series.measure) for series in rows["series"]],
        )
        return table.loc[rows["counted"], _TOTALS.split()].reset_index(drop=True)

    def compositions(self, x: np.ndarray) -> pd.DataFrame:
        """A row for each bin that is fitted, with the tails compressed.

        The proportions of one `sample` sum to 1, across all the series that are joined in it.
        `group` is the first of those series.
        """
        values, cells, samples = derive(self.problem, x), [], 0
        for name in (name for name in self.rows if name.startswith("compositions/")):
            part, data = self.engine.likelihoods[name], self.problem.data[name]
            sample_size = data["sample_size"] * values[f"{name}/scale"]
            for i, row in enumerate(self.rows[name]):
                has_data = data["weight"][i] > 0 or (not row.series.weight and row.sample_size > 0)
                if not (has_data and values[f"{name}/present"][i]):
                    continue
                edges = np.asarray(row.series.edges or self.model.size_edges)
                sample, spread = samples + part.scored[i], values[f"{name}/dispersion"][i, 0]
                facts = (row.series.name, row.series.fleet, row.request.year, sample)
                facts += (row.leader.name, row.leader.likelihood, *_classes(row))  # type: ignore[assignment]
                cells += [
                    (
                        *facts,
                        (edges[j] + edges[j + 1]) / 2,
                        data["observed"][i, j],
                        values[name][i, j],
                        sample_size[i, 0],
                        spread,
                        row.series.weight > 0,
                    )
                    for j in range(row.tails[0], row.tails[1] + 1)
                ]
            samples += len(self.rows[name])
        table = pd.DataFrame(cells, columns=_CELLS.split())
        totals = table.groupby("sample")[["observed", "predicted"]].transform("sum")
        table[["observed", "predicted"]] = table[["observed", "predicted"]] / totals
        return table[totals["observed"] > 0].reset_index(drop=True).astype({"fitted": bool})


def _classes(row: Composition) -> list[Any]:
    """Sex, maturity and shell condition; each is empty if the composition pools over it."""
    axes = [set(axis) for axis in zip(*row.request.labels, strict=True)]
    return [(axis.pop() or "") if len(axis) == 1 else "" for axis in axes]
