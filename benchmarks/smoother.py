"""Time the survey smoother against TMB and the R package rema.

    python benchmarks/smoother.py

Where R has TMB (Debian: r-cran-tmb, r-base-dev, r-cran-rcppeigen), the model in
smoother_tmb.cpp is compiled and timed here too. The recorded timings are those of
rema 1.2.0 and its own TMB model, from the reference results. All are CPU seconds.
"""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import crabjax
from crabjax.formats.builtin import builtin_models

HERE = Path(__file__).resolve().parent
REFERENCE = Path(os.environ.get("CRABJAX_REFERENCE", HERE.parents[1] / "shared" / "reference"))
REPLICATES = 200


def many_strata(strata: int = 40, years: int = 60) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    steps = rng.normal(size=(strata, years)) * rng.uniform(0.1, 0.4, (strata, 1))
    cv = rng.uniform(0.1, 0.4, (strata, years))
    logs = 9 + steps.cumsum(1) + rng.normal(size=cv.shape) * np.sqrt(np.log1p(cv**2))
    labels = [[f"s{j:03d}" for j in range(strata)], range(1960, 1960 + years)]
    index = pd.MultiIndex.from_product(labels, names=["strata", "year"])
    return pd.DataFrame({"biomass": np.exp(logs).ravel(), "cv": cv.ravel()}, index).reset_index()


def warm_seconds(work: Callable[[], object], repeats: int) -> float:
    work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def fit_seconds(survey: pd.DataFrame, repeats: int) -> float:
    """From a DataFrame to the total with its standard errors, input checks included."""
    return warm_seconds(lambda: crabjax.smooth(survey).total_biomass, repeats)


def command_seconds(survey: Path, folder: Path) -> list[float]:
    """The first run has an empty compilation cache."""
    times = []
    for run in range(4):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(
            [sys.executable, "-m", "crabjax", "smooth", survey, "--out", folder / f"run{run}"],
            env={**os.environ, "CRABJAX_CACHE": str(folder / "cache")},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        times.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return times


def tmb(survey: pd.DataFrame, repeats: int, replicates: int, folder: Path) -> list[float | None]:
    """The seconds of a fit and of the refits, once its likelihood has matched ours."""
    if not shutil.which("Rscript"):
        return [None, None]
    shutil.copy(HERE / "smoother_tmb.cpp", folder)
    survey.to_csv(folder / "survey.csv", index=False)
    command = ["Rscript", str(HERE / "smoother_tmb.R"), "survey.csv", str(repeats), str(replicates)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        print(f"TMB did not run: {done.stderr.strip()[-300:]}")
        return [None, None]
    nll, *seconds = map(float, done.stdout.splitlines()[-1].split())
    if abs(nll - crabjax.smooth(survey).nll) > 1e-5:
        sys.exit(f"TMB's optimum, {nll}, is not ours, so the timings would not compare.")
    return [*seconds]


def report(task: str, ours: float, here: float | None, recorded: float | None) -> None:
    rivals = {"TMB here": here, "the recorded time": recorded}
    print(f"{task}: {ours:.4g} s")
    for name, theirs in rivals.items():
        if theirs:
            print(f"  {theirs / ours:.1f} times as fast as {name} ({theirs:.4g} s)")


def recorded(*keys: str) -> float | None:
    file = REFERENCE / "rema" / "timings.json"
    if not file.is_file():
        return None
    value = json.loads(file.read_text())
    for key in keys:
        value = value[key]
    return value


def main(folder: Path) -> None:
    path = builtin_models()["tanner-tier4"].with_name("survey.csv")
    tanner, large = pd.read_csv(path).assign(strata="all"), many_strata()
    one_fit, refits = tmb(tanner, 30, REPLICATES, folder)
    theirs = recorded("cases", "tanner-2022", "tmb_only_with_sdreport")
    report("Tanner, a fit with standard errors", fit_seconds(tanner, 30), one_fit, theirs)

    fit = crabjax.smooth(tanner)
    ours = warm_seconds(lambda: fit.refit_simulated(REPLICATES), 5)
    theirs = recorded("simulate_and_refit", "tanner-2022", "tmb_only_without_sdreport")
    report(f"Tanner, {REPLICATES} simulated refits", ours, refits, theirs)
    print(f"  {fit.refit_simulated(REPLICATES)['converged'].sum()} converged")

    theirs = recorded("cases", "simulated 40 strata x 60 years", "fit_with_sdreport")
    report("40 strata by 60 years", fit_seconds(large, 5), tmb(large, 1, 0, folder)[0], theirs)
    for strata, years in ((160, 60), (40, 240)):
        report(f"{strata} by {years}", fit_seconds(many_strata(strata, years), 3), None, None)

    cold, *warm = command_seconds(path, folder)
    theirs = recorded("cases", "tanner-2022", "whole_process")
    report("Tanner, the whole command", statistics.median(warm), None, theirs)
    print(f"  {cold:.3g} s with an empty cache")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
