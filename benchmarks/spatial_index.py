"""Time the spatio-temporal index, and test its bias and its limits on simulated surveys.

    python benchmarks/spatial_index.py speed [--sdmtmb RSCRIPT] | years | coverage [--surveys N]

`speed` and `coverage` need the reference results, whose folder is CRABJAX_REFERENCE.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import k1

from crabjax import runtime
from crabjax.errors import InputWarning
from crabjax.formats.hauls import read_hauls, read_values
from crabjax.inference.laplace.blocked import BlockedMarginal
from crabjax.spatial.estimate import FieldFit
from crabjax.spatial.problem import build_problem, structure_of

CASES = Path(os.environ.get("CRABJAX_REFERENCE", "../shared/reference")) / "spatial"


def simulated_survey(years, stations, seed=0):
    """Tweedie catches at fixed stations, under Matérn fields with a range of 200 km."""
    rng, side = np.random.default_rng(seed), int(np.ceil(np.sqrt(stations)))
    places = 37.0 * np.stack(np.divmod(np.arange(stations), side), 1)
    apart = np.sqrt(8) / 200 * cdist(places, places) + 1e-9
    root = np.linalg.cholesky(apart * k1(apart) + 1e-9 * np.eye(stations))
    fields = rng.normal(size=(years + 1, stations)) @ root.T
    mean = 0.045 * np.exp(4 + rng.normal(0, 0.4, (years, 1)) + 1.2 * fields[0] + 0.7 * fields[1:])
    catch = rng.gamma(2 / 3 * rng.poisson(mean**0.4 / (0.4 * 3)), 3 * 0.6 * mean**0.6)
    grid = pd.DataFrame(places, columns=["x", "y"])
    hauls = pd.concat([grid.assign(year=1985 + n, response=own) for n, own in enumerate(catch)])
    return hauls.assign(area_swept=0.045), grid.assign(area=37.0**2)


def measured(line, env):
    """The CPU seconds of a new process, and a description of its run."""
    began, quiet = time.perf_counter(), dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    _, status, used = os.wait4(subprocess.Popen(line, env=os.environ | env, **quiet).pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(map(str, line))}")
    cpu, clock = used.ru_utime + used.ru_stime, time.perf_counter() - began
    return cpu, f"{cpu:.1f} CPU s ({clock:.1f} by the clock, {used.ru_maxrss / 1e6:.2f} GB)"


def speed(rscript):
    """Each case's whole command, with an empty cache and then again."""
    for case in sorted(file.parent for file in CASES.glob("*/options.json")):
        line = [sys.executable, "-c", "from crabjax.cli import main; main()", "index"]
        with tempfile.TemporaryDirectory() as cache:
            first, again = (
                measured([*line, case / "options.json"], {"CRABJAX_CACHE": cache}) for _ in "12"
            )
        recorded = json.loads((case / "expected.json").read_text())["cpu_seconds"]
        theirs = (cpu := recorded["fit"] + recorded["index_bias_corrected"]), f"recorded {cpu:.1f}"
        if rscript:
            one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            theirs = measured([rscript, Path(__file__).with_suffix(".R"), case], one_thread)
        print(
            f"{case.name}: {first[1]}, then {again[1]}; sdmTMB {theirs[1]}; "
            f"shares {first[0] / theirs[0]:.2f} and {again[0] / theirs[0]:.2f}",
            flush=True,
        )


def years():
    """A whole fit with its standard errors and its corrected index, once compiled."""
    for count in (10, 20, 40, 80):
        model = read_hauls(*simulated_survey(count, 375), settings={"knots": 100})
        with runtime.computing(), runtime.one_blas_thread():
            for _ in ("to compile", "to time"):
                began, fit = time.process_time(), FieldFit.of(model, {})
                assert fit.laplace.converged and len(fit.index) == count
                cpu = time.process_time() - began
        evaluations = fit.laplace.marginal.evaluations
        print(
            f"{count} years: {cpu:.1f} CPU s, {cpu / count:.3f} a year, {evaluations} evaluations"
        )


def coverage(surveys):
    """Fields and catches are drawn at sdmTMB's estimates, and each survey is fitted afresh.

    A year with no catch at all has no mean of its own. It is left out, as the command advises.
    """
    case = CASES / "snow-poisson-link-iid"
    model, given = read_hauls(case / "options.json"), read_values(case / "expected.json")
    problem, structure = build_problem(model), structure_of(model)
    truth = np.array([given.get(name, 0.0) for name in problem.parameters.names])
    hauls = problem.data["hauls"]

    @runtime.for_another_thread
    def one(seed):
        rng = np.random.default_rng(seed)
        # With no weight on any haul, the fields given the data are the fields of the model.
        blind = BlockedMarginal(
            replace(problem, data=problem.data | {"hauls": hauls | {"weight": 0 * hauls["weight"]}})
        )
        x = blind.draw(blind(truth), rng)
        values = structure.values(x)
        catch = structure.family.draw(
            np.asarray(structure.eta(values, hauls)), hauls["offset"], structure.shape(values), rng
        )
        true = pd.Series(problem.derived(x, blind.data)["index"][:, 0], problem.years)
        drawn = model.hauls.assign(response=catch)
        kept = drawn[drawn.groupby("year")["response"].transform("max") > 0]
        settings = {"family": model.options.family}
        fit = FieldFit.of(read_hauls(kept, case / "grid.csv", case, settings), {})
        rows = fit.index.assign(true=fit.index["year"].map(true))
        return rows.assign(survey=seed, converged=fit.laplace.converged)

    with (
        runtime.computing(),
        runtime.one_blas_thread(),
        ThreadPoolExecutor(runtime.cores()) as pool,
    ):
        every = pd.concat(pool.map(one, range(surveys)))
    rows = every[every["converged"]]
    simulated = surveys * len(problem.years)
    print(f"{rows['survey'].nunique()} of {surveys} fits converged.")
    print(f"{simulated - len(every)} of {simulated} years had no catch.")
    for name in ("bias_corrected", "estimate"):
        errors = (rows[name] / rows["true"] - 1).groupby(rows["survey"]).mean()
        covered = np.abs(np.log(rows[name] / rows["true"])) <= 1.96 * rows["log_se"]
        print(
            f"{name}: mean relative error {errors.mean():+.1%} (SE {errors.sem():.1%}), median "
            f"{(rows[name] / rows['true']).median() - 1:+.1%}; 95% limits cover "
            f"{covered.mean():.1%}, or {covered.sum() / simulated:.1%} of all simulated years"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=("speed", "years", "coverage"))
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--sdmtmb", metavar="RSCRIPT", help="an Rscript that has sdmTMB")
    options = parser.parse_args()
    warnings.simplefilter("ignore", InputWarning)
    if options.study == "speed":
        speed(options.sdmtmb)
    elif options.study == "years":
        years()
    else:
        coverage(options.surveys)
