from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from crabjax.studies import residuals
from crabjax.studies.hindcast import forecasts, skill
from crabjax.studies.residuals import sample_sizes

SHARES = np.array([0.02, 0.1, 0.3, 0.35, 0.2, 0.03])
SIZES = 10.0 * np.arange(1, 7)
THETA = 0.5


def cells(observed, sample_size, likelihood="multinomial", predicted=SHARES, sizes=SIZES):
    samples = np.repeat(np.arange(len(observed)), len(predicted))
    return pd.DataFrame(
        {
            **dict.fromkeys(("series", "group", "fleet"), "survey"),
            "year": samples,
            "sample": samples,
            "size": np.tile(sizes, len(observed)),
            "observed": np.ravel(observed),
            "predicted": np.tile(predicted, len(observed)),
            "sample_size": sample_size,
            "likelihood": likelihood,
            "dispersion": THETA,
            "fitted": True,
        }
    )


def simulated(likelihood, n, samples, shares=SHARES):
    rng = np.random.default_rng(1)
    if likelihood == "dirichlet":
        return rng.dirichlet(n * shares, samples)
    if likelihood == "dirichlet_multinomial":
        return rng.multinomial(n, rng.dirichlet(THETA * n * shares, samples)) / n
    return rng.multinomial(n, shares, samples) / n


@pytest.mark.parametrize("likelihood", ["multinomial", "dirichlet", "dirichlet_multinomial"])
def test_composition_residuals_are_standard_normal_when_the_model_is_right(likelihood):
    table = cells(simulated(likelihood, 40, 1500), 40, likelihood)
    by_bin = residuals.one_step_ahead(table, np.random.default_rng(2)).reshape(-1, 6)
    assert np.isnan(by_bin[:, -1]).all()
    for column in by_bin.T[:-1]:
        assert stats.kstest(column[np.isfinite(column)], "norm").pvalue > 1e-3
    # With 1,500 samples a correlation has a standard error of 0.026, and a variance of 0.04.
    assert abs(pd.DataFrame(by_bin[:, :-1]).corr().to_numpy() - np.eye(5)).max() < 0.1
    pearson = residuals.pearson(table).reshape(-1, 6)
    assert pearson[:, 1:5].var(0) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(pearson[:, 2], pearson[:, 3])[0, 1] < -0.4  # which is why they mislead


def test_one_step_ahead_residuals_show_a_wrong_composition():
    table = cells(simulated("multinomial", 200, 50, SHARES[::-1]), 200)
    by_bin = residuals.one_step_ahead(table, np.random.default_rng(2)).reshape(-1, 6)
    assert by_bin[:, 1].mean() > 3  # twice as many crab as predicted


@pytest.mark.parametrize("signs", ["++++----", "+-+-+-+-", "++-+--++-", "+++++++-"])
def test_the_runs_test_counts_every_arrangement(signs):
    def runs(positive):
        return 1 + sum(a != b for a, b in pairwise(positive))

    observed, n = [sign == "+" for sign in signs], len(signs)
    every = [[i in chosen for i in range(n)] for chosen in combinations(range(n), sum(observed))]
    expected = np.mean([runs(one) <= runs(observed) for one in every])
    assert residuals.runs_test(np.where(observed, 0.3, -2.0)) == pytest.approx(expected)


def test_the_limits_of_the_sdnr_are_those_that_francis_gives():
    assert [round(residuals.sdnr_limit(n), 2) for n in (5, 10, 20)] == [1.54, 1.37, 1.26]


def test_statistics_of_a_series_worked_by_hand():
    residual = np.array([0.1, -0.8, 0.3, 0.2])
    table = pd.DataFrame({"kind": "indices", "series": "a", "year": [4, 1, 2, 3]})
    table = table.assign(residual=residual, standardised=residual / 0.2)
    (row,) = residuals.statistics(table).to_dict("records")
    assert row["rmse"] == pytest.approx((0.78 / 4) ** 0.5)
    assert row["sdnr"] == pytest.approx(((0.75**2 + 3.75**2 + 1.75**2 + 1.25**2) / 3) ** 0.5)
    assert (row["median_absolute"], row["outliers"]) == (pytest.approx(1.25), 1)
    assert row["runs_p"] == pytest.approx(0.5)  # by year -+++, or +++-, of four arrangements


def test_multipliers_worked_by_hand():
    # Mean sizes are 15 + (1, -1, 2), each with a standard error of sqrt(25 / 100).
    observed = [[0.4, 0.6], [0.6, 0.4], [0.3, 0.7]]
    (row,) = sample_sizes(cells(observed, 100, predicted=[0.5, 0.5], sizes=[10, 20])).itertuples()
    assert row.francis == pytest.approx(1 / np.var([2, -2, 4], ddof=1))
    assert row.effective_n == pytest.approx(3 / (1 / 25 + 1 / 25 + 1 / 6.25))
    assert row.mcallister_ianelli == pytest.approx(0.125)


def test_both_methods_recover_the_true_sample_size():
    (row,) = sample_sizes(cells(simulated("multinomial", 50, 3000), 200)).itertuples()
    # A variance from 3,000 samples is good to 2.6%.
    assert (row.francis, row.mcallister_ianelli) == pytest.approx((0.25, 0.25), rel=0.08)


def test_mase_worked_by_hand():
    totals = pd.DataFrame({"kind": "indices", "series": "a", "year": [1, 3, 4], "fitted": True})
    totals = totals.assign(observed=[8.0, 2.0, 8.0], predicted=[1.0, 4.0, 8.0])
    predictions = pd.concat([forecasts(totals, year) for year in (1, 2, 3, 4)])
    assert predictions["naive"].tolist() == [8, 2]
    assert skill(predictions)["mase"].item() == pytest.approx(np.log(2) / (2 * np.log(4)))
