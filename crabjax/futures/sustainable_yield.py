"""F_MSY and B_MSY from a stock-recruit curve, and the OFL of Tiers 1 and 2."""

from collections.abc import Sequence

import numpy as np

from crabjax.futures.outlook import Outlook
from crabjax.futures.step import Harvest
from crabjax.management.stock_recruit import Curve, maximum_yield


def at_msy(outlook: Outlook, curve: Curve) -> dict[str, float]:
    """The curve, and the equilibrium with the largest retained catch. Bycatch goes on."""
    f_msy, steady = maximum_yield(curve, Harvest(outlook).per_recruit)
    recruits = curve.steady_recruits(curve.unfished_per_recruit)
    return {
        "a": curve.a,
        "b": curve.b,
        "sd": curve.sd,
        "steepness": curve.steepness,
        "unfished_recruitment": recruits,
        "b0": recruits * curve.unfished_per_recruit,
        "f_msy": f_msy,
        "b_msy": steady.spawners,
        "msy": steady.killed,
        "msy_retained": steady.retained,
        "at_limit": curve.at_limit,
    }


def tier_limits(outlook: Outlook, b_msy: float, f_msy: Sequence[float]) -> dict[str, float]:
    """One F_MSY is Tier 2. Draws of it are Tier 1, which uses their arithmetic mean."""
    reference, no_sizes = float(np.mean(f_msy)), np.zeros(outlook.numbers.shape[-1])
    found = {"tier": 1 if len(f_msy) > 1 else 2, "f_msy": reference}
    names = ("f_ofl", "projected_mmb", "ofl")
    if not b_msy > 0:
        return found | dict.fromkeys(names, np.nan)
    limits = Harvest(outlook).limits(outlook.numbers, no_sizes, b_msy, reference)
    return found | {name: getattr(limits, name) for name in names}
