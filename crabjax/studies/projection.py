"""Futures of a stock under fixed policies, with every policy given the same recruits."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from crabjax.inference.batch import Progress
from crabjax.management.harvest_rules import tac_under
from crabjax.management.stock_recruit import Curve
from crabjax.population.harvest import Harvest, Totals
from crabjax.population.outlook import Outlook
from crabjax.studies.managed_stock import ManagedStock, Management
from crabjax.studies.recruits import Recruitment, Recruits, stream

COLUMNS = ("f", "tac", *Totals._fields, "recruitment", "b_msy")


class Scenario(NamedTuple):
    name: str
    policy: str  # "no_fishing", "f", "f_msy", "f_ofl", "catch" or "rule"
    value: Any = 0.0  # an F, a multiple of a reference F, a retained catch or a rule


def project_all(
    truths: Sequence[tuple[Outlook, Curve | None]],
    scenarios: Sequence[Scenario],
    years: int,
    recruitment: Recruitment,
    terms: Management | None,
    seed: int,
    progress: Progress,
) -> np.ndarray:
    """[scenario, replicate, year, column]. `terms` are needed only by harvest rules."""
    found, harvest = np.empty((len(scenarios), len(truths), years, len(COLUMNS))), None
    for replicate, (outlook, curve) in enumerate(truths):
        if harvest is None or harvest.outlook is not outlook:
            harvest = Harvest(outlook)
        recruits = recruitment.draw(outlook, curve, years, stream(seed, replicate, 0))
        for row, scenario in enumerate(scenarios):
            stock = ManagedStock(outlook, harvest)
            found[row, replicate] = _project(stock, scenario, years, recruits, terms)
        progress("Projecting", replicate + 1, len(truths))
    return found


def _project(
    stock: ManagedStock,
    scenario: Scenario,
    years: int,
    recruits: Recruits,
    terms: Management | None,
) -> Sequence[tuple[float, ...]]:
    """Reference points stay at today's values, as a rebuilding target does."""
    (name, policy, value), outlook = scenario, stock.outlook
    reference = {"f_msy": outlook.f_msy, "f_ofl": outlook.f_ofl}.get(policy, 1.0)
    rows, tac = [], math.nan
    for _ in range(years):
        if policy == "rule":
            assert terms is not None
            now = stock.situation(terms, outlook.b_msy, tac)
            tac = tac_under(name, value, now)
            f = stock.harvest.f_for(stock.numbers, tac, terms.most_killed(now))
        elif policy == "catch":
            tac, f = value, stock.harvest.f_for(stock.numbers, value)
        else:
            f = value * reference
        totals = stock.pass_year(f, recruits, bycatch=policy != "no_fishing").totals
        rows.append((f, tac, *totals, stock.recruitment[-1], outlook.b_msy))
    return rows


def rebuilt(status: np.ndarray, status_now: np.ndarray) -> np.ndarray:
    """[replicate, year], from year 0: whether MMB has yet been at or above B_MSY."""
    return np.maximum.accumulate(np.column_stack([status_now, status]) >= 1, axis=1)


def years_to_rebuild(has_rebuilt: np.ndarray) -> float:
    """Until half of the futures have rebuilt; NaN if that is beyond the projection."""
    enough = has_rebuilt.mean(0) >= 0.5
    return float(enough.argmax()) if enough.any() else math.nan
