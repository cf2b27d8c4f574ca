"""Fit and peel the six GMACS stocks, and compare each fit with GMACS's own.

    python benchmarks/gmacs_fits.py [fit] [retro] [STOCK ...]

The exit status is 1 if any result falls short.
"""

import json
import os
import sys
import time
import warnings
from pathlib import Path

import crabjax

DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "reference"
GMACS = Path(os.environ.get("CRABJAX_REFERENCE", DEFAULT)) / "gmacs"
STOCKS = ("SMBKC", "NSRKC", "AIGKC_EAG", "BBRKC", "SNOW", "TANNER")
STUDIES = ("fit", "retro")


def report(label: str, passed: bool, started: float, facts: str, checks: tuple) -> bool:
    verdict = "ok" if passed else "FALLS SHORT"
    print(f"{label}: {verdict}; {facts} ({time.process_time() - started:.0f} CPU s)", flush=True)
    for check in checks:
        if not check.passed or (check.name == "uninformed" and label.endswith("fit")):
            print(f"  {check.finding}", flush=True)
    return passed


def study(stock: str, studies: list[str]) -> list[bool]:
    inputs = GMACS / stock / "inputs"
    theirs = json.loads((GMACS / stock / "expected" / "summary.json").read_text())["timing"]["fit"]
    # GMACS's own fit of this development model did not start from the control file.
    start = inputs / "gmacs.par" if stock == "TANNER" else None

    started = time.process_time()
    fit = crabjax.fit(inputs, start, progress=False)
    gap = fit.objective - theirs["objective_reached"]
    ofl, se, _ = fit.reference_points.loc["ofl"]
    facts = (
        f"objective {fit.objective:.6f}, {gap:+.6f} from GMACS; OFL {ofl:.6g} (se {se:.4g}); "
        f"{fit.point.evaluations} gradients"
    )
    passed = [report(f"{stock} fit", fit.converged and gap < 1e-4, started, facts, fit.checks)]
    if "retro" in studies:
        started = time.process_time()
        retro = crabjax.retro(fit, 5, progress=False)
        facts = f"{retro.peels['converged'].sum()} of 5 peels, rho {retro.mohns_rho['mmb']:+.3f}"
        passed.append(report(f"{stock} retro", retro.trusted, started, facts, retro.checks))
    return passed


if __name__ == "__main__":
    words = sys.argv[1:]
    if set(words) - {*STUDIES, *STOCKS}:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")  # failures are reported above
    studies = [word for word in words if word in STUDIES] or list(STUDIES)
    stocks = [word for word in words if word in STOCKS] or STOCKS
    results = [passed for stock in stocks for passed in study(stock, studies)]
    sys.exit(not all(results))
