"""Every kind of random process at once, against the same model written in TMB.

benchmarks/random_tmb.R wrote the data and tmb.json. TMB's derivatives are automatic, so its
values are good to rounding; ours come from differences of the gradient.
"""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import crabjax
from crabjax.inference import solve as solution
from crabjax.inference.execution.batch import run_task
from crabjax.inference.laplace.differences import marginal_gradient, means
from crabjax.results.fit import Fit
from crabjax.results.setup import Setup

FOLDER = Path(__file__).parent / "random_stock"
TMB = json.loads((FOLDER / "tmb.json").read_text())


@pytest.fixture(scope="module")
def setup():
    return Setup.of(FOLDER, TMB["start"], corrected=False)


@pytest.fixture(scope="module")
def fit(setup):
    problem = setup.problem()
    table = problem.parameters
    held = np.isin(table.names, list(set(TMB["start"]) - set(TMB["estimates"])))
    problem = replace(problem, parameters=replace(table, phase=np.where(held, 0, table.phase)))
    return Fit.of(setup, solution.solve(problem))


def series(values):
    return np.concatenate([values["mmb"], values["recruitment"]])


def test_marginal_likelihood_and_gradient(setup):
    problem = setup.problem()
    gradient = run_task(partial(marginal_gradient, problem))
    fixed = np.flatnonzero(problem.parameters.free & ~problem.parameters.random)
    by_name = {problem.parameters.names[i]: gradient[i] for i in fixed}

    assert crabjax.evaluate(FOLDER, TMB["start"]).objective == pytest.approx(
        TMB["objective_at_start"], abs=1e-6
    )
    assert by_name == pytest.approx(TMB["gradient_at_start"], abs=1e-6)


def test_estimates_and_marginal_aic(fit):
    found = fit.estimates.loc[list(TMB["estimates"]), "stored"].to_dict()

    assert fit.converged
    assert fit.objective == pytest.approx(TMB["objective"], abs=1e-6)
    assert found == pytest.approx(TMB["estimates"], rel=1e-6, abs=1e-6)
    assert series(fit.point.derived) == pytest.approx(TMB["mmb_and_recruitment"], rel=1e-6)
    aic = 2 * TMB["objective"] + 2 * len(TMB["estimates"])
    assert fit.summary()["marginal_aic"] == pytest.approx(aic, abs=1e-5)


def test_standard_errors_hold_both_kinds_of_uncertainty(fit):
    # The curvature of the volume term is a forward difference, good to about five digits.
    found = fit.estimates.loc[list(TMB["estimates"]), "stored_se"].to_dict()
    assert found == pytest.approx(TMB["standard_errors"], rel=1e-4)
    assert series(fit.point.derived_se) == pytest.approx(TMB["their_standard_errors"], rel=1e-4)


def test_bias_correction_is_that_of_the_epsilon_method(fit):
    found = series(run_task(partial(means, fit.point)))
    assert found == pytest.approx(TMB["their_means"], rel=1e-6)
    assert np.abs(found / series(fit.point.derived) - 1).max() > 0.01
