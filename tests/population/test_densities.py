"""Special functions, curves, priors and composition likelihoods against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

from crabjax.population.dynamics import gamma
from crabjax.population.dynamics.curves import splines
from crabjax.population.problem import build_problem
from tests.population.running import once
from tests.population.small import NUMBERS, SIZES, small_model


def terms_of(model):
    problem = build_problem(model)
    terms = once(problem.terms, problem.parameters.start, problem.data)
    return dict(zip(problem.term_names, terms, strict=True))


def test_log_gamma_and_its_derivative_keep_full_precision():
    x = np.geomspace(1e-12, 1e12, 200)
    values, slopes = once(jax.vmap(jax.value_and_grad(gamma.log_gamma)), x)
    assert values == pytest.approx(special.gammaln(x), rel=1e-14, abs=1e-14)
    assert slopes == pytest.approx(special.digamma(x), rel=1e-13, abs=1e-14)


@pytest.mark.parametrize(("mean", "scale"), [(0.5, 2.0), (8, 0.8), (40, 0.5), (30, 0.1)])
def test_gamma_probabilities_of_bins_have_ten_digits(mean, scale):
    edges, law = np.arange(2.5, 80, 5), stats.gamma(mean / scale, scale=scale)
    points = gamma.quadrature_points(5, np.sqrt(max(mean, 5) * scale))

    def chances(shape, scale):
        which = np.zeros(len(edges) - 1, int)
        between = gamma.probability_between(shape, scale, which, edges[:-1], edges[1:], points)
        return jnp.append(gamma.probability_below(shape, 2.5 / scale, 4 * points), between)

    found = once(chances, np.full((1, 1), mean / scale), np.full((1, 1), scale))
    assert found == pytest.approx(np.diff(law.cdf(edges), prepend=0), abs=1e-10)


def test_a_spline_is_level_at_its_end_knots_and_continues_outside():
    knots, heights = np.array([30.0, 45, 90, 100, 150]), np.array([-2.0, 1, 0.5, 3, 2])
    sizes = np.linspace(20, 170, 31)
    expected = interpolate.CubicSpline(knots, heights, bc_type="clamped")(sizes)
    found = once(splines.spline, sizes[None], knots[None], heights[None])
    assert found[0] == pytest.approx(expected, abs=1e-12)


PRIORS = {
    "normal": ({"mean": 1, "sd": 2}, stats.norm(1, 2)),
    "lognormal": ({"median": 2, "sd": 0.5}, stats.lognorm(0.5, scale=2)),
    "cauchy": ({"median": 1, "scale": 3}, stats.cauchy(1, 3)),
    "uniform": ({}, stats.uniform(0, 5)),
    "gamma": ({"shape": 3, "rate": 2}, stats.gamma(3, scale=0.5)),
    "exponential": ({"rate": 2}, stats.expon(scale=0.5)),
    "inverse_gamma": ({"shape": 3, "scale": 2}, stats.invgamma(3, scale=2)),
    "inverse_chi_square": ({"df": 4, "scale": 3}, stats.invgamma(2, scale=18)),
    "inverse_gaussian": ({"mean": 2, "shape": 3}, stats.invgauss(2 / 3, scale=3)),
    "student_t": ({"df": 4}, stats.t(4)),
}


def test_priors_are_the_densities_that_they_are_named_for():
    given = {name: settings for name, (settings, _) in PRIORS.items()}
    given["beta"] = {"shape": 2, "shape2": 3}
    parameters = {
        f"p_{name}": {"start": 1.7, "lower": 0, "upper": 5, "prior": {"distribution": name, **own}}
        for name, own in given.items()
    }
    terms = terms_of(small_model(parameters={"f": 0.3, **parameters}))
    for name, (_, law) in PRIORS.items():
        assert terms[f"prior/p_{name}"] == pytest.approx(-law.logpdf(1.7), rel=1e-12), name
    assert terms["prior/p_beta"] == pytest.approx(-stats.beta(2, 3).logpdf(1.7 / 5), rel=1e-12)


def test_composition_likelihoods_and_tails():
    counts, shares = np.array([2.0, 13, 14, 21]), NUMBERS / 100
    series = {
        "dirichlet": {"likelihood": "dirichlet"},
        "overdispersed": {"likelihood": "dirichlet_multinomial", "dispersion": 0.7},
        "compressed": {"tails": [0.1, 0.1]},
        "coarse": {"edges": [50, 70, 90]},
    }
    rows = [(name, 2001, 50, z, c) for name in series for z, c in zip(SIZES, counts, strict=True)]
    table = pd.DataFrame(rows, columns=["series", "year", "sample_size", "size", "value"])
    series = {name: {"fleet": "survey", "offset": 0, **own} for name, own in series.items()}
    terms = terms_of(small_model({"size_compositions": table}, size_compositions=series))

    def deviance(observed, predicted):
        return 50 * stats.entropy(observed, predicted)

    expected = {
        "dirichlet": -stats.dirichlet(50 * shares).logpdf(counts / 50),
        "overdispersed": -stats.dirichlet_multinomial(0.7 * 50 * shares, 50).logpmf(counts),
        "compressed": deviance([15, 14, 21], [0.3, 0.3, 0.4]),
        "coarse": deviance([15, 35], [0.3, 0.7]),
    }
    for name, value in expected.items():
        assert terms[f"size_compositions/{name}"] == pytest.approx(value, rel=1e-11), name
