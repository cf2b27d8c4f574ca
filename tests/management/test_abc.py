import numpy as np
import pytest
from scipy.stats import norm

from crabjax.errors import InputError
from crabjax.management.abc import catch_limit

# Evenly spaced quantiles of a lognormal with median 50 and log-scale sd 0.3.
OFL = 50 * np.exp(0.3 * norm.ppf((np.arange(20_000) + 0.5) / 20_000))


def test_the_maximum_abc_of_a_lognormal_has_its_closed_form():
    limit = catch_limit(OFL)
    assert limit.max_abc == pytest.approx(50 * np.exp(-0.02507 * 0.3), rel=1e-5)
    assert limit.abc == limit.max_abc


def test_sigma_b_adds_in_quadrature():
    limit = catch_limit(OFL, 0.4, sigma_b=0.4)
    assert limit.abc == pytest.approx(50 * np.exp(norm.ppf(0.4) * 0.5), rel=1e-5)


def test_a_buffer_comes_off_the_median_but_never_lifts_the_abc_above_its_maximum():
    assert catch_limit(OFL, buffer=0.2).abc == pytest.approx(40)
    assert catch_limit(OFL, buffer=0.001).abc == catch_limit(OFL).max_abc


def test_draws_with_no_catch_count_towards_p_star():
    ofl = np.repeat([0.0, 10.0], [200, 800])
    expected = 10 * np.exp(0.3 * norm.ppf((0.49 - 0.2) / 0.8))
    assert catch_limit(ofl, sigma_b=0.3).abc == pytest.approx(expected)
    assert catch_limit(np.zeros(10), sigma_b=0.3).abc == 0


@pytest.mark.parametrize(
    "policy",
    [
        {"p_star": 49},
        {"p_star": np.nan},
        {"buffer": 20},
        {"sigma_b": -1},
        {"buffer": 0.2, "sigma_b": 0.3},
    ],
)
def test_an_impossible_policy_is_refused(policy):
    with pytest.raises(InputError):
        catch_limit(OFL, **policy)
