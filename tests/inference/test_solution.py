from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from crabjax.inference.solve import evaluate, solve, solve_all
from tests.inference.toys import level_model, level_posterior, toy

INDEX = np.array([1.0, 1.4, 0.7, 2.0, 1.1, 0.3])


def check(solution, name):
    return next(found for found in solution.checks if found.name == name)


def rosenbrock(x, data):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_a_linear_model_gets_the_least_squares_estimates_and_errors():
    mean, covariance = level_posterior(INDEX)
    solution = solve(level_model(INDEX))

    assert solution.converged
    assert solution.x == pytest.approx(mean, abs=1e-9)
    assert solution.covariance == pytest.approx(covariance, abs=1e-6)
    # var(exp(a + d)) = exp(a + d)^2 var(a + d); forward differences leave about 1e-6.
    variance = covariance[0, 0] + 2 * covariance[0, 1:] + np.diag(covariance)[1:]
    expected = np.exp(mean[0] + mean[1:]) * np.sqrt(variance)
    assert solution.derived_se["mmb"] == pytest.approx(expected, rel=1e-5)


def test_a_curved_valley_is_followed_from_far_away():
    solution = solve(toy(rosenbrock, [30, -20, 50, 8, -9, 40]))
    assert solution.converged
    assert solution.x == pytest.approx(1, abs=1e-7)


def test_bounded_least_squares_agrees_with_an_active_set_solver():
    def misfit(x, data):
        return ((data["design"] @ x - data["y"]) ** 2).sum() / 2

    rng = np.random.default_rng(1)
    lower = np.array([0, 0, 0, -np.inf, -np.inf, -1, -0.1, -np.inf])
    upper = np.array([np.inf, np.inf, 1, 0, 0.2, 1, 0.1, np.inf])
    base = toy(misfit, np.zeros(8), lower=lower, upper=upper)  # four start on a bound
    cases = [
        {"design": rng.normal(size=(12, 8)) * 10 ** rng.uniform(-2, 2, 8), "y": rng.normal(size=12)}
        for _ in range(20)
    ]
    solutions = solve_all([replace(base, data=data) for data in cases])

    for data, solution in zip(cases, solutions, strict=True):
        exact = scipy.optimize.lsq_linear(data["design"], data["y"], (lower, upper), "bvls", 1e-14)
        assert solution.converged
        assert solution.x == pytest.approx(exact.x, abs=1e-6)
        assert np.isnan(solution.parameter_se).tolist() == (exact.active_mask != 0).tolist()


def test_an_estimate_on_a_bound_is_a_warning_that_names_it():
    solution = solve(toy(lambda x, _: ((x - 3) ** 2).sum(), [0, 0], upper=[2, 9]))
    assert solution.converged
    assert solution.x[0] == 2
    assert check(solution, "bounds").finding == "At a bound: a (on its upper bound)."


def test_fixed_values_outside_their_bounds_stay_and_free_ones_move_in():
    problem = toy(lambda x, _: (x[1] - x[0] / 10) ** 2, [7, 5], lower=0, upper=1, phase=[-1, 1])
    assert solve(problem).x == pytest.approx([7, 0.7])


def test_phases_free_parameters_in_turn_and_set_the_phase_number():
    # Phase 1 pulls a to 2. The last has wells at a = -2 and 2, and a starts in the first.
    def objective(x, data):
        return jnp.where(data["phase"] == 1, (x[0] - 2) ** 2, (x[0] ** 2 - 4) ** 2) + x[1] ** 2

    problem = toy(objective, [-1.5, 1], phase=[1, 2], data={"phase": 2})
    assert solve(problem).x == pytest.approx([2, 0], abs=1e-8)
    assert solve(problem, phased=False).x == pytest.approx([-2, 0], abs=1e-8)


def test_undefined_regions_and_an_undefined_start_on_a_bound_are_avoided():
    problem = toy(lambda x, _: (100 * x - jnp.log(x)).sum(), [5, 0], lower=[-np.inf, 0])
    solution = solve(problem)
    assert solution.converged
    assert solution.x == pytest.approx(0.01)
    # A central difference of 2e-5 at 0.01 is off by (2e-5 / 0.01)^2.
    assert solution.parameter_se == pytest.approx(0.01, rel=1e-5)


def test_a_start_on_a_saddle_is_left():
    solution = solve(toy(lambda x, _: x[0] * x[1] + (x**4).sum() / 4, [0, 0]))
    assert solution.converged
    assert solution.objective == pytest.approx(-0.5)


@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply])
def test_flat_directions_are_held_named_and_spoil_nothing(combine):
    def objective(x, data):
        return (combine(x[0], x[1]) - 3) ** 2 / 2 + (x[3] - 1) ** 2 / 8

    def derived(x, data):
        return {"known": combine(x[0], x[1]) + x[3], "unknown": x[2]}

    solution = solve(toy(objective, [1, 0.5, 0.25, 0], derived=derived))

    assert solution.converged
    assert solution.x[2] == pytest.approx(0.25)
    assert solution.derived_se["known"] == pytest.approx(np.sqrt(1 + 4), rel=1e-5)
    assert solution.parameter_se == pytest.approx([np.nan] * 3 + [2], nan_ok=True)
    assert check(solution, "uninformed").finding == (
        "No data determine a; b; c. The standard errors of unknown leave out that uncertainty."
    )


def test_anchors_are_minimised_but_not_reported():
    def terms(x, data):
        return jnp.array([(x[0] - x[1]) ** 2 + 5, (x[1] - 2) ** 2 + 7])

    problem = toy(terms, [0, 0], term_names=("data", "pin"), anchors=frozenset({"pin"}))
    solution = solve(problem)
    assert solution.x == pytest.approx(2)
    assert solution.components == pytest.approx({"data": 5})
    assert evaluate(problem).objective == 5


def test_a_slope_without_end_fails_and_names_the_parameter():
    solution = solve(toy(lambda x, _: x[0] ** 2 + jnp.abs(x[1] - 0.3) + x[1] / 2, [1, 1]))
    assert not solution.converged
    assert check(solution, "gradient").finding.endswith("for b.")
    assert np.isnan(solution.derived_se["total"])


def test_a_term_that_is_not_finite_is_named_and_spares_the_rest_of_the_batch():
    bad, good = solve_all([level_model([*INDEX[:-1], np.nan]), level_model(INDEX)])
    assert good.converged
    assert not bad.converged
    assert check(bad, "finite_objective").finding == "These terms are not finite: index."


def test_a_problem_with_nothing_to_estimate_is_its_start():
    solution = solve(toy(lambda x, _: (x**2).sum(), [1, 2], phase=-1))
    assert solution.converged
    assert (solution.objective, solution.derived_se["total"]) == (5, 0)
