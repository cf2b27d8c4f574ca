"""A smoother's observations and predictions, in the tables that studies of any model use."""

import numpy as np
import pandas as pd

from crabjax.inference.problem import Problem
from crabjax.model.survey.indices import SurveyModel
from crabjax.smoother import likelihood


class SurveyPredictions:
    """The `Observations` of a smoother, whose only table is that of totals."""

    def __init__(self, model: SurveyModel, problem: Problem) -> None:
        self._data, tables = problem.data, []
        for part, index in (("biomass", model.biomass), ("cpue", model.cpue)):
            if index is not None:
                year, stratum = np.nonzero(index.observed)
                names = [f"{part}[{name}]" for name in index.strata]
                columns = {
                    "part": part,
                    "position": np.flatnonzero(index.observed),
                    "series": np.array(names)[stratum],
                    "year": np.array(model.years)[year],
                    "observed": index.value[year, stratum],
                    "cv": index.cv[year, stratum],
                }
                tables.append(pd.DataFrame(columns))
        rows = pd.concat(tables, ignore_index=True)
        self.rows = rows.assign(
            kind="indices", fleet=rows["part"], survey=True, kept_from=rows["year"] - 1
        )

    def predicted(self, x: np.ndarray, table: str = "totals") -> pd.DataFrame:
        logs = {"biomass": likelihood.log_biomass, "cpue": likelihood.log_cpue}
        predicted = [
            np.exp(logs[str(part)](x, self._data)).ravel()[rows["position"]]  # type: ignore[arg-type]
            for part, rows in self.rows.groupby("part", sort=False)
        ]
        columns = ["kind", "series", "year", "position", "observed", "cv"]
        return self.rows[columns].assign(predicted=np.concatenate(predicted), fitted=True)
