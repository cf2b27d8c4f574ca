"""Rebuilding times in the Council's forms, and next year's MMB over a range of catches."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from crabjax.futures.outlook import Outlook
from crabjax.futures.step import Harvest, Totals

STANDARD_YEARS = 10.0
_OLDEST = 200  # years after recruitment
_CATCH_STEPS = 10


def chance_above(status: np.ndarray, status_now: np.ndarray) -> np.ndarray:
    """From year 0: the share of futures above their own B_MSY in that year."""
    return (np.column_stack([status_now, status]) > 1).mean(0)


def years_until_half(chance: np.ndarray) -> float:
    """Interpolated between years, from year 0. NaN if that is beyond the projection."""
    year = int((chance >= 0.5).argmax())
    if year == 0:
        return 0.0 if chance[0] >= 0.5 else math.nan
    return year - float((chance[year] - 0.5) / (chance[year] - chance[year - 1]))


def longest_times(t_min: float, generation: float, at_75_percent: float) -> dict[str, float]:
    """The three forms of T_max."""
    forms = {
        "plus_generation": t_min + generation,
        "twice_t_min": 2 * t_min,
        "at_75_percent": at_75_percent,
    }
    return dict.fromkeys(forms, STANDARD_YEARS) if t_min <= STANDARD_YEARS else forms


def generation_time(outlook: Outlook, lag: int) -> float:
    """The mean years from a mating to those of its recruits, weighted by their unfished MMB."""
    harvest, numbers, mmb = Harvest(outlook), np.zeros_like(outlook.numbers), []
    for age in range(_OLDEST):
        passed = harvest.pass_year(numbers, 0.0, float(age == 0), bycatch=False)
        numbers = passed.numbers
        mmb.append(passed.totals.mmb)
    return lag + float(np.average(np.arange(_OLDEST), weights=mmb))


def catch_options(
    central: Outlook, drawn: Sequence[Outlook], catches: Sequence[float]
) -> pd.DataFrame:
    """Next year under retained catches from none to that at F_MSY, at F_OFL, and as given."""

    def after(harvest: Harvest, f: float) -> Totals:
        outlook = harvest.outlook
        return harvest.pass_year(outlook.numbers, f, outlook.rates["recruits"].sum()).totals

    def status(harvest: Harvest, catch: float) -> float:
        f = harvest.f_for(harvest.outlook.numbers, catch)
        return after(harvest, f).mmb / harvest.outlook.b_msy

    harvest = Harvest(central)
    most = after(harvest, central.f_msy).retained
    between = (most * np.arange(1, _CATCH_STEPS) / _CATCH_STEPS).tolist()
    rates = {harvest.f_for(central.numbers, catch): "" for catch in (*between, *catches)}
    rates |= {0.0: "no directed fishing", central.f_msy: "F_MSY", central.f_ofl: "F_OFL"}
    rows = [(rates[f], f, *after(harvest, f)) for f in sorted(rates)]
    table = pd.DataFrame(rows, columns=["basis", "f", *Totals._fields])
    table = table[["basis", "f", "retained", "total_catch", "mmb"]]
    table = table.assign(mmb_over_b_msy=table["mmb"] / central.b_msy)
    if not drawn:
        return table
    ratios = [[status(own, catch) for catch in table["retained"]] for own in map(Harvest, drawn)]
    low, high = np.quantile(ratios, [0.025, 0.975], axis=0)
    return table.assign(mmb_over_b_msy_q025=low, mmb_over_b_msy_q975=high)
