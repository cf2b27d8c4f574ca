"""Reference points and equilibria when other sets of males are counted as the stock."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.problem import Data
from crabjax.model.stock import Model
from crabjax.population.dynamics.year import mature_biomass
from crabjax.population.reference.limits import Basis, limits


def shares_from(model: Model, sizes: Mapping[str, float]) -> Float[np.ndarray, "currency size"]:
    """The share of each bin that lies at or above each size."""
    edges, cuts = np.array(model.size_edges), np.array(list(sizes.values()), float)[:, None]
    return np.clip((edges[1:] - cuts) / np.diff(edges), 0, 1)


class InCurrencies:
    """The model's own currency comes first. Equilibria are zero unless data["curves"] is true."""

    def __init__(self, engine: Any, model: Model, shares: np.ndarray, rates: np.ndarray) -> None:
        males = np.eye(len(model.sexes))[0] / engine.stock.sex_weight[0]
        self.shares = shares.reshape(-1, 1, 1, 1, 1, model.n_bins) * males[:, None, None, None]
        # With a mature class, an ogive is itself a currency. Without one it says who is mature.
        self.engine, self.rates, self.replaces_ogive = engine, rates, model.tracks_maturity

    def __call__(self, x: Array, data: Data) -> dict[str, Array]:
        state, points = self.engine.state(x, data), self.engine.reference_points
        mature = jnp.ones_like(state.ogive) if self.replaces_ogive else state.ogive

        def counted_by(ogive: Array) -> tuple[dict[str, Array], Array]:
            basis = points.basis(state._replace(ogive=ogive), data)
            found = limits(basis, points.settings)
            values = {name: getattr(found, name) for name in found._fields[:-1]}
            values["projected_mmb"] = found.outcome.mature_biomass
            values["status_ratio"] = found.outcome.mature_biomass / found.b_msy
            return {**values, "ofl": found.outcome.killed.sum()}, basis.future.ogive

        every = jnp.concatenate([state.ogive[None], mature * self.shares])
        found, ogives = jax.lax.map(counted_by, every)
        basis, shape = points.basis(state, data), (len(self.rates), 1 + len(every))
        steady = partial(self._steady, basis, ogives, found["b100"])
        equilibria = jax.lax.cond(
            data["curves"], lambda: jax.lax.map(steady, self.rates), lambda: jnp.zeros(shape)
        )
        return {**found, "equilibria": equilibria, "mean_recruitment": basis.future.recruits.sum()}

    def _steady(self, basis: Basis, ogives: Array, unfished: Array, f: Array) -> Array:
        """Retained yield, by the catch equation that conserves crab, and each currency's SPR."""
        steady = basis.steady._replace(swapped_catch_equation=jnp.array(False))
        one = steady.at_equilibrium(
            steady.scaling(f), self.engine.reference_points.settings.spin_up
        )
        by_sex = mature_biomass(one.starts[steady.calendar.mating], steady.weight, ogives)
        return jnp.append(one.retained.sum(), by_sex @ steady.sex_weight / unfished)
