"""Each fishery's recent years, averaged into the rates that reference points assume."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.model.fleets import Fleet
from crabjax.population.indexing.formulas import ZERO, Nodes
from crabjax.population.indexing.gear import Gear
from crabjax.population.indexing.rules import squeezed
from crabjax.population.indexing.stock import Builder, State

# Lets a fishery that was closed throughout its window still be scaled up.
_TRACE_OF_FISHING = 1e-10

ByFishery = Float[Array, "fishery sex maturity shell size"]


class MeanFishing(NamedTuple):
    """A fishery is one fleet in one season, or one fleet over the whole year."""

    fully_selected: Float[Array, " fishery"]  # for males
    capturing: ByFishery
    retaining: ByFishery
    killing: ByFishery


class Averages:
    def __init__(self, builder: Builder) -> None:
        model, scope = builder.model, builder.scope
        names = [season.name for season in model.seasons]
        self.shape = (*scope.classes, len(scope.sizes))
        self.fleets = [fleet.name for fleet in model.fleets if fleet.fishing]
        rates, gear, seasons, fleets = [], [], [], []
        for fleet in map(model.fleet, self.fleets):
            for nodes, in_equilibrium, in_projection in _fisheries(builder, fleet, names):
                own = builder.gear[fleet.name]
                if fleet.average.handling_mortality is not None:
                    by_year = scope.by_year(fleet.average.handling_mortality)[:, None, None, None]
                    own = own._replace(handling_mortality=np.broadcast_to(by_year, nodes.shape))
                rates.append(nodes)
                gear.append(own)
                fleets.append(fleet)
                seasons.append([np.isin(names, in_equilibrium), np.isin(names, in_projection)])
        self.rates = squeezed(np.stack(rates), (3, 4))
        self.gear = Gear(
            *(squeezed(np.stack(arrays), (2, 3, 4)) for arrays in zip(*gear, strict=True))
        )
        self.in_equilibrium, self.in_projection = 1.0 * np.array(seasons).transpose(1, 2, 0)
        self.fleet = np.array([self.fleets.index(fleet.name) for fleet in fleets])
        self.directed = np.array([fleet.directed for fleet in fleets])
        self.open = np.array([builder.rates[fleet.name].open for fleet in fleets])
        self.all_years = np.array([fleet.average.over == "all_years" for fleet in fleets])
        self.of = np.array([fleet.average.of for fleet in fleets]).reshape(-1, 1, 1, 1, 1)
        ratios = [fleet.average.female_ratio for fleet in fleets]
        self.has_ratio = np.array([ratio is not None for ratio in ratios])
        self.ratio = np.array([scope.term(r or 0.0, model.last_year).node for r in ratios])

    def __call__(
        self, state: State, windows: Float[Array, "3 fleet year"], inflated: Array
    ) -> MeanFishing:
        """`windows` marks the years for rates, for curves and for handling mortality."""
        counted = windows[:, self.fleet] * (self.open | self.all_years[:, None])
        n_years = jnp.maximum(counted.sum(2), 1.0).reshape(3, -1, 1, 1, 1, 1)

        def total(window: int, by_year: Array) -> ByFishery:
            return jnp.einsum("fy,fy...->f...", counted[window], by_year)

        def mean(window: int, by_year: Array) -> ByFishery:
            return total(window, by_year) / n_years[window]

        values, curves, gear = state.values, state.curves, self.gear
        rate, handling = values(self.rates)[..., None], values(gear.handling_mortality)[..., None]
        selectivity = curves(gear.selectivity) * curves(gear.availability)
        retention = values(gear.max_landed)[..., None] * curves(gear.retention)

        summed = total(0, rate) + _TRACE_OF_FISHING * self.all_years.reshape(-1, 1, 1, 1, 1)
        divided_often = (n_years[0] ** -np.arange(1.0, self.shape[-1] + 1)).sum(-1, keepdims=True)
        mean_rate = summed * jnp.where(inflated, divided_often, 1 / n_years[0])
        if self.has_ratio.any() and self.shape[0] == 2:
            has_ratio, ratio = (
                a.reshape(-1, 1, 1, 1) for a in (self.has_ratio, values(self.ratio))
            )
            mean_rate = mean_rate.at[:, 1].set(
                jnp.where(has_ratio, ratio * mean_rate[:, 0], mean_rate[:, 1])
            )

        capturing = mean_rate * mean(1, selectivity)
        if (self.of == "rate_at_size").any():
            capturing = jnp.where(self.of == "rate_at_size", mean(0, rate * selectivity), capturing)
        retaining = capturing * mean(1, retention)
        killing = retaining + mean(2, handling) * (capturing - retaining)
        if (self.of == "vulnerability").any():
            vulnerability = mean(1, selectivity * (retention + handling * (1 - retention)))
            killing = jnp.where(self.of == "vulnerability", mean_rate * vulnerability, killing)
        whole = [
            jnp.broadcast_to(a, (len(a), *self.shape)) for a in (capturing, retaining, killing)
        ]
        return MeanFishing(mean_rate[:, 0].max((1, 2, 3)), *whole)


def _fisheries(
    builder: Builder, fleet: Fleet, seasons: list[str]
) -> list[tuple[Nodes, tuple[str, ...], tuple[str, ...]]]:
    """Each fishery's rates, and the seasons it fishes in equilibrium and in projection."""
    rates, average, tape = builder.rates[fleet.name].recorded, fleet.average, builder.tape
    fished = tuple(dict.fromkeys(rule.season for rule in fleet.fishing))
    if average.equilibrium_seasons is None and average.projection_seasons is None:
        return [(rates[seasons.index(season)], (season,), (season,)) for season in fished]
    yearly = np.full(rates.shape[1:], ZERO)
    for cell in np.ndindex(yearly.shape):
        yearly[cell] = sum((tape.at(by_season[cell]) for by_season in rates), tape.term(0.0)).node
    chosen = (average.equilibrium_seasons, average.projection_seasons)
    in_equilibrium, in_projection = (fished if given is None else given for given in chosen)
    return [(yearly, in_equilibrium, in_projection)]
