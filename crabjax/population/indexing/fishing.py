"""Fully selected capture rates, given directly or in proportion to effort."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crabjax.model.fleets import Fishing, Fleet, FromEffort
from crabjax.population.indexing.formulas import ZERO, Nodes, Term
from crabjax.population.indexing.rules import Scope

_EFFORT_VARIANCE = math.log(1.01)


class CaptureRates:
    """One fleet's rates: [season, year, sex, maturity, shell] nodes."""

    def __init__(self, scope: Scope, fleet: Fleet) -> None:
        self.scope, self.fleet = scope, fleet
        self._seasons = [season.name for season in scope.model.seasons]
        self.rates: Nodes = np.full((len(self._seasons), len(scope.years), *scope.classes), ZERO)
        # What averages see. It differs from `rates` only under a convention.
        self.recorded = self.rates.copy()
        self.open = np.zeros(len(scope.years), bool)
        effort = scope.model.tables["effort"]
        by_year = effort[effort["fleet"] == fleet.name].groupby("year")["effort"].last()
        self._effort = by_year.reindex(scope.years, fill_value=0.0).to_numpy()

        for rule in fleet.fishing:
            self.open[scope.rows(rule.years)] = True
            if rule.rate is not None:
                self._paint(rule, self._cells(rule), scope.by_year(rule.rate, rule.years))
        self._own_rates = self.recorded.copy()
        for rule in fleet.fishing:
            if rule.from_effort is not None:
                for cell in self._cells(rule):
                    self._paint(rule, [cell], self._from_effort(rule, rule.from_effort, cell))
        if "effort_left_out_of_mean_f" in scope.model.conventions:
            self.recorded = self._own_rates.copy()
        self.rates[:, scope.end :] = self.recorded[:, scope.end :] = ZERO
        self.open[scope.end :] = False

    def effort_residuals(self) -> Iterator["EffortResidual"]:
        """Log differences between effort and what the capture rate implies, where fitted."""
        scope, tape, seen = self.scope, self.scope.tape, set()
        for rule in self.fleet.fishing:
            fit = rule.from_effort
            for cell in self._cells(rule) if fit else ():
                if fit is None or not fit.weight or (fit, cell) in seen:
                    continue
                seen.add((fit, cell))
                name = fit.component or f"effort/{self.fleet.name}"
                for row in self._calibration_rows(fit):
                    year = int(scope.years[row])
                    per_effort = self._per_effort(fit, cell) * scope.term(fit.multiplier, year)
                    implied = self._own_rate(row, cell) / per_effort
                    observed = math.log(self._effort[row] + fit.offset)
                    residual = tape.apply("log", implied + fit.offset) - observed
                    yield EffortResidual(name, residual, fit.weight / _EFFORT_VARIANCE, year)

    def _cells(self, rule: Fishing) -> list[tuple[int, ...]]:
        covered = np.zeros(self.scope.classes, bool)
        covered[self.scope.cells(rule)] = True
        return [tuple(cell) for cell in np.argwhere(covered).tolist()]

    def _paint(self, rule: Fishing, cells: list[tuple[int, ...]], by_year: Nodes) -> None:
        season, rows = self._seasons.index(rule.season), self.scope.rows(rule.years)
        shared = "capture_rate_shared_by_shells" in self.scope.model.conventions
        for sex, maturity, shell in cells:
            self.rates[season, rows, sex, maturity, shell] = by_year[rows]
            for each in range(self.scope.classes[2]) if shared else [shell]:
                self.recorded[season, rows, sex, maturity, each] = by_year[rows]

    def _calibration_rows(self, fit: FromEffort) -> list[int]:
        return [row for row in self.scope.rows(fit.years) if row < self.scope.end]

    def _own_rate(self, row: int, cell: tuple[int, ...]) -> Term:
        tape = self.scope.tape
        return sum((tape.at(season[row][cell]) for season in self._own_rates), tape.term(0.0))

    def _per_effort(self, fit: FromEffort, cell: tuple[int, ...]) -> Term:
        tape, rows = self.scope.tape, self._calibration_rows(fit)
        years = self.scope.years[rows].tolist()
        rates = tape.total([self._own_rate(row, cell) for row in rows], years)
        return rates / tape.total([tape.term(self._effort[row]) for row in rows], years)

    def _from_effort(self, rule: Fishing, fit: FromEffort, cell: tuple[int, ...]) -> Nodes:
        scope, per_effort = self.scope, self._per_effort(fit, cell)
        nodes = np.full(len(scope.years), ZERO)
        for row in scope.rows(rule.years):
            multiplier = scope.term(fit.multiplier, int(scope.years[row]))
            nodes[row] = (per_effort * multiplier * self._effort[row]).node
        return nodes


class EffortResidual(NamedTuple):
    name: str
    residual: Term
    weight: float
    year: int
