"""Projections and refits of the imported assessments, at their published parameters.

python benchmarks/mse_models.py settle [STOCK ...]   Tier 3: F35 leads to B35, F_OFL to the OFL
python benchmarks/mse_models.py refit [STOCK ...]    five years of the closed loop
"""

import sys
import time

import numpy as np
from mse_thesis import REFERENCE

import crabjax
from crabjax import runtime
from crabjax.futures.managed_stock import ManagedStock
from crabjax.futures.outlook import Outlooks
from crabjax.results.setup import Setup

TIER_3 = ("tanner-2025", "BBRKC", "SNOW", "AIGKC_EAG", "TANNER")
STOCKS = (*TIER_3, "SMBKC", "NSRKC")


def files(stock: str) -> tuple:
    if stock == "tanner-2025":
        folder = REFERENCE / "tcsam02" / stock
        return folder / "inputs", folder / "expected" / "optimum.par"
    folder = REFERENCE / "gmacs" / stock / "inputs"
    return folder, folder / "gmacs.par"


def settle(stock: str) -> None:
    setup = Setup.of(*files(stock), corrected=True)
    outlooks = Outlooks(setup.model, setup.start)
    now = outlooks.at(outlooks.problem.parameters.start[None])[0]
    mean, future = now.rates["recruits"].sum(), ManagedStock(now)
    first = future.harvest.pass_year(now.numbers, now.f_ofl, mean).totals.total_catch
    for _ in range(400):
        future.pass_year(now.f_msy, lambda *_: mean)
    gaps = future.mmb[-1] / now.b_msy - 1, first / now.ofl - 1
    print("{}: MMB against B35 {:+.1e}; catch against the OFL {:+.1e}".format(stock, *gaps))


def refit(stock: str) -> None:
    start, truth = time.process_time(), crabjax.evaluate(*files(stock))
    rule = {"half": lambda now: now.ofl_retained / 2}
    settings = {"estimator": "refit", "large_size": 0, "workers": 1, "progress": False}
    result = crabjax.mse(truth, rule, replicates=1, years=5, **settings)
    years = result.trajectories
    first = years["estimated_ofl"][0] / truth.point.derived["ofl"]
    print(
        f"{stock}: {len(result.failures)} of 4 refits failed, in "
        f"{time.process_time() - start:.0f} CPU s with compilation\n"
        f"  first OFL against the model's {first:.6f}"
        f"; estimated over true OFL {np.round((years['estimated_ofl'] / years['ofl']).tolist(), 2)}"
        f"; gradients {years['gradient_evaluations'].tolist()}"
    )


if __name__ == "__main__":
    study, *stocks = sys.argv[1:] or [""]
    if study not in ("settle", "refit") or set(stocks) - set(STOCKS):
        sys.exit(__doc__)
    for stock in stocks or (TIER_3 if study == "settle" else STOCKS):
        with runtime.computing():
            globals()[study](stock)
