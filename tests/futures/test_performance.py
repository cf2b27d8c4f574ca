import numpy as np
import pytest

from crabjax.futures import performance, projection


def test_the_metrics_by_hand():
    tac = np.array([[2.0, 0, 5, 10], [4, 5, 5, 2.5]])
    mmb = np.array([[4.0, 9, 12, 30], [10, 11, 25, 8]])
    limits = {"ofl": 6.0, "abc": 4.8, "b_msy": 10.0, "mmb_ave": 20.0}
    years = {"tac": tac, "retained": tac, "total_catch": tac + 1, "mmb": mmb, "july_mmb": 2 * mmb}
    found = performance.metrics(years | limits, tonnes=1000)
    expected = {
        "mean_tac": 33.5 / 8,
        "aav": (1 + 1 + 0.25 + 0 + 0.5) / 5,  # the pair that starts from a closure is skipped
        "p_closure": 1 / 8,
        "p_catch_over_ofl": 1 / 8,  # a catch of exactly 6 does not count
        "p_catch_over_abc": 5 / 8,
        "p_tac_over_5mlb": 6 / 8,  # 2.268 thousand tonnes
        "p_tac_over_10mlb": 4 / 8,
        "p_tac_over_20mlb": 1 / 8,
        "p_overfished": 1 / 8,
        "p_overfished_july": 0,
        "p_below_bmsy": 3 / 8,
        "median_mmb": 10.5,
        "mmb_over_bmsy_july": 2.1,
        "p_mmb_below_ave": 6 / 8,
    }
    assert {name: found[name][0] for name in expected} == pytest.approx(expected)
    assert found["mean_tac"][1] == pytest.approx(abs(17 / 4 - 16.5 / 4) / 2)
    assert np.isnan(performance.metrics(years | limits, None)["p_tac_over_5mlb"][0])


def test_errors_count_replicates_and_not_years():
    # Every year of a replicate is the same, so 400 replicates are 400 draws of a normal.
    values = np.random.default_rng(0).standard_normal((400, 1)) * np.ones(30)
    assert performance.mean(values)[1] == pytest.approx(1 / 20, rel=0.1)
    # A bootstrap of a median is itself uncertain by about a fifth at this size.
    assert performance.median(values)[1] == pytest.approx(np.sqrt(np.pi / 2) / 20, rel=0.4)


def test_a_stock_has_rebuilt_once_half_of_its_futures_have():
    status = np.array([[0.5, 1.1, 0.9, 0.9], [0.5, 0.6, 0.7, 0.8], [0.5, 0.6, 1.0, 0.8]])
    assert projection.years_to_rebuild(projection.rebuilt(status, np.full(3, 0.4))) == 3
    assert projection.years_to_rebuild(projection.rebuilt(status, np.full(3, 1.2))) == 0
    assert np.isnan(projection.years_to_rebuild(projection.rebuilt(status / 2, np.full(3, 0.4))))
