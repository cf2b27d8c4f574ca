"""Tier 4 from a survey: carry mature male biomass (MMB) to mating, then set the OFL.

Each year runs survey, fishery, mating. The fishery is a pulse. Where crab recruit before
mating, as Tanner crab do, MMB at mating is worked back from the next year's survey.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from crabjax.management.control_rule import solve_control_rule


class Tier4(NamedTuple):
    """Series are by year, and each set of years is a series of weights that sum to one."""

    retained: Any
    mature_male_discards: Any  # mortality
    b_msy_years: Any
    discard_years: Any
    assessment_year: Any
    mature_male_share: Any  # of all discard mortality
    natural_mortality: Any
    survey_to_fishery: Any
    fishery_to_mating: Any
    recruits_before_mating: Any
    gamma: Any
    alpha: Any
    beta: Any


class YearAhead(NamedTuple):
    fished: Any  # MMB just before the fishery
    discard_rate: Any
    mature_male_share: Any
    to_mating: Any  # survival
    recruitment: Any

    def mmb(self, f: Array) -> Array:
        left = self.fished * (jnp.exp(-f) - self.discard_rate)
        return left * self.to_mating + self.recruitment

    def catch(self, f: Array) -> tuple[Array, Array]:
        """Retained, and dead discards of all crab."""
        return -self.fished * jnp.expm1(
            -f
        ), self.discard_rate * self.fished / self.mature_male_share


def tier4(survey: Float[Array, " year"], stock: Tier4) -> tuple[dict[str, Array], YearAhead]:
    """The series mean nothing from the assessment year on."""
    m = stock.natural_mortality
    to_mating = jnp.exp(-m * stock.fishery_to_mating)
    before_fishery = survey * jnp.exp(-m * stock.survey_to_fishery)
    after_fishery = before_fishery - stock.retained - stock.mature_male_discards
    survivors = after_fishery * to_mating
    to_next_survey = 1 - stock.survey_to_fishery - stock.fishery_to_mating
    from_next_survey = jnp.roll(survey, -1) * jnp.exp(m * to_next_survey)
    at_mating = jnp.where(stock.recruits_before_mating, from_next_survey, survivors)
    recruitment = jnp.where(stock.recruits_before_mating, at_mating - survivors, 0.0)

    b_msy, f_msy = stock.b_msy_years @ at_mating, stock.gamma * m
    ahead = YearAhead(
        stock.assessment_year @ before_fishery,
        stock.discard_years @ (stock.mature_male_discards / before_fishery),
        stock.mature_male_share,
        to_mating,
        stock.b_msy_years @ recruitment,
    )
    f_ofl = f_msy * solve_control_rule(
        lambda share: ahead.mmb(share * f_msy) / b_msy, stock.alpha, stock.beta
    )
    retained, discarded = ahead.catch(f_ofl)
    derived = {
        "survey_mmb": survey,
        "mmb_before_fishery": before_fishery,
        "mmb_after_fishery": after_fishery,
        "mmb": at_mating,
        "recruitment": recruitment,
        "b_msy": b_msy,
        "mean_recruitment": ahead.recruitment,
        "discard_rate": ahead.discard_rate,
        "current_mmb": jnp.roll(stock.assessment_year, -1) @ at_mating,
        "projected_mmb": ahead.mmb(f_ofl),
        "f_msy": f_msy,
        "f_ofl": f_ofl,
        "ofl": retained + discarded,
        "ofl/retained": retained,
        "ofl/discards": discarded,
    }
    return derived, ahead


def winter_and_summer(biomass: Any, f: Any, m_between: Any, winter_share: float, xp: Any) -> Any:
    """The catch of two pulses that share `f` so that the first takes `winter_share` of it."""
    survival = xp.exp(-m_between)
    return (-biomass * xp.expm1(-f) * survival / (1 - winter_share * (1 - survival))).sum()
