"""What a fishery or survey would see: numbers or biomass by size.

A sample is a sum of pieces. Each piece is a view of the stock (some classes, in a season),
in one year and sex, times one of the gear's curves and a rate.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.population.indexing.formulas import ONE, ZERO, gather
from crabjax.population.indexing.rules import MATURITIES, SHELLS
from crabjax.population.indexing.stock import Builder, State

Label = tuple[str | None, str | None, str | None]  # sex, maturity and shell; None means all

Seen = Sequence[Float[Array, "piece size"]]


class View(NamedTuple):
    season: int
    cells: tuple[tuple[int, int], ...]  # (maturity, shell)
    biomass: bool
    exposed: bool  # summed over the season's exposure to fishing, not taken at a moment
    ogive: str | None  # which side of the ogive, in a model without a maturity axis
    at_mature_mortality: bool
    timed: int | None  # a row of `Views.timings`, for a sample taken part-way through


class Request(NamedTuple):
    fleet: str
    year: int
    season: int
    labels: tuple[Label, ...]
    fate: str = "total"
    samples: str = "stock"  # or "catch", or "catch_per_f"
    biomass: bool = False
    timing: float = 0.0
    at_mature_mortality: bool = False


class Piece(NamedTuple):
    view_row: int
    curve: int
    rate: int


class Views:
    def __init__(self, builder: Builder) -> None:
        self.years, self.classes = builder.scope.years, builder.scope.classes
        self.views: dict[View, int] = {}
        self.timings: list[np.ndarray] = []
        self.wanted: list[np.ndarray] = []  # for each `Samples`, its pieces' view rows and curves

    def pieces(self, builder: Builder, request: Request) -> list[Piece]:
        gear, row = builder.gear[request.fleet], request.year - int(self.years[0])
        rates = {
            "catch": builder.rates[request.fleet].rates[request.season],
            "stock": gear.catchability,
        }
        alike = defaultdict(list)
        for sex, maturity, shell, ogive in self._cells(builder, request.labels):
            cell = (row, sex, maturity, shell)
            rate = int(rates[request.samples][cell]) if request.samples in rates else ONE
            alike[sex, builder.fates.row(gear, cell, request.fate), rate, ogive].append(
                (maturity, shell)
            )
        exposed, timed = request.samples != "stock", self._timed(row, request.timing)
        at_mature = request.at_mature_mortality and (exposed or timed is not None)
        pieces = []
        for (sex, curve, rate, ogive), cells in alike.items():
            view = View(
                request.season, tuple(cells), request.biomass, exposed, ogive, at_mature, timed
            )
            number = self.views.setdefault(view, len(self.views))
            pieces.append(
                Piece((number * len(self.years) + row) * self.classes[0] + sex, curve, rate)
            )
        return pieces

    def __call__(self, state: State, last_year: Array) -> Seen:
        """The pieces of each `Samples`, at a rate of 1."""
        if not self.views:
            return []
        views = jnp.stack([self._view(state, view, last_year) for view in self.views])
        views = views.reshape(-1, views.shape[-1])
        return [gather(views, rows) * gather(state.fates, curves) for rows, curves in self.wanted]

    def _view(self, state: State, view: View, last_year: Array) -> Float[Array, "year sex size"]:
        chosen = np.zeros((*self.classes[1:], 1))
        chosen[tuple(zip(*view.cells, strict=True))] = 1
        seen = state.numbers[view.season] * chosen
        if view.biomass:
            seen *= state.weight
        if view.ogive is not None:
            seen *= state.ogive if view.ogive == "mature" else 1 - state.ogive
        mortality = state.mortality[view.season]
        maturity = slice(-1, None) if view.at_mature_mortality else slice(None)
        if view.exposed:
            seen *= mortality.exposure[:, :, maturity]
        if view.timed is not None:
            elapsed = self.timings[view.timed] * (self.years <= last_year)
            seen *= jnp.exp(-elapsed[:, None, None, None, None] * mortality.removal[:, :, maturity])
        return seen.sum((2, 3))

    def _timed(self, row: int, timing: float) -> int | None:
        if timing == 0:
            return None
        free = [i for i, timings in enumerate(self.timings) if timings[row] in (0, timing)]
        if not free:
            free = [len(self.timings)]
            self.timings.append(np.zeros(len(self.years)))
        self.timings[free[0]][row] = timing
        return free[0]

    def _cells(
        self, builder: Builder, labels: Iterable[Label]
    ) -> list[tuple[int, int, int, str | None]]:
        n_sexes, n_maturities, n_shells = self.classes

        def positions(label: str | None, names: tuple[str, ...], length: int) -> Iterable[int]:
            return [names.index(label)] if label and length > 1 else range(length)

        cells = {
            (x, m, s, (maturity or "") if n_maturities == 1 else "")
            for sex, maturity, shell in labels
            for x in positions(sex, builder.model.sexes, n_sexes)
            for m in positions(maturity, MATURITIES, n_maturities)
            for s in positions(shell, SHELLS, n_shells)
        }
        return [(x, m, s, ogive or None) for x, m, s, ogive in sorted(cells)]


class Samples:
    """The pieces of a list of samples."""

    def __init__(self, builder: Builder, views: Views, requests: Sequence[Request]) -> None:
        pieces = [
            (i, *p) for i, request in enumerate(requests) for p in views.pieces(builder, request)
        ]
        self.number = len(views.wanted)
        if len(pieces) != len(requests):  # or they have the room of their requests
            nothing = (len(requests) - 1, 0, 0, ZERO)
            pieces = builder.scope.room.padded(f"pieces {self.number}", pieces, nothing)
        self.sample, view_row, curve, self.rate = np.array(pieces, int).reshape(-1, 4).T
        views.wanted.append(np.array([view_row, curve]))

    def at_unit_rate(self, views: Seen) -> Float[Array, "piece size"]:
        return views[self.number]

    def rates(self, state: State) -> Float[Array, " piece"]:
        return state.values(self.rate)
