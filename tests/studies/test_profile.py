import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from crabjax.inference.optima.account import distances, group_optima
from crabjax.inference.optima.hops import jittered
from crabjax.inference.solve import solve, solve_all
from crabjax.results.posterior import prior_grids
from crabjax.studies import profile
from tests.inference.toys import level_model, level_posterior, toy

INDEX = np.array([2.0, 1.7, 1.5, 0.9, 0.6, 0.1])
MEAN, COVARIANCE = level_posterior(INDEX)
STEPS = np.array([-2.5, -1.0, 0.5, 3.0])


@pytest.fixture(scope="module")
def fit():
    return solve(level_model(INDEX))


def test_the_profile_of_a_gaussian_parameter_is_its_marginal_parabola(fit):
    values = MEAN[2] + STEPS * COVARIANCE[2, 2] ** 0.5
    points = profile.over_parameter(fit, fit.problem, 2, values, solve_all)
    rises = np.array([point.objective - fit.objective for point in points])
    assert rises == pytest.approx(STEPS**2 / 2, abs=1e-9)
    expected = stats.norm.interval(0.95, MEAN[2], COVARIANCE[2, 2] ** 0.5)
    assert profile.interval(values, rises, MEAN[2]) == pytest.approx(expected)
    assert np.isnan(profile.interval(values[1:], rises[1:], MEAN[2])[0])


def test_the_profile_of_a_lognormal_quantity_is_a_parabola_in_its_logarithm(fit):
    loading = np.eye(7)[0] + np.eye(7)[4]  # the fourth year's MMB is exp(level + deviation)
    values = np.exp(loading @ MEAN + STEPS * (loading @ COVARIANCE @ loading) ** 0.5)
    points = profile.over_derived(fit, "mmb", 3, values, solve_all)
    assert all(point.converged for point in points)
    assert "constraint" not in points[0].components
    # Targets are met to 1e-5 standard errors.
    assert [point.derived["mmb"][3] for point in points] == pytest.approx(values, abs=1e-4)
    assert [p.objective - fit.objective for p in points] == pytest.approx(STEPS**2 / 2, abs=1e-4)


def test_a_value_that_the_bounds_rule_out_is_not_passed_off_as_reached():
    fit = solve(toy(lambda x, data: (x**2).sum(), [0.5, 0.5], lower=-1, upper=1))
    inside, outside = profile.over_derived(fit, "total", None, np.array([1.0, 3.0]), solve_all)
    assert inside.objective == pytest.approx(0.5, abs=1e-4)
    assert not outside.converged


def test_jitter_finds_the_other_well_and_names_what_separates_them():
    def wells(x, data):
        return 10 * (x[0] ** 2 - 1) ** 2 + x[0] + (x[1] - 2) ** 2 + (x[2] - 1) ** 2

    problem = toy(wells, [0.3, 0, 0], lower=[-3, -np.inf, -3], upper=[3, np.inf, 3])
    starts = [jittered(problem, np.array([True, True, False]), 0.5, 7, run) for run in range(12)]
    solutions = [solve(problem), *solve_all(starts)]
    best, other = (solutions[group[0]] for group in group_optima(solutions))

    low, _, high = np.sort(np.roots([40, 0, -40, 1]))
    assert (best.x[0], other.x[0], solutions[0].x[0]) == pytest.approx((low, high, high))
    assert abs(distances(best, other)) == pytest.approx(
        [(high - low) * (120 * low**2 - 40) ** 0.5, 0, 0], abs=1e-4
    )
    assert len({start.parameters.start[1] for start in starts}) == 12
    assert {start.parameters.start[2] for start in starts} == {0}


def test_priors_are_cut_off_at_the_bounds_however_narrow_or_wide():
    def priors(x, data):
        return 0.5 * ((x - jnp.array([0.0, 0.2, 50.0])) / jnp.array([1.0, 1e-3, 10.0])) ** 2

    bounds = {"lower": [0, -100, -np.inf], "upper": [2, 100, np.inf]}
    problem = toy(priors, [1, 0, 3], term_names=("a", "b", "c"), **bounds)
    grid, weights = prior_grids(problem, problem.parameters.start, np.arange(3), [0, 1, 2])
    mean = (grid * weights).sum(0)
    sd = np.sqrt((weights * (grid - mean) ** 2).sum(0))
    assert mean == pytest.approx([stats.truncnorm(0, 2).mean(), 0.2, 50], rel=1e-4)
    assert sd == pytest.approx([stats.truncnorm(0, 2).std(), 1e-3, 10], rel=1e-4)
