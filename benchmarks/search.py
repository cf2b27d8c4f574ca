"""Compare ways of finding snow crab's best optimum, by the gradients that they spend.

    python benchmarks/search.py [ways] [published] [cause] [tanner] [--starts 10]

ways: jitters against searches, from the published estimates and from five poor jittered starts.
published: a search from each snow crab author's estimates.
cause: how many optima remain after each of some small changes to the model.
"""

import argparse
import json
import os
import time
import warnings
from pathlib import Path

import numpy as np

import crabjax
from crabjax.inference.optima.account import NEAR
from crabjax.inference.optima.explore import explore
from crabjax.inference.optima.hops import FRACTION, jittered
from crabjax.inference.solve import solve

REFERENCE = Path(os.environ.get("CRABJAX_REFERENCE", "../shared/reference"))
SNOW = REFERENCE / "gmacs/SNOW/inputs"
TARGET = -19171.7241  # where a plain fit from the control file ends


def searched(label, model, parameters, starts):
    began = time.perf_counter()
    fit = crabjax.fit(model, parameters, search=True, starts=starts, progress=False)
    found, ofl = fit.account.found, fit.point.derived["ofl"]
    print(
        f"{label}: from {found.first.objective:.4f} to {fit.objective:.4f} (OFL {ofl:.5g}, "
        f"converged {fit.converged}) in {time.perf_counter() - began:.0f} s and "
        f"{found.gradients:,} gradients; {found.within(NEAR)} optima within {NEAR:g}, chance of a "
        f"better {found.chance_of_better:.0%}",
        flush=True,
    )
    return fit


def spent_to_reach(found, target):
    """Gradients after the first fit, or NaN. Gains are in the sum of all terms."""
    anchors = found.best.terms.sum() - found.best.objective
    return next((spent for spent, value in found.gains if value - anchors < target + 2e-3), np.nan)


def ways(starts, jitters=30):
    plain = crabjax.fit(SNOW, progress=False)
    runs = crabjax.jitter(plain, jitters, progress=False).solutions
    reached, cost = sum(one.objective < TARGET for one in runs), sum(r.evaluations for r in runs)
    print(f"jitter: {reached} of {jitters} reach {TARGET}, at {cost / max(reached, 1):,.0f} each")
    fit = searched("published estimates", SNOW, SNOW / "gmacs.par", starts)
    print(f"  reached after {spent_to_reach(fit.account.found, TARGET):,} gradients")
    print(fit.optima.round(3).to_string(index=False))
    poor(plain, [one for one in runs if one.objective > TARGET][:5], starts)


def poor(plain, fits, starts):
    """The control file's own values, which are lucky, are not among these searches' starts."""
    problem = plain.point.problem
    for seed, fit in enumerate(fits, 1):
        began = time.perf_counter()
        free, initial = problem.parameters.free, problem.parameters.start
        scattered = [jittered(problem, free, FRACTION, seed, run) for run in range(starts)]
        found = explore(solve(fit.starts(problem), phased=False), scattered, initial, seed=seed)
        print(
            f"jittered start at {fit.objective - TARGET:+.1f}: reached after "
            f"{spent_to_reach(found, TARGET):,} gradients; ends at {found.best.objective:.4f} in "
            f"{time.perf_counter() - began:.0f} s",
            flush=True,
        )


def published(starts):
    for case in sorted((REFERENCE / "published").glob("snow-*")):
        theirs = json.loads((case / "expected.json").read_text())["objective"]
        estimates = crabjax.verify(case / "inputs").estimates
        searched(f"{case.name} (author {theirs:.4f})", case / "inputs", estimates, starts)


def cause(starts):
    model = crabjax.load(SNOW)

    def multinomial(chosen):
        changed = [
            one.but(likelihood="multinomial") if chosen(one) else one
            for one in model.size_compositions
        ]
        return model.but(size_compositions=tuple(changed))

    even = model.parameters["logit_male_share"].but(start=0.0, phase=-1)
    surveys = {fleet.name for fleet in model.fleets if not fleet.fishing}
    changes = {
        "an even sex ratio": model.but(parameters={**model.parameters, "logit_male_share": even}),
        "multinomial survey sizes": multinomial(lambda one: one.fleet in surveys),
        "multinomial sizes": multinomial(lambda one: True),
    }
    for label, changed in changes.items():
        print(searched(label, changed, None, starts).optima.round(3).to_string(index=False))


def tanner(starts):
    searched("2025 Tanner", REFERENCE / "tcsam02/tanner-2025/inputs", None, starts)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (ways, published, cause, tanner)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--starts", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.studies:
        studies[name](options.starts)
