import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.errors import InputError, InputWarning
from tests.preparation import simulated

COUNT = {"crab": {"measure": "numbers"}}
MALE_WEIGHT = [{"a": 0.00027, "b": 3.022134}]


def survey(hauls, specimens, top=None, **settings):
    settings = {"hauls": hauls, "specimens": specimens, "replicates": 100, **settings}
    recipe = {"units": {"numbers": "crab"}, "surveys": {"trawl": settings}, **(top or {})}
    return crabjax.prepare(recipe).tables


def few_hauls(stations, **more):
    return pd.DataFrame(
        {"HAULJOIN": range(len(stations)), "YEAR": 2020, "STATION_ID": list(stations)}
        | {"AREA_SWEPT": 0.5, "STRATUM": "A", "TOTAL_AREA": 100.0, **more}
    )


def few_crab(hauls, factors, **more):
    return pd.DataFrame(
        {"HAULJOIN": hauls, "SEX": 1, "SIZE": 100.0, "SAMPLING_FACTOR": factors, **more}
    )


def test_hauls_with_no_crab_count_as_zeros():
    # Densities are 12, 0, 0 and 0: the mean is 3 and the variance 36.
    row = survey(few_hauls("abcd"), few_crab([0], [6]), indices=COUNT)["survey_estimates"].iloc[0]
    assert (row["estimate"], row["se"]) == pytest.approx((300, 100 * np.sqrt(36 / 4)))
    assert (row["stations"], row["stations_with_crab"]) == (4, 1)


def test_a_join_of_hauls_to_their_crab_serves_as_the_specimens():
    hauls = few_hauls("abcd")
    joined = hauls.merge(few_crab([0], [6]), how="left")
    joined["HAULJOIN"] = ["0.0", "1.0", "2.0", "3.0"]
    assert survey(hauls, joined, indices=COUNT)["indices"]["value"].item() == pytest.approx(300)


def test_repeat_hauls_are_averaged_within_their_station():
    # Station a has densities 12 and 0, and station b has 2.
    row = survey(few_hauls("aab"), few_crab([0, 2], [6, 1]), indices=COUNT)["survey_estimates"]
    assert row[["estimate", "se"]].iloc[0].tolist() == pytest.approx([400, 200])


@pytest.mark.parametrize(
    ("retows", "males", "females"), [("females", 2, 8), ("average", 3, 7), ("ignore", 2, 6)]
)
def test_resurvey_tows(retows, males, females):
    hauls = few_hauls("aab", HAUL_TYPE=[3, 17, 3])
    crab = few_crab([0, 1, 0, 1], [2, 4, 6, 8], SEX=[1, 1, 2, 2])
    indices = {sex: {"sex": sex, "measure": "numbers"} for sex in ("male", "female")}
    values = survey(hauls, crab, indices=indices, retows=retows)["indices"]["value"]
    assert values.tolist() == pytest.approx([100 * males, 100 * females])


def test_estimates_equal_a_plain_loop_over_hauls():
    random = np.random.default_rng(0)
    hauls = simulated.hauls(random, [2020], 12)
    crab = simulated.specimens(random, hauls, 900)
    total = variance = 0.0
    for _, stratum in hauls.groupby("STRATUM"):
        densities = []
        for haul in stratum.itertuples():
            own = crab.query(f"HAULJOIN == {haul.HAULJOIN} and SEX == 1 and SIZE >= 125")
            tonnes = (own["SAMPLING_FACTOR"] * simulated.grams(own["SIZE"])).sum() / 1e6
            densities.append(tonnes / haul.AREA_SWEPT)
        total += haul.TOTAL_AREA * np.mean(densities)
        variance += haul.TOTAL_AREA**2 * np.var(densities, ddof=1) / len(densities)

    strata = hauls[["STRATUM", "TOTAL_AREA"]].drop_duplicates()
    tables = survey(
        hauls.drop(columns="TOTAL_AREA").sample(frac=1, random_state=0),
        crab,
        {"weights": MALE_WEIGHT, "units": {"biomass": "1000 t"}},
        strata=strata,
        indices={"large": {"sex": "male", "from_size": 125}},
    )
    cv = np.sqrt(variance) / total
    assert tables["indices"].iloc[0, 2:].tolist() == pytest.approx([total / 1000, cv], rel=1e-12)
    assert tables["index_large"].iloc[0].tolist() == pytest.approx([2020, total, cv], rel=1e-12)


