"""From the stock today and its average year to B_MSY, F_MSY and the overfishing level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from crabjax.management.control_rule import solve_control_rule
from crabjax.management.roots import MOST_STEPS, falling_root
from crabjax.management.stock_recruit import MOST_F, Curve
from crabjax.model.reference_points import ReferencePoints
from crabjax.population.dynamics.molt import Numbers
from crabjax.population.reference.average_year import Future, Outcome, Scalar


class Basis(NamedTuple):
    """All that the overfishing level takes from a fit."""

    future: Future
    in_equilibrium: Float[Array, "season fishery"]  # 1 where a fishery is open
    now: Numbers
    mean_mmb: Scalar  # B_MSY, in Tier 4
    tier_4_m: Scalar
    five_steps: Array  # whether the search for F_MSY stops after that many

    @property
    def steady(self) -> Future:
        return self.future._replace(seasons=self.in_equilibrium)


class Limits(NamedTuple):
    b100: Scalar
    b_msy: Scalar
    f_msy: Scalar
    f_ofl: Scalar
    outcome: Outcome  # of next year, at F_OFL


def limits(basis: Basis, settings: ReferencePoints) -> Limits:
    future, steady = basis.future, basis.steady
    b100 = steady.at_equilibrium(0 * steady.seasons, settings.spin_up).mature_biomass
    if settings.tier == 3:
        b_msy = settings.target * b100

        def surplus(f: Array) -> Array:
            left = steady.at_equilibrium(steady.scaling(f), settings.spin_up).mature_biomass
            return left / b_msy - 1

        f_msy = falling_root(surplus, 0.5, steps=jnp.where(basis.five_steps, 5, MOST_STEPS))
    else:
        b_msy, f_msy = basis.mean_mmb, settings.gamma * basis.tier_4_m

    def status_after(share: Array) -> Array:
        return future.pass_year(basis.now, future.scaling(share * f_msy)).mature_biomass / b_msy

    f_ofl = f_msy * solve_control_rule(status_after, settings.alpha, settings.beta)
    return Limits(b100, b_msy, f_msy, f_ofl, future.pass_year(basis.now, future.scaling(f_ofl)))


def maximum_yield(steady: Future, curve: Curve, spin_up: int | None) -> dict[str, Array]:
    """The directed F with the largest retained catch under the model's own curve, and its stock."""

    def stock_at(f: Array) -> tuple[Array, Array, Array]:
        one = steady.at_equilibrium(steady.scaling(f), spin_up)
        mean = steady.recruits.sum()
        level = curve.balance(one.mature_biomass / mean, jnp) / mean
        return level * one.retained.sum(), level * one.mature_biomass, level * one.killed.sum()

    def gain(f: Array) -> Array:
        return jax.jvp(lambda f: stock_at(f)[0], (f,), (jnp.ones_like(f),))[1]

    f_msy = falling_root(gain, 0.05, MOST_F)
    _, b_msy, msy = stock_at(f_msy)
    return {
        "f_msy_curve": f_msy,
        "b_msy_curve": jnp.maximum(b_msy, 0.0),
        "msy_curve": jnp.maximum(msy, 0.0),
    }
