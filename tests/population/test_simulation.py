"""Simulated data have each likelihood's own mean and spread."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from crabjax.population.description import describe
from crabjax.population.simulation import Simulator
from tests.population.small import NUMBERS, SIZES, small_model

DRAWS = 150
# Means of 150 draws lie within four standard errors; their variances, within 45%.
Z, SPREAD = 4 / np.sqrt(DRAWS), 0.45


@pytest.fixture(scope="module")
def simulator():
    sizes = {
        "plain": {},
        "dirichlet": {"likelihood": "dirichlet"},
        "overdispersed": {"likelihood": "dirichlet_multinomial", "dispersion": 0.25},
    }
    one = {"year": [2001]}
    tables = {
        "indices": pd.DataFrame({"series": ["log", "normal"], "year": 2001, "value": 1, "cv": 0.2}),
        "size_compositions": pd.DataFrame(
            {"series": list(sizes), "year": 2001, "sample_size": 80, "size": 55, "value": 1}
        ),
        "increments": pd.DataFrame({**one, "series": "crab", "size": 60, "increment": 1}),
        "maturity": pd.DataFrame(
            {**one, "series": "survey", "size": 65, "sample_size": 40, "mature_share": 1}
        ),
        "tags": pd.DataFrame({**one, "series": "tags", "fleet": "survey", "count": 60}).assign(
            release_size=55, recapture_size=55, years_at_liberty=1
        ),
    }
    shares = [
        {"maturity": m, "numbers": list(NUMBERS * s)}
        for m, s in (("immature", 0.7), ("mature", 0.3))
    ]
    return Simulator(
        small_model(
            tables,
            tracks_maturity=True,
            initial={"form": "given", "numbers": shares},
            indices={
                "log": {"fleet": "survey", "extra_cv": 0.3},
                "normal": {"fleet": "survey", "likelihood": "normal"},
            },
            size_compositions={name: {"fleet": "survey", **own} for name, own in sizes.items()},
            increments={"crab": {}},
            maturity={"survey": {}},
            tags={"tags": {}},
        )
    )


@pytest.fixture(scope="module")
def drawn(simulator):
    tables = [simulator.draw(seed).tables for seed in range(DRAWS)]
    return {kind: pd.concat([one[kind] for one in tables]) for kind in tables[0]}


def assert_moments(values, mean, variance):
    assert len(values) == DRAWS
    assert np.mean(values) == pytest.approx(mean, abs=Z * np.sqrt(variance))
    assert np.var(values) == pytest.approx(variance, rel=SPREAD)


def test_totals(drawn):
    indices = drawn["indices"].groupby("series")["value"]
    assert_moments(np.log(indices.get_group("log")), np.log(100), np.log(1.04) + np.log(1.09))
    assert_moments(indices.get_group("normal"), 100, 20**2)
    caught = 100 * np.exp(-0.625 * 0.2) * -np.expm1(-0.3)
    assert_moments(
        np.log(drawn["catch"].query("year == 2001")["value"]), np.log(caught), np.log(1.01)
    )


@pytest.mark.parametrize(
    ("series", "effective_size"),
    [("plain", 80), ("dirichlet", 81), ("overdispersed", (1 + 0.25 * 80) / 1.25)],
)
def test_size_compositions(drawn, series, effective_size):
    rows = drawn["size_compositions"].query(f"series == '{series}' and size == {SIZES[3]}")
    assert_moments(rows["value"] / 80, 0.4, 0.4 * 0.6 / effective_size)


def test_growth_and_maturity(drawn):
    assert_moments(drawn["increments"]["increment"], 9, 9)
    assert_moments(drawn["maturity"]["mature_share"], 0.3, 0.3 * 0.7 / 40)
    chance = stats.gamma(9).cdf(15) - stats.gamma(9).cdf(5)
    counts = drawn["tags"].query("recapture_size == 65")["count"]
    assert_moments(counts, 60 * chance, 60 * chance * (1 - chance))


def test_the_fit_to_tags_has_the_recaptures_that_growth_gives(simulator):
    rows = describe(simulator.model, {})["fit_tags"].set_index("size")
    chance = stats.gamma(9).cdf(15) - stats.gamma(9).cdf(5)
    assert rows["observed"].to_dict() == {size: 60 * (size == 55) for size in SIZES}
    assert (rows["predicted"][65], rows["predicted"].sum()) == pytest.approx((60 * chance, 60))


def test_a_seed_fixes_the_data_and_the_model_says_that_it_is_simulated(simulator):
    first, again, other = (simulator.draw(seed) for seed in (1, 1, 2))
    assert first.tables["catch"].equals(again.tables["catch"])
    assert not first.tables["catch"].equals(other.tables["catch"])
    assert "simulated" in first.name