def test_a_simulated_total_is_recovered_with_nominal_coverage():
    # Each year is a new survey of one population. A quarter of the hauls are empty.
    random, surveys = np.random.default_rng(1), 600
    hauls = simulated.hauls(random, range(1401, 1401 + surveys), 60)
    density = hauls["STRATUM"].map({"EAST": 250.0, "WEST": 150.0, "PRIB": 500.0}).to_numpy()
    truth = 250 * 60_000 + 150 * 40_000 + 500 * 10_000
    crab = simulated.specimens(random, hauls, density)[["HAULJOIN", "SIZE", "SAMPLING_FACTOR"]]
    rows = survey(hauls, crab, indices=COUNT, replicates=1000)["survey_estimates"]

    spread = rows["estimate"].std()
    assert rows["estimate"].mean() == pytest.approx(truth, abs=3 * spread / np.sqrt(surveys))
    assert np.sqrt((rows["se"] ** 2).mean()) == pytest.approx(spread, rel=3 / np.sqrt(2 * surveys))
    sigma = np.sqrt(np.log1p(rows["cv"] ** 2))
    lognormal = (np.abs(np.log(rows["estimate"] / truth)) < 1.96 * sigma).mean()
    bootstrap = ((rows["lower"] < truth) & (truth < rows["upper"])).mean()
    print(f"coverage: lognormal {lognormal:.3f}, bootstrap {bootstrap:.3f}")
    assert [lognormal, bootstrap] == pytest.approx(
        [0.95, 0.95], abs=3 * np.sqrt(0.95 * 0.05 / surveys)
    )


@pytest.mark.parametrize("alike", [1, 10])
def test_the_effective_sample_size_counts_independent_crab(alike):
    # Every haul holds 20 independent crab, each recorded `alike` times.
    random = np.random.default_rng(2)
    hauls = few_hauls(range(200))
    crab = few_crab(np.repeat(range(200), 20), 1, SIZE=random.uniform(25, 185, 4000))
    sizes = {"all": {"sample_size": "effective"}}
    tables = survey(hauls, pd.concat([crab] * alike), size_compositions=sizes, replicates=2000)
    row = tables["sample_sizes"].iloc[0]
    assert row["measured"] == 4000 * alike
    # A variance from 200 hauls by 32 bins has a CV of about 2%.
    assert row["effective"] == pytest.approx(4000, rel=0.06)
    assert tables["size_compositions"]["sample_size"].iloc[0] == min(row[["effective", "measured"]])


def test_small_crab_are_dropped_large_ones_pooled_and_classes_share_the_sample_size():
    crab = few_crab(
        [0, 0, 0, 1], [50, 1, 2, 1], SIZE=[24.9, 25, 230, 30], SHELL_CONDITION=[2, 0, 2, 3]
    )
    sizes = {"all": {"by": ["shell"], "sample_size": 200}}
    tables = survey(few_hauls("ab"), crab, size_compositions=sizes, indices=COUNT)
    rows = tables["size_compositions"].query("value > 0")
    assert rows[["shell", "size", "value", "sample_size"]].to_numpy().tolist() == [
        ["new", 27.5, 100, 150],
        ["new", 182.5, 200, 150],
        ["old", 32.5, 100, 50],
    ]
    assert tables["indices"]["value"].item() == 400


def test_a_new_year_leaves_earlier_intervals_as_they_were():
    random = np.random.default_rng(3)
    hauls = simulated.hauls(random, [2019, 2020], 10)
    crab = simulated.specimens(random, hauls, 500)
    both = survey(hauls, crab, indices=COUNT)["survey_estimates"]
    later = survey(hauls, crab, indices=COUNT, years="2020")["survey_estimates"]
    assert later.iloc[0].tolist() == both.iloc[1].tolist()


def test_doubtful_designs_are_named():
    hauls = few_hauls("abcd", STRATUM=["A", "A", "B", ""])
    crab = few_crab([0, 1], 1, SEX=2, CLUTCH_SIZE=[4, 999])
    indices = {"mature": {"sex": "female", "maturity": "mature", "measure": "numbers"}}
    with pytest.warns(InputWarning) as given:
        survey(hauls, crab, indices=indices | {"males": {"sex": "male"}})
    text = "\n".join(str(one.message) for one in given)
    assert "row 4: left out, with no STRATUM" in text
    assert "stratum B has one station in 2020" in text
    assert "row 2: left out of mature" in text
    assert "males or its CV is zero in 2020" in text


@pytest.mark.parametrize(
    ("hauls", "crab", "index", "message"),
    [
        ({"HAULJOIN": 0}, {}, {}, "row 2: haul 0 repeats"),
        ({"AREA_SWEPT": [0.5, 0]}, {}, {}, "row 2: AREA_SWEPT is zero"),
        ({"TOTAL_AREA": [100, 90]}, {}, {}, "row 2: the TOTAL_AREA of stratum A differs"),
        ({"STRATUM": ["East", "east."]}, {}, {}, "row 2: stratum 'east.' is also spelt 'East'"),
        ({}, {"HAULJOIN": 7}, {}, "row 1: HAULJOIN 7 is not in the table of hauls"),
        ({}, {"SAMPLING_FACTOR": np.nan}, {}, "row 1: SAMPLING_FACTOR is missing"),
        ({}, {"SIZE": 999}, {}, "SIZE '999' is above 400"),
        ({}, {"SEX": 9}, {}, "SEX '9' is not one of"),
        ({}, {}, {}, "needs this crab's weight"),
        ({}, {}, {"maturity": "mature"}, "the setting mature_males"),
        ({}, {}, {"shell": "new"}, "needs a SHELL_CONDITION column"),
    ],
)
def test_bad_tables_are_refused(hauls, crab, index, message):
    with pytest.raises(InputError, match=message):
        survey(
            few_hauls("ab").assign(**hauls), few_crab([0], 1).assign(**crab), indices={"i": index}
        )
