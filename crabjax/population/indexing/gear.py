"""What each fleet's gear captures, keeps and kills, by size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from crabjax.model.fleets import Fleet
from crabjax.population.indexing.curves import CurveList, Curves
from crabjax.population.indexing.formulas import ONE, ZERO, Values
from crabjax.population.indexing.room import Room

# A fate's share of captured crab is a + b*r + h*(c + d*r): r is retention, h handling mortality.
FATES = {
    "total": (1.0, 0.0, 0.0, 0.0),
    "retained": (0.0, 1.0, 0.0, 0.0),
    "discarded": (1.0, -1.0, 0.0, 0.0),
    "discarded_padded": (1.0 + 1e-8, -1.0, 0.0, 0.0),
    "killed": (0.0, 1.0, 1.0, -1.0),
}

_NOTHING = (0, ZERO, ONE, ZERO, ZERO, ZERO)  # the first row


class Gear(NamedTuple):
    """[year, sex, maturity, shell] arrays: three of curve numbers, then four of nodes."""

    selectivity: np.ndarray
    availability: np.ndarray
    retention: np.ndarray
    max_retention: np.ndarray
    max_landed: np.ndarray  # `max_retention`, or zero for a fleet that lands nothing
    handling_mortality: np.ndarray
    catchability: np.ndarray


def gear_of(curves: CurveList, fleet: Fleet) -> Gear:
    scope = curves.scope
    gear = Gear(*np.full((7, len(scope.years), *scope.classes), ZERO))
    for rule in fleet.gear:
        for field in ("selectivity", "availability", "retention"):
            scope.paint(
                getattr(gear, field), rule, curves.by_year(getattr(rule, field), rule.years)
            )
        for field in ("max_retention", "handling_mortality", "catchability"):
            scope.paint(getattr(gear, field), rule, scope.by_year(getattr(rule, field), rule.years))
        landed = rule.max_retention if rule.lands else 0.0
        scope.paint(gear.max_landed, rule, scope.by_year(landed, rule.years))
    return gear


class FateCurves:
    """Selectivity times the share that meets a fate. Each distinct one is a row of a table."""

    def __init__(self) -> None:
        self.rows: dict[tuple[int, ...], int] = {_NOTHING: 0}

    def finish(self, room: Room) -> None:
        """Call once every row has been asked for."""
        self.table = np.array(room.padded("fates", list(self.rows)))

    def row(self, gear: Gear, cell: tuple[int, ...], fate: str) -> int:
        selectivity, availability, retention, most, landed, handling, _ = (
            int(a[cell]) for a in gear
        )
        most, handling = (landed, handling) if fate == "killed" else (most, ZERO)
        if fate == "total" or ZERO in (retention, most):
            retention, most = ZERO, ZERO
        key = (list(FATES).index(fate), selectivity, availability, retention, most, handling)
        if ZERO in (selectivity, availability):
            key = _NOTHING
        return self.rows.setdefault(key, len(self.rows))

    def rows_where(self, gear: Gear, wanted: np.ndarray, fate: str) -> np.ndarray:
        """A row for every cell. Cells that are not wanted borrow one, and so add none."""
        rows = np.full(wanted.shape, -1)
        for cell in zip(*np.nonzero(wanted), strict=True):
            rows[cell] = self.row(gear, cell, fate)
        for axis in (3, 2, 1, 0):
            rows = np.where(rows < 0, rows.max(axis, keepdims=True), rows)
        return rows

    def __call__(self, values: Values, curves: Curves) -> Float[Array, "row size"]:
        fate, selectivity, availability, retention, most, handling = self.table.T
        a, b, c, d = np.array(list(FATES.values()))[fate].T[..., None]
        kept = values(most[:, None]) * curves(retention)
        share = a + b * kept + values(handling[:, None]) * (c + d * kept)
        return curves(selectivity) * curves(availability) * share
