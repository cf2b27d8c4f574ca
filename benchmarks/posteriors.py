"""Fit and sample real stocks with the default settings, and compare the draws with the goals.

    python benchmarks/posteriors.py [STOCK...] [--seed N]

Times are by the clock, and include the fit, the short search and any compiling.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import crabjax

REFERENCE = Path(os.environ.get("CRABJAX_REFERENCE", "../shared/reference"))
GMACS = ("SMBKC", "AIGKC_EAG", "NSRKC", "SNOW", "BBRKC", "TANNER")
STOCKS = {
    "st-matthew": "st-matthew",
    "tanner-2025": REFERENCE / "tcsam02/tanner-2025/inputs",
    **{name: REFERENCE / "gmacs" / name / "inputs" for name in GMACS},
}
# This control file fixes other values than its authors' run did.
STARTS = {"TANNER": STOCKS["TANNER"] / "gmacs.par"}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stocks", nargs="*", default=list(STOCKS), help=", ".join(STOCKS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.stocks:
        began = time.perf_counter()
        fit = crabjax.fit(STOCKS[name], STARTS.get(name), progress=False)
        posterior = crabjax.sample(fit, seed=options.seed, progress=False)
        found, seconds = posterior.summary(), time.perf_counter() - began
        ofl, divergent = found["ofl"], found["divergences"] / (found["chains"] * found["draws"])
        met = found["trusted"] and ofl["ess_bulk"] >= 1000 and ofl["r_hat"] <= 1.01
        met &= found["min_ess_bulk"] >= 200 and found["max_r_hat"] <= 1.02 and divergent < 0.001
        print(
            f"{name}: {seconds:.0f} s, {found['draws']} draws a chain; OFL {ofl['median']:.5g} "
            f"(sd {ofl['sd']:.3g}), ESS {ofl['ess_bulk']:.0f}, R-hat {ofl['r_hat']:.3f}; every "
            f"parameter {found['min_ess_bulk']:.0f}, {found['max_r_hat']:.3f}; "
            f"{found['divergences']} divergent; goals {'met' if met else 'MISSED'}\n"
            f"  ridges: {', '.join(found['ridges']) or 'none'}\n"
            f"  leaps: {', '.join(found['leaps']) or 'none'}\n"
            f"  slowest: {', '.join(posterior.estimates['ess_bulk'].nsmallest(3).index)}\n"
            f"{posterior.optima.round(3).to_string(index=False)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
