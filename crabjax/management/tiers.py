"""F_OFL from reference points that are already known, as in Tiers 1 to 4."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from crabjax import runtime
from crabjax.errors import InputError
from crabjax.management.control_rule import ALPHA, BETA, control_rule
from crabjax.management.tier4 import winter_and_summer

CATCH_EQUATIONS: dict[str, Callable[[float, float], float]] = {
    "linear": lambda f, m: f,
    "exponential": lambda f, m: -math.expm1(-f),
    "baranov": lambda f, m: -math.expm1(-f - m) * f / (f + m) if f else 0.0,
}
"""The share of the biomass that is caught, given F and M."""


def f_ofl(
    biomass: float,
    b_msy: float,
    f_msy: float | Sequence[float],
    *,
    alpha: float = ALPHA,
    beta: float = BETA,
) -> float:
    """The directed F_OFL, where `biomass` is MMB at mating once the OFL is caught.

    `f_msy` is a point estimate (Tier 2), its proxy (Tiers 3 and 4), or draws from its
    distribution (Tier 1), whose arithmetic mean is used.
    """
    rates = np.atleast_1d(np.asarray(f_msy, float))
    if not (0 <= biomass < math.inf and 0 < b_msy < math.inf):
        raise InputError(f"Biomass and B_MSY must be positive, not {biomass} and {b_msy}.")
    if not (rates.size and np.isfinite(rates).all() and (rates >= 0).all()):
        raise InputError("F_MSY must be one or more rates, none of them negative or missing.")
    if not 0 <= alpha <= beta < 1:
        raise InputError(f"The control rule needs 0 <= alpha <= beta < 1, not {alpha}, {beta}.")
    with runtime.computing():
        return float(rates.mean() * control_rule(biomass / b_msy, alpha, beta))


def unprojected_ofl(
    survey_mmb: float,
    b_msy: float,
    natural_mortality: float,
    survey_to_mating: float,
    *,
    gamma: float = 1.0,
    alpha: float = ALPHA,
    beta: float = BETA,
    equation: str = "exponential",
    flat: bool = False,
) -> dict[str, float]:
    """Tier 4 with no catch removed before status is found, so that nothing is solved.

    The Pribilof king crab chapters decay the survey to mating, and the fallback does not.
    `equation` is linear, exponential or baranov. The `flat` rule has no slope above beta.
    """
    if equation not in CATCH_EQUATIONS:
        raise InputError(f"The catch equation is {', '.join(CATCH_EQUATIONS)}, not {equation!r}.")
    mmb = survey_mmb * math.exp(-natural_mortality * survey_to_mating)
    f_msy = gamma * natural_mortality
    rate = f_ofl(mmb, b_msy, f_msy, alpha=alpha, beta=beta)
    rate = f_msy if flat and rate > 0 else rate
    ofl = mmb * CATCH_EQUATIONS[equation](rate, natural_mortality)
    return {"projected_mmb": mmb, "status_ratio": mmb / b_msy, "f_ofl": rate, "ofl": ofl}


def winter_summer_ofl(
    legal_biomass: float | Sequence[float],
    f_ofl: float,
    natural_mortality: float | Sequence[float],
    *,
    winter_share: float = 0.16,
    winter_to_summer: float = 0.42,
) -> dict[str, float]:
    """Norton Sound's retained OFL, and its `winter` and `summer` parts.

    `legal_biomass` is what the summer fishery selects on 1 February. It and M may be by size.
    """
    legal, m = np.atleast_1d(np.asarray(legal_biomass, float), np.asarray(natural_mortality, float))
    if m.size not in (1, legal.size):
        raise InputError(f"There are {legal.size} sizes of legal biomass, and {m.size} of M.")
    if not all(0 <= value < math.inf for value in (*legal, *m, f_ofl, winter_to_summer)):
        raise InputError("Biomass, F, M and the time to summer must be finite, and not negative.")
    if not 0 <= winter_share < 1:
        raise InputError(f"Winter's share of the catch is from 0 to under 1, not {winter_share}.")
    ofl = float(winter_and_summer(legal, f_ofl, m * winter_to_summer, winter_share, np))
    return {"ofl": ofl, "winter": winter_share * ofl, "summer": (1 - winter_share) * ofl}
