"""The eight schools of Rubin (1981): a funnel whose SD is estimated at zero."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from crabjax.inference.problem import ParameterTable, Problem, Process, RandomEffects
from crabjax.inference.sampling.draws import draw
from crabjax.inference.sampling.funnels import coordinates
from crabjax.inference.sampling.nuts import Schedule
from crabjax.inference.solve import solve

EFFECTS = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2])  # in tens of points
ERRORS = np.array([1.5, 1.0, 1.6, 1.1, 0.9, 1.1, 1.0, 1.8])
LIMITS = (1e-3, 10.0)


def terms(x, data):
    seen = ((data["y"] - x[0] - x[2:]) / ERRORS) ** 2 / 2
    return (seen + (x[2:] / jnp.exp(x[1])) ** 2 / 2 + x[1] + np.log(2 * np.pi) / 2).sum()[None]


def derived(x, data):
    return {"sd": jnp.exp(x[1])}


@pytest.fixture(scope="module")
def solution():
    lower, upper = np.full(10, -np.inf), np.full(10, np.inf)
    lower[1], upper[1] = np.log(LIMITS)
    names = ("mean", "log_sd", *(f"school[{i}]" for i in range(8)))
    table = ParameterTable(names, np.zeros(10), lower, upper, np.ones(10, int), np.arange(10) >= 2)
    schools = RandomEffects((Process("schools", np.arange(2, 10), np.zeros(8, int), 1),))
    return solve(
        Problem("schools", table, {"y": EFFECTS}, ("all",), terms, derived, random=schools)
    )


def test_an_sd_that_the_data_do_not_support_ends_on_its_bound(solution):
    variances = ERRORS**2 + LIMITS[0] ** 2
    mean = np.average(EFFECTS, weights=1 / variances)
    exact = ((EFFECTS - mean) ** 2 / variances + np.log(variances / ERRORS**2)).sum() / 2

    assert solution.converged
    assert solution.x[:2] == pytest.approx([mean, np.log(LIMITS[0])], abs=1e-5)
    assert solution.objective == pytest.approx(exact, abs=1e-7)
    assert any("log_sd (on its lower bound)" in check.finding for check in solution.checks)


def test_draws_of_the_sd_follow_its_exact_posterior(solution):
    sd = np.linspace(*LIMITS, 20_000)
    weights = 1 / (ERRORS**2 + sd[:, None] ** 2)
    mean = (weights * EFFECTS).sum(1) / weights.sum(1)
    misfit = (weights * (EFFECTS - mean[:, None]) ** 2).sum(1)
    density = np.sqrt(weights.prod(1) / weights.sum(1)) * np.exp(-misfit / 2)
    shares = np.array([0.1, 0.5, 0.9])
    quantiles = np.interp(shares, density.cumsum() / density.sum(), sd)

    found = draw(solution, 2, Schedule(150, 1500, 0.85, 0))
    below = (found.derived["sd"].reshape(-1, 1) < quantiles).mean(0)

    assert found.statistics["diverging"].sum() == 0
    # Three Monte Carlo errors of a median, from 1000 effective draws.
    assert below == pytest.approx(shares, abs=0.05)


def test_the_coordinates_of_a_point_can_be_found_again(solution):
    whitening, z = coordinates(solution), np.random.default_rng(0).normal(size=10)
    assert whitening.locate(whitening.place(z)[0]) == pytest.approx(z, abs=1e-5)


def widening(x, data):
    """Data that take away 95% of the first school's prior precision, when the SD is 1."""
    return (x[0] ** 2 / 2 + (x[2:] ** 2).sum() / 2 - 0.95 * x[2] ** 2 / 2)[None]


def test_a_mode_that_is_close_to_splitting_is_named(solution):
    table = replace(solution.problem.parameters, phase=1 * (np.arange(10) != 1))
    found = solve(replace(solution.problem, key="widening", parameters=table, terms=widening))
    (check,) = (check for check in found.checks if check.name == "laplace_shape")

    assert check.warning
    assert "school[0]" in check.finding and "by 20" in check.finding
    assert "laplace_shape" not in [check.name for check in solution.checks]
