"""The performance metrics of Shipley (2020), each with its Monte Carlo standard error.

Years within a replicate are not independent, so every error comes from the differences
between whole replicates.
"""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from crabjax.management.status import MSST_SHARE
from crabjax.model.units import POUNDS_PER_TONNE

ByYear = Float[np.ndarray, "replicate year"]

_ROUNDING = 1e-9  # a catch that was solved to equal a limit does not exceed it
_BOOTSTRAPS = 200


def metrics(
    years: Mapping[str, ByYear], tonnes: float | None, msst_share: float = MSST_SHARE
) -> dict[str, tuple[float, float]]:
    """`tonnes` is the unit of biomass. Without it, the thresholds in pounds are NaN."""
    tac, catch, b_msy = years["tac"], years["total_catch"], years["b_msy"]
    million_lb = 1e6 / POUNDS_PER_TONNE / (tonnes or math.nan)
    was_open = tac[:, :-1] > 0
    change = np.abs(np.diff(tac)) / np.where(was_open, tac[:, :-1], 1.0)
    found = {
        "mean_tac": mean(tac),
        "mean_retained": mean(years["retained"]),
        "aav": mean(change, was_open),
        "p_closure": mean(tac == 0),
        "p_catch_over_ofl": mean(catch > years["ofl"] * (1 + _ROUNDING)),
        "p_catch_over_abc": mean(catch > years["abc"] * (1 + _ROUNDING)),
    }
    for pounds in (5, 10, 20):
        over = mean(tac > pounds * million_lb)
        found[f"p_tac_over_{pounds}mlb"] = over if tonnes else (math.nan, math.nan)
    for suffix, mmb in (("", years["mmb"]), ("_july", years["july_mmb"])):
        found |= {
            f"p_overfished{suffix}": mean(mmb < msst_share * b_msy),
            f"p_below_bmsy{suffix}": mean(mmb < b_msy),
            f"median_mmb{suffix}": median(mmb),
            f"mean_mmb{suffix}": mean(mmb),
            f"mmb_over_bmsy{suffix}": median(mmb / b_msy),
            f"p_mmb_below_ave{suffix}": mean(mmb < years["mmb_ave"]),
        }
    return found


def mean(values: ByYear, counted: np.ndarray | None = None) -> tuple[float, float]:
    """A ratio estimator, since replicates may count different numbers of years."""
    counted = np.ones(values.shape, bool) if counted is None else counted
    totals, counts = (values * counted).sum(1), counted.sum(1)
    if not counts.any():
        return math.nan, math.nan
    estimate = float(totals.sum() / counts.sum())
    if len(values) == 1:
        return estimate, math.nan
    spread = (totals - estimate * counts).std(ddof=1)
    return estimate, float(spread / math.sqrt(len(values)) / counts.mean())


def median(values: ByYear) -> tuple[float, float]:
    """Its error is from a bootstrap of the replicates, with a fixed seed."""
    if len(values) == 1:
        return float(np.median(values)), math.nan
    picks = np.random.default_rng(0).integers(len(values), size=(_BOOTSTRAPS, len(values)))
    again = [np.median(values[pick]) for pick in picks]
    return float(np.median(values)), float(np.std(again, ddof=1))
