import numpy as np
import pytest
from scipy.optimize import brentq

import crabjax
from crabjax.futures.rebuilding import chance_above, longest_times, years_until_half
from tests.management.cases import Case
from tests.population.small import small_model

QUIET = {"progress": False}


def test_st_matthew_has_its_published_rebuilding_times(reference):
    case, found = Case(reference, "st-matthew-rebuilding"), {}
    for name in ("no_directed", "state_rule"):
        futures = case.table(f"futures_{name}").to_numpy()
        status, now = futures[:, 1:] / futures[:, :1], np.zeros(len(futures))
        chance = chance_above(status, now)
        found[f"{name}.percent_above_b_msy"] = (100 * chance[1:]).tolist()
        found[f"{name}.years"] = years_until_half(chance)
        ever = chance_above(np.maximum.accumulate(status, axis=1), now)
        found[f"{name}.years_if_ever_reached"] = years_until_half(ever)
    for name, percent in case.table("curves").drop(columns="year").items():
        years = years_until_half(np.append(0, percent / 100))
        found[f"{name}.years"] = "not within 50" if np.isnan(years) else years
    case.meets(found)
    case.agrees(found, rel=1e-7)


def test_t_max_is_ten_years_unless_t_min_is_longer():
    assert set(longest_times(10, 14, 30).values()) == {10}
    assert list(longest_times(14.5, 14, 30).values()) == [28.5, 29, 30]


@pytest.mark.long
def test_one_pool_of_crab_rebuilds_as_a_plain_loop_does():
    m, recruits = 0.05, 100
    model = small_model(
        natural_mortality={"rate": m},
        recruitment={"numbers": recruits},
        reference_points={"target": 0.6},
    )
    start = crabjax.evaluate(model)
    result = crabjax.project(start, f=0, years=80, recruitment="mean", lag=7, catch=5, **QUIET)
    b_msy, f_msy, now = start.point.derived["b_msy"], start.point.derived["f_msy"], 100.0
    for _ in range(3):
        now = now * np.exp(-m - 0.3) + recruits

    def first_year_there(share):
        numbers = now
        for year in range(1, 81):
            before = numbers * np.exp(-0.625 * m) / b_msy

            def gap(f, before=before):
                return f_msy * min((before * np.exp(-f) - 0.1) / 0.9, 1) - f

            f = share * brentq(gap, 0, 1) if before > 0.25 else 0
            if before * np.exp(-f) >= 1:
                return year
            numbers = numbers * np.exp(-m - f) + recruits

    times = result.summary()["rebuilding"]
    assert times["t_min"] == first_year_there(0) - 0.5 > 10  # the chance steps from 0 to 1
    assert times["t_max"]["at_75_percent"] == first_year_there(0.75) - 0.5
    assert times["generation_time"] == pytest.approx(7 + 1 / -np.expm1(-m), rel=1e-3)
    assert result.scenarios["name"].tolist() == ["no fishing", "F = 0", "catch 5"]
    assert result.scenarios["years_to_rebuild"][0] == first_year_there(0)

    table = result.catch_options
    assert (table["mmb"] + table["retained"]).to_numpy() == pytest.approx(now * np.exp(-0.625 * m))
    assert np.isclose(table["retained"], 5).sum() == 1
    at_ofl = table.set_index("basis").loc["F_OFL"]
    assert at_ofl["total_catch"] == pytest.approx(start.point.derived["ofl"])


def test_a_rule_is_told_the_numbers_at_the_start_of_each_year():
    """No crab grows, so the two top bins only decay."""
    model = small_model(
        size_edges=[90, 105, 120, 135, 150],
        growth={"form": "matrix", "matrix": np.eye(4).tolist()},
        weights={"weight": [0.7, 1.2, 2, 3]},
        units={"biomass": "kg", "numbers": "crab"},
    )
    start, decay, seen = crabjax.evaluate(model), np.exp(-0.5 * np.arange(4)), []
    rules = {"state": "st-matthew", "own": lambda now: seen.append(now) or 0}
    result = crabjax.mse(start, rules, replicates=1, years=2, **QUIET)

    first = result.trajectories.iloc[0]
    assert first["estimated_mature_males"] == pytest.approx(90 * decay[3])
    assert first["estimated_mature_males_ave"] == pytest.approx(90 * decay[:3].mean())
    assert first["estimated_legal_males"] == pytest.approx(70 * decay[3])
    assert first["estimated_legal_weight"] == pytest.approx(180 / 70)
    assert first["tac"] == 0  # at a third of the average
    assert seen[0].mature_males == pytest.approx(100 * decay[3] + 10 * decay[:3].sum())
    assert seen[1].legal_males == pytest.approx(70 * decay[3] * np.exp(-0.2))
    assert "never been checked against a positive TAC" in str(result.checks)

    recent = crabjax.mse(start, "st-matthew", replicates=1, years=1, average_years="2003", **QUIET)
    tac = 0.1 * np.exp(-0.5) * 90 * decay[3] * 1.73
    assert recent.trajectories["tac"][0] == pytest.approx(tac)
    with pytest.raises(crabjax.InputError, match="counts females"):
        crabjax.mse(start, "bristol-bay", **QUIET)
    with pytest.raises(crabjax.InputError, match="average for rule snow"):
        crabjax.project(start, rules="snow", **QUIET)
