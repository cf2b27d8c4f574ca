"""F_OFL from reference points that are already known, as in Tiers 1 to 4."""

import math
from collections.abc import Sequence

import numpy as np

from crabjax import runtime
from crabjax.errors import InputError
from crabjax.management.control_rule import ALPHA, BETA, control_rule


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
) -> dict[str, float]:
    """Tier 4 as the Pribilof red and golden king crab chapters explore it.

    Status comes from the survey decayed to mating, with no catch removed, so nothing is solved.
    """
    mmb = survey_mmb * math.exp(-natural_mortality * survey_to_mating)
    rate = f_ofl(mmb, b_msy, gamma * natural_mortality, alpha=alpha, beta=beta)
    ofl = -mmb * math.expm1(-rate)
    return {"projected_mmb": mmb, "status_ratio": mmb / b_msy, "f_ofl": rate, "ofl": ofl}
