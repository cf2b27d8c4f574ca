import numpy as np
import pytest
from scipy.special import expit

import crabjax
from crabjax.errors import InputError
from tests.preparation import simulated
from tests.preparation.test_survey import few_crab, few_hauls, survey

CUT = {"intercept": simulated.CUT_INTERCEPT, "slope": simulated.CUT_SLOPE}


@pytest.fixture(scope="module")
def measured():
    random = np.random.default_rng(4)
    hauls = simulated.hauls(random, [2019, 2020], 50)
    return hauls, simulated.specimens(random, hauls, 4000)


@pytest.mark.parametrize("chelae", [{"cut_line": CUT}, {}])
def test_the_ogive_of_a_simulated_mixture_is_recovered(measured, chelae):
    edges = {"from": 40, "to": 160, "by": 5}
    tables = survey(*measured, maturity={**chelae, "edges": edges})
    assert tables["maturity_curves"]["years"].tolist() == ["all", "2019", "2020"]
    for curve in tables["maturity_curves"].itertuples():
        assert curve.z50 == pytest.approx(simulated.Z50, abs=3 * curve.z50_se)
        assert curve.slope == pytest.approx(simulated.SLOPE, abs=3 * curve.slope_se)
    # The groups lie 0.1 to each side of the line, so this is a twentieth of the way to either.
    line, log_size = tables["cut_line"].iloc[0], np.log([70, 140])
    true_line = CUT["intercept"] + CUT["slope"] * log_size
    assert line["intercept"] + line["slope"] * log_size == pytest.approx(true_line, abs=0.005)


def test_the_ogive_apportions_males_whose_chelae_were_not_measured(measured):
    hauls, crab = measured
    crab = crab.assign(CHELA_HEIGHT=crab["CHELA_HEIGHT"].where(crab.index % 2 == 0))
    males = {"sex": "male", "measure": "numbers"}
    indices = {"all": males, "mature": {**males, "maturity": "mature"}}
    tables = survey(
        hauls, crab, {"mature_males": "ogive"}, maturity={"cut_line": CUT}, indices=indices
    )
    total = tables["indices"].groupby("series")["value"].sum()
    share = expit(simulated.SLOPE * (np.linspace(40, 160, 1000) - simulated.Z50)).mean()
    assert total["mature"] / total["all"] == pytest.approx(share, abs=0.015)  # 3 standard errors


def test_districts_count_by_their_abundance_and_not_by_their_samples():
    hauls = few_hauls("ab", STRATUM=["A", "B"], DISTRICT=["E", "W"])
    crab = few_crab(
        [0, 0, 0, 1, 1, 1],
        [1, 1, 7, 1, 1, 5],
        CHELA_HEIGHT=[21, 15, None, 21, 21, 15],
        SHELL_CONDITION=[2, 2, 2, 2, 2, 3],
    )
    row = survey(hauls, crab, maturity={"ratio": 0.18})["maturity"].iloc[0]
    assert row[["size", "sample_size"]].tolist() == [100, 4]
    assert row["mature_share"] == pytest.approx((9 * 0.5 + 2 * 1.0) / 11)


def test_chelae_in_one_group_give_no_cut_line(measured):
    hauls, crab = measured
    crab = crab.head(1500)
    noise = np.random.default_rng(5).lognormal(0, 0.05, len(crab))
    with pytest.raises(InputError, match="do not fall into two groups"):
        survey(hauls, crab.assign(CHELA_HEIGHT=0.18 * crab["SIZE"] * noise), maturity={})


def test_simulated_growth_is_recovered():
    molts = simulated.molts(np.random.default_rng(6), 2000, (32.0, 101.0), 0.4)
    tables = crabjax.prepare({"growth": {"increments": molts}}).tables
    truth = [32, 101, 0.4, np.log(101 / 32) / np.log(80 / 25)]
    growth = tables["growth"]
    assert (np.abs(growth["estimate"] - truth) < 3 * growth["se"]).all()
    # With shapes this large, the scale is in effect a variance.
    assert growth["se"][2] == pytest.approx(0.4 * np.sqrt(2 / 2000), rel=0.1)
    np.testing.assert_allclose(tables["increments"]["increment"], molts.eval("postmolt - premolt"))


def catchability(size):
    return 0.87 * expit((size - 45) / 18)


def paired_tows(random, pairs, large_outside=1.0):
    """The second half of the stations have no pair. Crab are patchy between the two nets."""
    hauls, size = few_hauls(range(2 * pairs), AREA_SWEPT=0.013), np.arange(27.5, 160, 5)
    outside = large_outside ** ((size - 25) / 135)
    density = random.gamma(2, 400, (2 * pairs, 1)) * np.repeat([0 * size + 1, outside], pairs, 0)

    def catch(tows, q):
        mean = density[: len(tows)] * q * tows["AREA_SWEPT"].iloc[0]
        counts = random.poisson(mean * random.gamma(8, 1 / 8, (len(tows), 1)))
        haul, bins = np.nonzero(counts)
        return few_crab(haul, counts[haul, bins], SIZE=size[bins])

    beside = hauls[:pairs].assign(AREA_SWEPT=0.002)
    study = {"hauls": beside, "specimens": catch(beside, 1.0), "knots": 5}
    edges = {"size_edges": {"from": 25, "to": 160, "by": 5}}
    tables = survey(hauls, catch(hauls, catchability(size)), edges, side_by_side=study)
    return tables, density[:pairs].sum(0) / density.sum(0)


def test_catchability_and_availability_are_recovered_from_paired_tows():
    tables, availability = paired_tows(np.random.default_rng(7), 600, large_outside=4.0)
    curve = tables["catchability"]
    error = np.log(curve["estimate"] / catchability(curve["size"]))
    assert (error.abs() < 3 * curve["log_se"]).all()
    # Patchiness alone gives each pair a log variance of 2/8, and uneven densities raise it by 1.5.
    assert curve["log_se"].median() == pytest.approx(np.sqrt(1.5 * 0.25 / 600), rel=0.35)
    single = tables["catchability_of_large_crab"]["catchability"].item()
    assert single == pytest.approx(catchability(147.5), rel=0.1)  # 3 standard errors
    # The survey's own patchiness and counts give the share a standard error of about 0.008.
    np.testing.assert_allclose(tables["availability"]["estimate"], availability, atol=0.025)


def test_one_catchability_weights_each_ratio_by_both_nets_abundance():
    hauls = few_hauls("ab")
    ours = few_crab([0, 1, 1], [3, 4, 50], SIZE=[140, 150, 130])
    theirs = few_crab([0, 1, 1], [6, 4, 1], SIZE=[140, 150, 130])
    with pytest.warns(UserWarning, match="is not smoothed"):
        tables = survey(hauls, ours, side_by_side={"hauls": hauls, "specimens": theirs})
    single = tables["catchability_of_large_crab"]["catchability"].item()
    assert single == pytest.approx((0.5 * 9 + 1.0 * 8) / 17)
    assert (tables["availability"]["estimate"] == 1).all()
