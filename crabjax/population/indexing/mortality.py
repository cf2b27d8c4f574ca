"""The natural and fishing mortality rates of each season."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from crabjax.errors import InputError
from crabjax.population.dynamics.mortality import SeasonMortality, season_mortality
from crabjax.population.indexing.formulas import ZERO, Nodes, Values, gather
from crabjax.population.indexing.gear import FateCurves, Gear
from crabjax.population.indexing.rules import Scope, squeezed


class _Fishing(NamedTuple):
    """[fleet, year, sex, maturity, shell] arrays for the fleets that fish in one season."""

    rates: Nodes
    killed: np.ndarray
    captured: np.ndarray | None


class Mortality:
    def __init__(
        self,
        scope: Scope,
        gear: Sequence[Gear],
        rates: Sequence[Nodes],
        fates: FateCurves,
        years: slice = slice(None),
    ) -> None:
        """Each fleet's `rates` are by season, and cover just these `years`."""
        model = scope.model
        self.natural = scope.by_class_and_size(model.natural_mortality, "rate")[years]
        shares = np.stack([scope.by_year(s.mortality_share, "first:last") for s in model.seasons])
        _require_whole_years(scope, shares)
        self.shares = shares[:, years]
        self.fishing: list[_Fishing | None] = []
        for j, season in enumerate(model.seasons):
            fleets = [(g, r[j]) for g, r in zip(gear, rates, strict=True) if r[j].any()]

            def rows(fate: str, fleets: list[tuple[Gear, Nodes]] = fleets) -> np.ndarray:
                stacked = np.stack([fates.rows_where(g, r != ZERO, fate) for g, r in fleets])
                return squeezed(stacked, (1, 2, 3, 4))

            if fleets:
                stacked = squeezed(np.stack([r for _, r in fleets]), (2, 3, 4))
                captured = None if season.recapture else rows("total")
            self.fishing.append(_Fishing(stacked, rows("killed"), captured) if fleets else None)

    def __call__(self, values: Values, fates: Array) -> list[SeasonMortality]:
        natural, seasons = values(self.natural), []
        for share, fishing in zip(self.shares, self.fishing, strict=True):
            nothing = jnp.zeros((1, 1, 1, 1, 1))
            own = values(share)[:, None, None, None, None] * natural if share.any() else nothing
            if fishing is None:
                seasons.append(season_mortality(own, nothing))
                continue
            rates = values(fishing.rates)[..., None]
            killing, capturing = (
                None if rows is None else (rates * gather(fates, rows)).sum(0)
                for rows in (fishing.killed, fishing.captured)
            )
            assert killing is not None
            seasons.append(season_mortality(own, killing, capturing))
        return seasons


def _require_whole_years(scope: Scope, shares: Nodes) -> None:
    totals = np.asarray(scope.tape.starts)[shares].sum(0)[: scope.end]
    wrong = np.flatnonzero(~(np.abs(totals - 1) < 1e-3))
    if wrong.size:
        problem = (
            f"seasons: the seasons' shares of natural mortality add up to {totals[wrong[0]]:g} "
            f"in {scope.years[wrong[0]]}; they must add up to 1."
        )
        locate = scope.model.locate
        raise InputError(locate(problem) if locate else f"{scope.model.name}: {problem}")
