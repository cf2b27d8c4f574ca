import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from crabjax.management.stock_recruit import MOST_F, Curve, Yield, fit_curve, maximum_yield

PER_RECRUIT = 2.0


def textbook(form, spawners, r0, h):
    depletion = spawners / (r0 * PER_RECRUIT)
    if form == "ricker":
        return r0 * depletion * (5 * h) ** (1.25 * (1 - depletion))
    return 4 * h * r0 * depletion / (1 - h + depletion * (5 * h - 1))


@pytest.mark.parametrize("form", ["ricker", "beverton-holt"])
@pytest.mark.parametrize("given", [None, 0.7])
def test_the_fit_agrees_with_a_general_optimiser(form, given):
    rng = np.random.default_rng(1)
    spawners = rng.uniform(10, 250, 60)
    recruits = textbook(form, spawners, 100, 0.6) * rng.lognormal(-0.045, 0.3, 60)

    def cost(p):
        expected = textbook(form, spawners, p[0], given or p[1])
        return -norm.logpdf(np.log(recruits), np.log(expected) - p[2] ** 2 / 2, p[2]).sum()

    close = {"xatol": 1e-9, "fatol": 1e-12}
    r0, h, sd = minimize(cost, [100, 0.6, 0.3], method="Nelder-Mead", options=close).x
    curve = fit_curve(form, spawners, recruits, PER_RECRUIT, given)
    found = (curve.steady_recruits(PER_RECRUIT), curve.steepness, curve.sd)
    # Both searches compare values, which resolves a minimum to about seven digits.
    assert found == pytest.approx((r0, given or h, sd), rel=1e-5)
    assert curve(spawners) == pytest.approx(textbook(form, spawners, r0, given or h), rel=1e-5)
    assert not curve.at_limit


def test_recruits_that_ignore_spawners_do_not_pass_for_a_curve():
    spawners = np.linspace(50, 200, 20)
    assert fit_curve("beverton-holt", spawners, 100 - spawners / 10, PER_RECRUIT).at_limit


def test_msy_has_its_closed_form():
    # With biomass per recruit 1 / (M + F), the yield is F (a / (M + F) - 1) / b.
    m, a, b = 0.2, 0.8, 0.01
    curve = Curve("beverton-holt", a, b, 0.0, 1 / m)
    f_msy, steady = maximum_yield(curve, lambda f: Yield(1 / (m + f), f / (m + f), f / (m + f)))
    assert f_msy == pytest.approx(np.sqrt(a * m) - m, rel=1e-6)
    assert steady.spawners == pytest.approx((np.sqrt(a / m) - 1) / b, rel=1e-6)
    assert maximum_yield(curve, lambda f: Yield(1 / m, f / (m + f), 0))[0] == MOST_F
