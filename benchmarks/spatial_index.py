"""Time the spatio-temporal index, and test its bias and its limits on simulated surveys.

    python benchmarks/spatial_index.py speed | years | coverage [--surveys N]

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


def speed():
    """Each case's whole command, in a new process with an empty cache."""
    for case in sorted(file.parent for file in CASES.glob("*/options.json")):
        recorded = json.loads((case / "expected.json").read_text())["cpu_seconds"]
        line = [sys.executable, "-c", "from crabjax.cli import main; main()", "index"]
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as cache:
            quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
            env = os.environ | {"CRABJAX_CACHE": cache}
            child = subprocess.Popen([*line, case / "options.json"], env=env, **quiet)
            _, status, used = os.wait4(child.pid, 0)
        ours, theirs = (
            used.ru_utime + used.ru_stime,
            recorded["fit"] + recorded["index_bias_corrected"],
        )
        print(
            f"{case.name}: {ours:.0f} CPU s, {time.perf_counter() - began:.0f} s by the clock, "
            f"{used.ru_maxrss / 1e6:.2f} GB, status {status}; "
            f"sdmTMB {theirs:.0f} CPU s, so {ours / theirs:.2f}"
        )


def years():
    """One evaluation of the likelihood and its gradient, and a whole fit, once compiled."""
    for count in (10, 20, 40):
        hauls, grid = simulated_survey(count, 375)
        model = read_hauls(hauls, grid, settings={"knots": 100})
        with runtime.computing(), runtime.one_blas_thread():
            marginal = BlockedMarginal(problem := build_problem(model))
            marginal.rough_hessian(mode := marginal(problem.parameters.start))
            began = time.process_time()
            for _ in range(5):
                marginal(mode.x)
            one, began = (time.process_time() - began) / 5, time.process_time()
            fit = FieldFit.of(model, {})
        whole, evaluations = time.process_time() - began, fit.laplace.marginal.evaluations
        print(
            f"{count} years: {one:.3f} CPU s an evaluation; "
            f"{whole:.1f} s and {evaluations} in the fit"
        )


def coverage(surveys):
    """Fields and catches are drawn at sdmTMB's estimates, and each survey is fitted afresh."""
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
        true = np.asarray(problem.derived(x, blind.data)["index"][:, 0])
        fit = FieldFit.of(replace(model, hauls=model.hauls.assign(response=catch)), {})
        return fit.index.assign(true=true, survey=seed, converged=fit.laplace.converged)

    with (
        runtime.computing(),
        runtime.one_blas_thread(),
        ThreadPoolExecutor(runtime.cores()) as pool,
    ):
        every = pd.concat(pool.map(one, range(surveys)))
    rows = every[every["converged"]]
    print(f"{rows['survey'].nunique()} of {surveys} fits converged.")
    for name in ("bias_corrected", "estimate"):
        errors = (rows[name] / rows["true"] - 1).groupby(rows["survey"]).mean()
        covered = (np.abs(np.log(rows[name] / rows["true"])) <= 1.96 * rows["log_se"]).mean()
        print(
            f"{name}: mean relative error {errors.mean():+.1%} (SE {errors.sem():.1%}), median "
            f"{(rows[name] / rows['true']).median() - 1:+.1%}; 95% limits cover {covered:.1%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=("speed", "years", "coverage"))
    parser.add_argument("--surveys", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", InputWarning)
    {"speed": speed, "years": years, "coverage": lambda: coverage(options.surveys)}[options.study]()
