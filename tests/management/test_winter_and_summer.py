import numpy as np
import pytest
from scipy.optimize import brentq

import crabjax
from tests.management.cases import Case
from tests.population.small import small_model


def two_pulses(legal, f, m, share=0.16):
    """Winter uses whatever part of F gives it its share of the catch."""

    def catches(part):
        winter = legal * -np.expm1(-part * f)
        return winter, (legal - winter) * np.exp(-0.42 * m) * -np.expm1((part - 1) * f)

    return catches(brentq(lambda x: catches(x)[0] / sum(catches(x)) - share, 1e-9, 1, xtol=1e-15))


def test_the_ofl_is_that_of_two_pulses_at_each_size():
    winter, summer = np.add(two_pulses(30, 0.15, 0.18), two_pulses(70, 0.15, 0.58))
    found = crabjax.winter_summer_ofl([30, 70], 0.15, [0.18, 0.58])
    assert found == pytest.approx({"winter": winter, "summer": summer, "ofl": winter + summer})
    with pytest.raises(crabjax.InputError, match="2 sizes of legal biomass, and 3 of M"):
        crabjax.winter_summer_ofl([30, 70], 0.15, [0.1, 0.2, 0.3])


def test_norton_sound_has_its_published_ofls(reference):
    case, found = Case(reference, "norton-sound-2020"), {}
    for row in case.table("models").itertuples():
        f = found[f"{row.model}.f_ofl"] = crabjax.f_ofl(row.mmb, row.b_msy, row.natural_mortality)
        own = crabjax.winter_summer_ofl(row.legal_catchable, f, row.natural_mortality)
        found[f"{row.model}.ofl"] = own["ofl"]
    case.meets(found)
    case.agrees(found, rel=1e-7)


def test_a_model_gives_it_from_its_numbers_at_the_start_of_the_year():
    """No crab grows, and recruits enter the first bin."""
    selectivity, legal, m = np.array([0.2, 0.5, 1, 1]), [0, 0.5, 1, 1], np.array([2, 2, 2, 5]) / 10
    gear = {"selectivity": {"values": selectivity.tolist()}, "handling_mortality": 0.2}
    gear["retention"] = {"values": legal}
    split = {"summer_fleet": "pot"}
    model = small_model(
        growth={"form": "matrix", "matrix": np.eye(4).tolist()},
        natural_mortality={"rate": m.tolist()},
        fleets={"pot": {"directed": True, "gear": gear, "fishing": {"rate": "f"}}},
        reference_points={"tier": 4, "natural_mortality": 0.2, "winter_and_summer": split},
    )
    result, numbers = crabjax.evaluate(model), np.array([10.0, 20, 30, 40])
    for _ in range(3):
        numbers = numbers * np.exp(-m - 0.3 * selectivity * (0.2 + 0.8 * np.array(legal)))
        numbers[0] += 10
    found = result.summary()
    f = 0.2 * (numbers.sum() / found["b_msy"] - 0.1) / 0.9
    assert found["f_winter_summer"] == pytest.approx(f)
    each = np.array(
        [two_pulses(one, f, own) for one, own in zip(numbers * selectivity, m, strict=True)]
    )
    assert [found["winter_ofl"], found["summer_ofl"]] == pytest.approx(legal @ each)
    assert found["unretained_ofl"] == pytest.approx(0.2 * (1 - np.array(legal)) @ each.sum(1))

    with pytest.raises(crabjax.InputError, match="did you mean 'pot'"):
        model.with_settings({"reference_points.winter_and_summer.summer_fleet": "pots"})
