"""The Laplace approximation against closed forms and a slow, obvious twin."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from crabjax.inference.laplace.exact import Marginal
from crabjax.inference.laplace.small_fit import fit_laplace
from crabjax.inference.problem import Band, ParameterTable, Problem, RandomEffects

COUNTS = np.array([3.0, 0, 7, 12, 9, 25, 14, 4, 6, 1, 2, 8])
GROUP_MEANS = np.array([1.2, -0.7, 3.1, 0.4, -2.2, 1.9, 0.8, -1.5])


def problem_of(terms, observed, band=None):
    """Two fixed parameters, then a random one for each observation."""
    size = 2 + len(observed)
    table = ParameterTable(
        names=("mean", "log_sd", *(f"u[{i}]" for i in range(len(observed)))),
        start=np.zeros(size),
        lower=np.full(size, -np.inf),
        upper=np.full(size, np.inf),
        phase=np.ones(size, int),
        random=np.arange(size) >= 2,
    )
    return Problem(
        terms.__name__,
        table,
        {"y": observed},
        ("all",),
        terms,
        dict,
        random=RandomEffects(band=band),
    )


def normal(value, log_sd):
    return (value * jnp.exp(-log_sd)) ** 2 / 2 + log_sd + np.log(2 * np.pi) / 2


def group_terms(x, data):
    return (normal(x[2:] - x[0], x[1]) + normal(data["y"] - x[2:], 0.0)).sum()[None]


def count_terms(x, data):
    """Poisson counts around a second-order autoregression, whose Hessian has width 2."""
    u = jnp.pad(x[2:], (2, 0))
    innovations = u[2:] - 0.6 * u[1:-1] + 0.2 * u[:-2]
    poisson = jnp.exp(x[0] + x[2:]) - data["y"] * (x[0] + x[2:])
    return (normal(innovations, x[1]) + poisson).sum()[None]


def count_laplace(fixed):
    """The same by plain Newton steps on a dense matrix."""
    n, (mean, log_sd) = len(COUNTS), fixed
    lags = np.eye(n) - 0.6 * np.eye(n, k=-1) + 0.2 * np.eye(n, k=-2)
    precision, u = lags.T @ lags * np.exp(-2 * log_sd), np.log(COUNTS + 1) - mean
    for _ in range(50):
        hessian = precision + np.diag(np.exp(mean + u))
        u = u - np.linalg.solve(hessian, precision @ u + np.exp(mean + u) - COUNTS)
    poisson = (np.exp(mean + u) - COUNTS * (mean + u)).sum()
    return u @ precision @ u / 2 + n * log_sd + poisson + np.linalg.slogdet(hessian)[1] / 2


@pytest.mark.parametrize("band", [None, Band(2 + np.arange(len(COUNTS))[None], 2)])
def test_value_gradient_and_optimum_for_counts(band):
    problem = problem_of(count_terms, COUNTS, band)
    fixed = np.array([1.0, -0.4])
    point = Marginal(problem)(np.concatenate([fixed, np.zeros(len(COUNTS))]))
    slopes = [
        (count_laplace(fixed + h) - count_laplace(fixed - h)) / 2e-5 for h in 1e-5 * np.eye(2)
    ]

    assert point.nll == pytest.approx(count_laplace(fixed), abs=1e-9)
    # Central differences with this step are good to about 1e-8.
    assert point.gradient[:2] == pytest.approx(slopes, abs=1e-7)
    best = optimize.minimize(count_laplace, fixed, method="Nelder-Mead", tol=1e-12)
    assert fit_laplace(problem).x[:2] == pytest.approx(best.x, abs=1e-5)


def test_standard_errors_of_a_random_effect_include_those_of_the_parameters():
    y, n = GROUP_MEANS, len(GROUP_MEANS)
    fit = fit_laplace(problem_of(group_terms, y))

    # Each mean is N(mean, 1 + sd²), and its effect is shrunk by the share of that which is real.
    total = y.var()
    shrink = 1 - 1 / total
    variances = np.array([total / n, 1 / (2 * n * shrink**2)])
    follows = np.array([1 - shrink, 2 * shrink * (1 - shrink) * (y[0] - y.mean())])

    assert fit.converged
    assert fit.nll == pytest.approx(-stats.norm.logpdf(y, y.mean(), y.std()).sum(), abs=1e-10)
    assert fit.x[:2] == pytest.approx([y.mean(), np.log(total - 1) / 2], abs=1e-7)
    assert np.diag(fit.covariance) == pytest.approx(variances, rel=1e-6)
    first = fit.covariance_of(np.eye(2 + n)[[2]]).item()
    assert first == pytest.approx(shrink + follows**2 @ variances, rel=1e-6)


def test_a_variance_that_the_data_do_not_support_is_no_convergence():
    fit = fit_laplace(problem_of(group_terms, GROUP_MEANS / 10))
    assert not fit.converged
    assert "log_sd" in fit.failures[-1]


def test_a_mode_that_cannot_be_found_is_a_failure():
    problem = problem_of(group_terms, GROUP_MEANS)
    fit = fit_laplace(replace(problem, data={"y": GROUP_MEANS * np.nan}))
    assert fit.failures == ("the mode of the random effects was not found",)
