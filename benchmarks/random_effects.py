"""Random effects in the size-structured model: recovery, speed, NUTS and snow crab.

    python benchmarks/random_effects.py [recovery] [st-matthew] [tanner] [snow]

Give CRABJAX_CACHE an empty folder to include compilation. The exit status is 1 if a result
falls short.
"""

import os
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import crabjax
from crabjax.inference.solve import solve
from crabjax.studies.laplace_check import replicated

DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "reference"
REFERENCE = Path(os.environ.get("CRABJAX_REFERENCE", DEFAULT))
SD = "recruitment_process_sd"
TRUE_SD = 0.6
DATA_SETS = 100


def recovery() -> bool:
    """New recruitments and data about the fit of st-matthew, each refitted from the usual start.

    Its compositions are drawn from a multinomial, so they are fitted as one.
    """
    model = crabjax.load("st-matthew", random="recruitment")
    sizes = tuple(series.but(likelihood="multinomial") for series in model.size_compositions)
    fit = crabjax.fit(model.but(size_compositions=sizes), progress=False)
    problem, truth = fit.point.problem, fit.point.x.copy()
    position = problem.parameters.names.index(SD)
    truth[position] = np.log(TRUE_SD)
    estimates, covered = [], 0
    for number in range(DATA_SETS):
        simulated = replicated(fit.model, problem, truth, 1, number)
        refit = solve(simulated.starting_at(problem.parameters.start))
        if refit.converged:
            estimates.append(np.exp(refit.x[position]))
            covered += abs(refit.x - truth)[position] <= 1.96 * refit.parameter_se[position]
        if (number + 1) % 20 == 0:
            print(
                f"recovery: {len(estimates)} of {number + 1} converged; median SD "
                f"{np.median(estimates):.4f} (true {TRUE_SD}); {covered} intervals cover it",
                flush=True,
            )
    return abs(np.median(estimates) / TRUE_SD - 1) <= 0.1 and covered >= 88


def fit_and_sample(model: str | Path, seconds: float) -> bool:
    cpu, wall = time.process_time(), time.perf_counter()
    fit = crabjax.fit(model, random="recruitment", progress=False)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    sd, se = fit.estimates.loc[SD, ["estimate", "se"]]
    print(
        f"{fit!r}: {cpu:.0f} CPU s, {wall:.0f} s, {memory:.2f} GB, {fit.point.evaluations} "
        f"gradients; SD {sd:.4f} (se {se:.4f})",
        flush=True,
    )
    posterior = crabjax.sample(fit, progress=False)
    drawn = np.exp(posterior.draws.values[..., posterior.draws.names.index(SD)])
    low, high = np.quantile(drawn, [0.1, 0.9])
    summary = posterior.summary()
    facts = {k: summary[k] for k in ("divergences", "min_ess_bulk", "max_r_hat", "trusted")}
    print(
        f"  central 80% of its posterior: {low:.4f} to {high:.4f}; "
        f"its ESS {posterior.estimates.loc[SD, 'ess_bulk']:.0f}; {facts}",
        flush=True,
    )
    print(posterior.estimates.nsmallest(3, "ess_bulk")[["ess_bulk", "r_hat"]].to_string())
    return fit.converged and cpu < seconds and memory < 4 and low < sd < high


def snow(peels: int = 5) -> bool:
    """The assessment's mortality events, and random mortality with and without them."""
    model = crabjax.load(REFERENCE / "gmacs" / "SNOW" / "inputs")
    events = [name for name in model.parameters if name.endswith(("_2018", "_2019", "_2020"))]
    none = {name: model.parameters[name].but(start=0.0, phase=0) for name in events}
    plain = model.but(parameters={**model.parameters, **none})
    cases = {
        "as assessed": model,
        "random, in place of the events": crabjax.load(plain, random="natural_mortality"),
        "random, beside the events": crabjax.load(model, random="natural_mortality"),
    }
    passed = True
    for label, case in cases.items():
        fit = crabjax.fit(case, progress=False)
        print(f"{label}: {fit!r}, {fit.point.n_parameters} parameters")
        print(fit.processes[["process", "estimate", "se"]].to_string(index=False))
        print(fit.reference_points.loc[["b_msy", "f_msy", "projected_mmb", "ofl"]].to_string())
        print(male_mortality(fit).round(2).to_string())
        mmb = fit.timeseries.query("quantity == 'mmb'").set_index("year")["estimate"]
        print("MMB:", mmb.loc[2017:].round(1).to_dict(), flush=True)
        peeled = crabjax.retro(fit, peels, progress=False)
        print(peeled.peels[["last_year", "converged", "mmb_difference"]].to_string(index=False))
        print(f"Mohn's rho: {peeled.mohns_rho} ({time.process_time():.0f} CPU s)", flush=True)
        passed &= fit.converged and peeled.trusted
    return passed


def male_mortality(fit: "crabjax.results.fit.Fit") -> pd.DataFrame:
    values, rates = fit.estimates["estimate"], {}
    for maturity in ("immature", "mature"):
        offset = f"log_M_offset_male_{maturity}"
        names = (offset, offset + "_{}", "natural_mortality_devs[{}]")
        logs = {y: sum(values.get(n.format(y), 0.0) for n in names) for y in range(2016, 2022)}
        rates[maturity] = values["natural_mortality_male_mature"] * np.exp(pd.Series(logs))
    return pd.DataFrame(rates).T


PARTS = {
    "recovery": recovery,
    "st-matthew": lambda: fit_and_sample("st-matthew", 60),
    "tanner": lambda: fit_and_sample(REFERENCE / "tcsam02/tanner-2025/inputs", 600),
    "snow": snow,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(not all([PARTS[name]() for name in sys.argv[1:] or PARTS]))  # noqa: C419
