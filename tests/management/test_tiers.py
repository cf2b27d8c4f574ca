import numpy as np
import pytest

import crabjax
from crabjax.management import tier5
from crabjax.management.advice import Advice, max_abc_below
from crabjax.model.units import tonnes_in


def test_tier_1_uses_the_mean_of_f_msy_and_tier_2_its_estimate():
    assert crabjax.f_ofl(1200, 1000, [0.1, 0.2, 0.6]) == pytest.approx(0.3)
    assert crabjax.f_ofl(550, 1000, 0.3) == pytest.approx(0.15)
    assert crabjax.f_ofl(250, 1000, 0.3) == 0


@pytest.mark.parametrize("inputs", [(-1, 10, 0.2), (1, 0, 0.2), (1, 10, []), (1, 10, np.nan)])
def test_impossible_reference_points_are_refused(inputs):
    with pytest.raises(crabjax.InputError):
        crabjax.f_ofl(*inputs)


@pytest.mark.parametrize("together", [True, False])
def test_the_bootstrap_has_the_variance_of_a_mean(together):
    catch = {"retained": np.array([10.0, 40, 25, 5]), "bycatch": np.array([1.0, 30, 12, 2])}
    variance = sum(catch.values()).var() if together else sum(c.var() for c in catch.values())
    draws = tier5.bootstrap(catch, together=together, replicates=100_000)
    # Both tolerances are about four Monte Carlo errors.
    assert draws.mean() == pytest.approx(31.25, abs=0.17)
    assert draws.var() == pytest.approx(variance / 4, rel=0.02)


def test_the_maximum_abc_is_above_neither_the_quantile_nor_the_ofl():
    draws = np.linspace(0, 200, 1001)
    assert max_abc_below(110, draws, 0.4) == pytest.approx(80)
    assert max_abc_below(50, draws, 0.4) == pytest.approx(40)


def test_determinations_use_the_completed_year_and_can_be_unknown():
    known = {"b_msy": 100, "current_mmb": 49, "projected_mmb": 60, "f_ofl": 0.1}
    advice = Advice(2020, 3, 10, 9.9, 0.25, "", **known, completed_catch=8).summary()
    assert [advice[key] for key in ("level", "msst", "abc")] == ["b", 50, 7.5]
    assert (advice["overfished"], advice["overfishing"]) == (True, None)


@pytest.mark.parametrize(
    ("unit", "tonnes"),
    [
        ("Tonnes", 1),
        ("1000 mt", 1000),
        ("1000 lbs", 0.45359237),
        ("millions of lb", 453.59237),
        ("tons", None),
    ],
)
def test_units_as_models_spell_them(unit, tonnes):
    assert tonnes_in(unit) == pytest.approx(tonnes)
