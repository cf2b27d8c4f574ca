"""Refit simulated data sets of `tanner-like`, and compare the estimates with the truth.

Usage: python benchmarks/recovery.py [REFITS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import crabjax
from crabjax.formats.builtin import builtin_models
from crabjax.formats.load import read_parameters
from crabjax.population.simulation import Simulator

QUANTITIES = ["current_mmb", "ofl"]


def main(refits):
    model, file = (
        crabjax.load("tanner-like"),
        builtin_models()["tanner-like"].with_name("truth.csv"),
    )
    truth = crabjax.evaluate(model, file).reference_points.loc[QUANTITIES, "estimate"]
    simulator = Simulator(model, read_parameters(model, file))
    with warnings.catch_warnings(action="ignore"):
        fits = [crabjax.fit(simulator.draw(seed), progress=False) for seed in range(refits)]
    estimate, se = (
        pd.DataFrame([fit.reference_points.loc[QUANTITIES, column] for fit in fits], range(refits))
        for column in ("estimate", "se")
    )
    converged = np.array([fit.converged for fit in fits])
    error = estimate / truth - 1
    # A fit that did not converge counts as a miss.
    covered = ((estimate - truth).abs() <= 1.959964 * se)[converged]
    print(f"{converged.sum()} of {refits} refits from the initial values converged.")
    summary = {
        "truth": truth,
        "median error %": 100 * error.median(),
        "median absolute error %": 100 * error.abs().median(),
        "95% intervals that cover": covered.sum(),
    }
    print(pd.DataFrame(summary).round(2).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
