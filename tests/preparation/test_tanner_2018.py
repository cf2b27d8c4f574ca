"""The figures of the 2018 Tanner crab assessment and its 2019 appendices."""

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.errors import InputWarning
from crabjax.preparation import input_sample_size, size_after_molt


@pytest.fixture
def tanner(reference):
    return lambda name: pd.read_csv(reference / "tanner-2018" / f"{name}.csv")


def test_observer_pots_expand_as_in_the_appendix(tanner):
    printed = tanner("observer-expansion")
    pots = printed.drop_duplicates(["fleet", "area", "year"])
    crab = printed.assign(
        count=printed["observed_count"],
        calculated_weight=1000 * printed["observed_kg"] / printed["observed_count"],
    )
    fisheries = {
        fleet: {
            "pots": pots,
            "specimens": crab,
            "catch": {
                f"{fleet} {sex} {measure}": {"sex": sex, "measure": measure}
                for sex in ("male", "female")
                for measure in ("numbers", "biomass")
            },
        }
        for fleet in printed["fleet"].unique()
    }
    with pytest.warns(InputWarning) as given:
        tables = crabjax.prepare({"fisheries": fisheries}).tables
    assert any("TCF: nothing was sampled in area west in 1990" in str(w.message) for w in given)
    ours = tables["catch_by_area"].set_index(["series", "area", "year"])["estimate"]

    compared = 0
    for row in printed.itertuples():
        numbers, tonnes = (
            ours[f"{row.fleet} {row.sex} {measure}", row.area, row.year]
            for measure in ("numbers", "biomass")
        )
        if row.measure_pots == 0:
            assert np.isnan(numbers) and np.isnan(tonnes)
            continue
        # The appendix truncates: the results, and the observed weight to a whole kilogram.
        assert np.floor(numbers / 1000) == row.expanded_thousands
        one_kg = row.potlifts / row.measure_pots / 1000
        assert np.floor(tonnes) <= row.expanded_t <= tonnes + one_kg
        compared += 1
    assert compared == 160

    catch = tables["catch"].set_index(["series", "year"])["value"]["TCF male biomass"]
    assert 1990 not in catch
    assert catch[1991] == pytest.approx(ours["TCF male biomass"][:, 1991].sum())


def test_fishery_sample_sizes(tanner):
    rows = tanner("sample-sizes-fishery").query("flag.isna()")
    assert len(rows) == 153
    ours = input_sample_size(rows["measured"], 27217.4)
    np.testing.assert_allclose(ours, rows["scaled_printed"], rtol=0, atol=0.05)


def test_survey_areas_add_up(tanner):
    printed = tanner("survey-biomass-by-area")
    hauls, crab = [], []
    for row in printed.to_dict("records"):
        for area in ("east", "west"):
            for station in (1, 2):
                haul = {
                    "HAULJOIN": len(hauls),
                    "YEAR": row["year"],
                    "STATION_ID": f"{area}{station}",
                }
                hauls.append({**haul, "STRATUM": area, "TOTAL_AREA": 1e6, "AREA_SWEPT": 1})
            for sex in ("male", "female"):
                weight = {"CALCULATED_WEIGHT": row[f"{sex}_{area}_t"]}
                crab.append({**haul, "SEX": sex, "SIZE": 90, "SAMPLING_FACTOR": 2, **weight})
    survey = {"hauls": pd.DataFrame(hauls), "specimens": pd.DataFrame(crab), "replicates": 100}
    survey["indices"] = {sex: {"sex": sex} for sex in ("male", "female")}
    tables = crabjax.prepare({"surveys": {"NMFS": survey}}).tables
    for sex in ("male", "female"):
        ours = tables[f"index_{sex}"]["biomass (t)"].round(6)
        np.testing.assert_allclose(ours, printed[f"{sex}_t"], rtol=0, atol=1)


def test_survey_compositions_give_the_indices_of_the_2018_model(tanner):
    sizes = tanner("model-2018AM17/size-compositions").query("fleet == 'NMFS'")
    crab = sizes.melt(["year", "sex", "maturity", "shell"], [f"z{z}" for z in range(25, 185, 5)])
    crab = crab.assign(size=crab["variable"].str[1:].astype(int) + 2).query("value > 0")
    kg = tanner("model-2018AM17/weight-at-size").set_index("size_mm").stack()
    grams = 1000 * kg[zip(crab["size"], crab["sex"] + "_" + crab["maturity"] + "_kg", strict=True)]
    crab = crab.assign(HAULJOIN=crab["year"], SAMPLING_FACTOR=crab["value"])
    crab["CALCULATED_WEIGHT"] = grams.to_numpy()
    # One station stands for a million times its own area, so a crab there is a million.
    years = crab["year"].unique()
    hauls = pd.DataFrame({"HAULJOIN": years, "YEAR": years, "STATION_ID": "a", "STRATUM": "all"})
    published = tanner("model-2018AM17/survey-indices")
    published["series"] = published[["quantity", "sex", "maturity"]].agg(" ".join, axis=1)
    indices = {
        row.series: {"sex": row.sex, "maturity": row.maturity}
        | {"measure": "biomass" if row.quantity == "biomass" else "numbers"}
        for row in published.itertuples()
    }
    survey = {"hauls": hauls.assign(AREA_SWEPT=1, TOTAL_AREA=1e6), "specimens": crab}
    survey |= {"indices": indices, "replicates": 100}
    with pytest.warns(InputWarning):
        tables = crabjax.prepare({"units": {"biomass": "1000 t"}, "surveys": {"s": survey}}).tables
    both = published.merge(tables["indices"], on=["series", "year"], suffixes=("", "_ours"))
    assert len(both) == len(published)
    error = (both["value_ours"] / both["value"] - 1).abs().groupby(both["quantity"])
    print(error.max(), error.median())
    assert error.max()["abundance"] < 1e-6
    assert error.max()["biomass"] < 0.034
    assert error.median()["biomass"] == pytest.approx(0.003, abs=0.0005)


def test_the_2018_growth_curves_at_80_mm(tanner):
    value = tanner("model-2018AM17/parameters").set_index("name")["value"]
    for sex, size, printed in ((1, 125, 106.58443), (2, 100, 94.79594)):
        post_molt = (value[f"pGrA[{sex}]"], value[f"pGrB[{sex}]"])
        assert size_after_molt(80, (25, size), post_molt) == pytest.approx(printed, abs=5e-6)


def test_growth_fitted_to_the_molts_of_2015_and_2016(reference):
    molts = reference / "tanner-2018/model-2018AM17/molt-increments.csv"
    growth = crabjax.prepare({"growth": {"increments": molts}}).tables["growth"]
    # An independent fit to the same crab, to the digits that it gave.
    for sex, expected in (("male", [32.03, 101.43, 0.408]), ("female", [33.43, 93.50, 0.276])):
        at_25, at_80, scale, _ = growth[growth["sex"] == sex]["estimate"]
        assert [round(at_25, 2), round(at_80, 2), round(scale, 3)] == expected
