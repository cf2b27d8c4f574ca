"""Tier 3 and Tier 4 reference points, and the overfishing level."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from crabjax.errors import InputError
from crabjax.inference.problem import Data
from crabjax.management.control_rule import control_rule
from crabjax.management.tier4 import winter_and_summer
from crabjax.model.ranges import expand
from crabjax.population.dynamics.year import mature_biomass
from crabjax.population.indexing.formulas import add_by
from crabjax.population.indexing.stock import Builder, State, Stock
from crabjax.population.reference.average_year import Future
from crabjax.population.reference.averages import Averages, MeanFishing
from crabjax.population.reference.limits import Basis, limits, maximum_yield

_WINDOWS = ("recruitment_years", "mortality_years", "season_years", "growth_year")
# These faults are data, so that the corrected OFL needs no second compilation.
SWITCHED_FAULTS = ("inflated_mean_capture_rate", "swapped_catch_equation", "five_newton_steps")


class ReferencePoints:
    def __init__(self, builder: Builder, stock: Stock) -> None:
        model = builder.model
        self.stock, self.averages = stock, Averages(builder)
        self.settings = model.reference_points
        self.years, self.sexes = builder.scope.years, model.sexes
        self.recapture = tuple(season.recapture for season in model.seasons)
        natural = self.settings.natural_mortality or 0.0
        self.tier_4_m = np.array(builder.scope.term(natural, model.last_year).node)
        self.whole_f_each = "whole_f_for_each_fleet" in model.conventions
        self.fleet_windows = []
        for average in (model.fleet(name).average for name in self.averages.fleets):
            curves = average.curve_years or average.years
            self.fleet_windows.append((average.years, curves, average.handling_years or curves))

    def windows(self, last_year: int) -> Data:
        """Which years each average covers, when the model ends in `last_year`."""

        def marked(ranges: str) -> np.ndarray:
            first = int(self.years[0])
            years = [max(y, first) for y in expand(ranges, first, last_year) if y <= last_year]
            inside = np.isin(self.years, years)
            if not inside.any():
                raise InputError(
                    f"The reference points average over '{ranges}', which holds no year of a "
                    f"model that ends in {last_year}. Peel fewer years, or count from 'last'."
                )
            return 1.0 * inside

        windows = {name: marked(getattr(self.settings, name)) for name in _WINDOWS}
        fleets = np.array([[marked(ranges) for ranges in fleet] for fleet in self.fleet_windows])
        return {
            **{name: w / w.sum() for name, w in windows.items()},
            "fleets": fleets.swapaxes(0, 1),
        }

    def future(self, state: State, data: Data) -> Future:
        """Average conditions, with fisheries open as they are in a projection."""
        windows, (inflated, swapped, _) = data["windows"], data["faults"]

        def mean(window: str, by_year: Array) -> Array:
            return by_year[0] if len(by_year) == 1 else jnp.tensordot(windows[window], by_year, 1)

        stock, averages = self.stock, self.averages
        fishing = averages(state, windows["fleets"], inflated)
        if self.whole_f_each:
            fishing, mean_f = _each_at_one(fishing, averages.directed), jnp.ones(())
        elif self.settings.f_is == "largest":
            mean_f = jnp.tensordot(1.0 * averages.directed, fishing.capturing, 1)[0].max()
        else:
            mean_f = fishing.fully_selected @ (1.0 * averages.directed)
        shares = mean("season_years", state.values(stock.mortality.shares.T))
        natural = mean("mortality_years", state.values(stock.mortality.natural))
        recruits = mean("recruitment_years", state.recruits)
        return Future(
            stock.calendar,
            self.recapture,
            swapped,
            state.growth,
            jax.tree.map(lambda by_year: mean("growth_year", by_year), state.years.molt),
            recruits[:, None] * mean("growth_year", state.recruit_sizes),
            shares[:, None, None, None, None] * natural,
            fishing,
            jnp.asarray(averages.directed),
            mean_f,
            jnp.asarray(averages.in_projection),
            mean("growth_year", state.weight),
            mean("growth_year", state.ogive),
            jnp.asarray(stock.sex_weight),
        )

    def basis(self, state: State, data: Data) -> Basis:
        last, mmb = data["last_year"] - self.years[0], self.stock.at_mating(state)[1]
        return Basis(
            self.future(state, data),
            jnp.asarray(self.averages.in_equilibrium),
            state.numbers[0][last + 1],
            self.settings.b_msy_share * data["windows"]["recruitment_years"] @ mmb,
            state.values(self.tier_4_m),
            data["faults"][2],
        )

    def __call__(self, state: State, data: Data) -> dict[str, Array]:
        basis, spin_up = self.basis(state, data), self.settings.spin_up
        future, steady = basis.future, basis.steady
        by_sex, mmb = self.stock.at_mating(state)
        b100, b_msy, f_msy, f_ofl, outcome = limits(basis, self.settings)
        series = {"mmb": mmb[:-1], "recruitment": state.recruits[:-1].sum(1)}
        if len(self.sexes) == 2:
            series["mfb"] = by_sex[:-1, 1]
        return {
            **series,
            "mean_recruitment": future.recruits.sum(),
            "b100": b100,
            "b_msy": b_msy,
            "f_msy": f_msy,
            "msy": steady.at_equilibrium(steady.scaling(f_msy), spin_up).killed.sum(),
            "current_mmb": mmb[data["last_year"] - self.years[0]],
            "projected_mmb": outcome.mature_biomass,
            "f_ofl": f_ofl,
            "ofl": outcome.killed.sum(),
            "ofl_retained": outcome.retained.sum(),
            **({} if state.curve is None else maximum_yield(steady, state.curve, spin_up)),
            **self._winter_and_summer(basis, b_msy, f_msy),
            **self._parts("retained", outcome.retained),
            **self._parts("discard_mortality", outcome.killed - outcome.retained),
        }

    def _winter_and_summer(self, basis: Basis, b_msy: Array, f_msy: Array) -> dict[str, Array]:
        """Status is that before either fishery, so nothing is solved. Only males count."""
        if (split := self.settings.winter_and_summer) is None:
            return {}
        future, rule = basis.future, (self.settings.alpha, self.settings.beta)
        own = 1.0 * (self.averages.fleet == self.averages.fleets.index(split.summer_fleet))
        rates = (jnp.tensordot(own, one, 1) for one in future.fishing)
        whole, caught, kept, killed = (one[0] if one.ndim else one for one in rates)
        legal = kept / jnp.where(caught > 0, caught, 1.0)
        dying = (killed - kept).sum() / jnp.maximum((caught - kept).sum(), 1e-300)
        legal = legal if split.legal is None else jnp.array(split.legal)
        selected = (basis.now * future.weight)[0] * caught / whole
        mmb = mature_biomass(basis.now, future.weight, future.ogive) @ future.sex_weight
        f = f_msy * control_rule(mmb / b_msy, *rule)
        between = split.winter_to_summer * future.natural.sum(0)[0]
        retained, sublegal = (
            winter_and_summer(selected * share, f, between, split.winter_share, jnp)
            for share in (legal, 1 - legal)
        )
        return {
            "winter_mmb": mmb,
            "f_winter_summer": f,
            "winter_summer_ofl": retained,
            "winter_ofl": split.winter_share * retained,
            "summer_ofl": (1 - split.winter_share) * retained,
            "unretained_ofl": dying * sublegal,
        }

    def _parts(self, fate: str, by_fishery: Array) -> dict[str, Array]:
        fleets = self.averages.fleets
        by_fleet = add_by(by_fishery, self.averages.fleet, len(fleets))
        return {
            f"ofl/{fleet}/{fate}/{sex}": by_fleet[f, x]
            for f, fleet in enumerate(fleets)
            for x, sex in enumerate(self.sexes)
        }


def _each_at_one(fishing: MeanFishing, directed: np.ndarray) -> MeanFishing:
    """The directed fisheries, each rescaled to a fully selected rate of 1."""
    scale = jnp.where(directed, 1 / fishing.fully_selected, 1.0)
    return MeanFishing(*(rates * scale.reshape(-1, *[1] * (rates.ndim - 1)) for rates in fishing))
