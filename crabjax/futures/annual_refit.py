"""The estimator of a closed loop: the assessment, refitted as each year's data arrive."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from crabjax.futures.observing import Observer
from crabjax.futures.outlook import Outlook, Outlooks
from crabjax.futures.recruits import stream
from crabjax.inference.execution.batch import run_task
from crabjax.inference.optimise.search import Warm, cold_start, refit
from crabjax.inference.problem import Data, Problem
from crabjax.model.editing.extend import RECRUITS, pad
from crabjax.model.observations import YEARLY
from crabjax.model.stock import Model
from crabjax.population.predictions import listed
from crabjax.population.problem import fingerprint

_CLOSED = -40.0  # a log capture rate
_UNSETTLED_YEARS = 6  # for which new data go on changing what is known of a recruitment


class Estimator:
    """A model padded to the horizon and fitted to the real data. Replicates share it."""

    def __init__(
        self, model: Model, stored: Mapping[str, float], years: int, recruitment_sd: float
    ) -> None:
        self.assessed = model.last_year
        padded, self.fleets = pad(model, model.last_year + max(years - 1, 1), recruitment_sd)
        self.outlooks = Outlooks(padded, stored)
        engine = self.outlooks.engine
        self.problem = replace(
            self.outlooks.problem, key=fingerprint(engine), derived=engine.derived
        )
        self.positions = {name: i for i, name in enumerate(self.problem.parameters.names)}

        coming = np.array([name not in stored for name in self.positions])
        self.phase = np.where(coming, 0, self.problem.parameters.phase)
        start = self.problem.parameters.start
        self.first = run_task(partial(cold_start, self.in_year(self.assessed, self.phase, start)))

    def in_year(
        self, year: int, phase: np.ndarray, start: np.ndarray, data: Data | None = None
    ) -> Problem:
        windows = self.outlooks.engine.reference_points.windows(year)
        data = {**(data or self.problem.data), "last_year": np.array(year), "windows": windows}
        table = replace(self.problem.parameters, phase=phase, start=start)
        return replace(self.problem, parameters=table, data=data)

    def outlook(self, x: np.ndarray, year: int) -> Outlook:
        return self.outlooks.at(x[None], self.in_year(year, self.phase, x).data)[0]

    def monitoring(self) -> pd.DataFrame:
        """Each of a year's new observations."""
        rows = listed(self.outlooks.engine.likelihoods, self.outlooks.rows)
        return rows[(rows["kept_from"] == self.assessed + 1) & rows["kind"].isin(YEARLY)]


class Assessments:
    """One replicate's data so far, and its latest estimates."""

    def __init__(
        self, estimator: Estimator, fisheries: Sequence[str], seed: int, replicate: int
    ) -> None:
        self.estimator, self.fisheries = estimator, fisheries
        self.stream = partial(stream, seed, replicate)
        self.year, self.phase = estimator.assessed, estimator.phase.copy()
        self.warm: Warm = estimator.first
        self.start = self.warm.x.copy()
        self.data = jax.tree.map(np.copy, estimator.problem.data)
        self.rows = {name: rows.copy() for name, rows in estimator.outlooks.rows.items()}
        self.last_open: dict[str, int] = {}

    def outlook(self) -> Outlook | None:
        """None if the latest fit did not converge."""
        return self.estimator.outlook(self.warm.x, self.year) if self.warm.converged else None

    def add_year(self, truth: Outlook, passed: Any) -> None:
        """Observe the year that has just passed and the survey after it, and refit."""
        self.year += 1
        observer = Observer(truth, self.fisheries, self.year, jax.device_get(passed), self.stream)
        for name, rows in self.rows.items():
            self.estimator.outlooks.engine.likelihoods[name].observe(
                rows, self.data[name], observer
            )
        self.warm = run_task(partial(refit, self.problem(), self.warm, self._free(observer)))
        if self.warm.converged:
            self.start = self.warm.x.copy()

    def problem(self) -> Problem:
        """Its arrays are this object's own, and change as years are added."""
        return self.estimator.in_year(self.year, self.phase, self.start, self.data)

    def _free(self, observer: Observer) -> np.ndarray:
        """Free the year's parameters. Returns those whose curvature the new data change most."""
        positions = self.estimator.positions
        years = range(self.year - _UNSETTLED_YEARS, self.year + 1)
        moved = [positions[name] for y in years if (name := f"{RECRUITS}[{y}]") in positions]
        for name, fleet in self.estimator.fleets.items():
            position = positions[f"{name}[{self.year}]"]
            if observer.fished(fleet):
                self.start[position] = self.start[self.last_open.get(name, position)]
                self.last_open[name] = position
                moved.append(position)
            else:
                self.start[position] = _CLOSED
        self.phase[moved] = 1
        return np.array(moved)
