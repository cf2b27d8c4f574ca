import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import nbinom

import crabjax
from crabjax.errors import InputError, InputWarning
from tests.preparation import simulated

YEAR_EFFECTS = np.array([0.4, 0.2, -0.1, -0.5])


def catch_rates(n):
    """The stock falls while the better vessel does more and more of the fishing."""
    random = np.random.default_rng(8)
    year = random.integers(4, size=n)
    better, soak = random.random(n) < 0.1 + 0.25 * year, random.uniform(1, 5, n)
    pots = random.integers(1, 6, n)
    mean = pots * np.exp(1 + YEAR_EFFECTS[year] + 0.9 * better + 0.3 * np.log(soak))
    return pd.DataFrame(
        {"Year": 2020 + year, "Vessel": np.where(better, "b", "a"), "soak": soak, "pots": pots}
    ).assign(catch=random.poisson(mean * random.gamma(2, 0.5, n)))


def standardised(records, **settings):
    return crabjax.prepare({"cpue": {"pot": {"table": records, **settings}}}).tables


def test_year_effects_are_recovered_where_the_nominal_rate_misleads():
    tables = standardised(catch_rates(4000), factors=["vessel"], smooth=["soak"])
    index = tables["cpue"]
    assert (np.abs(np.log(index["value"]) - YEAR_EFFECTS) < 3 * index["cv"]).all()
    assert index["nominal"].iloc[-1] > 1.25 * np.exp(YEAR_EFFECTS[-1])
    terms = tables["cpue_terms"].set_index("term")["estimate"]
    assert terms["dispersion (alpha)"] == pytest.approx(0.5, abs=0.04)  # 3 standard errors
    assert list(tables["index_pot"]) == ["year", "cpue", "cv"]


def test_the_fit_is_the_maximum_of_the_negative_binomial_likelihood():
    records = catch_rates(300)

    def nll(x):
        log_rate = x[records["Year"] - 2020] + x[4] * (records["Vessel"] == "b")
        mean, shape = records["pots"] * np.exp(log_rate), np.exp(-x[5])
        return -nbinom.logpmf(records["catch"], shape, shape / (shape + mean)).sum()

    best = minimize(nll, np.ones(6), jac="3-point")
    ours = standardised(records, factors=["vessel"])["cpue_terms"]["estimate"]
    assert ours.tolist() == pytest.approx([*best.x[:5], np.exp(best.x[5]), -best.fun], abs=1e-5)


def test_with_years_alone_the_index_is_the_mean_catch_with_its_error():
    records = catch_rates(400).query("Year < 2022").drop(columns="pots")
    tables = standardised(records)
    alpha = tables["cpue_terms"]["estimate"].iloc[-2]
    mean, n = records.groupby("Year")["catch"].mean(), records.groupby("Year").size()
    np.testing.assert_allclose(tables["cpue"]["value"], mean / np.sqrt(mean.prod()), rtol=1e-8)
    log_variance = ((1 / mean + alpha) / n).sum() / 4
    np.testing.assert_allclose(tables["cpue"]["cv"], np.sqrt(np.expm1(log_variance)), rtol=1e-5)


def test_catches_that_vary_less_than_poisson_ones_still_give_an_index():
    records = pd.DataFrame({"year": [2020, 2021] * 20, "catch": [4, 16] * 20})
    assert standardised(records)["cpue"]["value"].tolist() == pytest.approx([0.5, 2])


def test_terms_that_cannot_be_estimated_are_named():
    records = catch_rates(200)
    with pytest.raises(InputError, match="the effect of gear old cannot be told from the years"):
        gear = np.where(records["Year"] < 2022, "old", "new")
        standardised(records.assign(gear=gear), factors=["gear"])
    with pytest.warns(InputWarning, match="left out year 2023, where every catch is zero"):
        tables = standardised(records.assign(catch=records["catch"] * (records["Year"] < 2023)))
    assert tables["indices"]["year"].tolist() == [2020, 2021, 2022]


SDMTMB = """"","year","est","lwr","upr","log_est","se","se_natural","type"
"1",2019,2500000,1689260,3699844,14.7318,0.2,5e5,"index"
"""
VAST = (
    '"Category","Time","Stratum","Units","Estimate","Std. Error for Estimate",'
    '"Std. Error for ln(Estimate)"\n'
    '"Category_1","2019","EBS","kg",2500000,5e5,0.2\n'
    '"Category_1","2020","EBS","kg",0,0,NA\n'
    '"Category_1","2019","NBS","kg",7,1,0.1\n'
)
OLDER_VAST = "Year,Unit,Fleet,Estimate_metric_tons,SD_log,SD_mt\n2019,1,All_areas,2500,0.2,500\n"


def imported(tmp_path, text, **settings):
    (tmp_path / "Index.csv").write_text(text)
    index = {"table": tmp_path / "Index.csv", **settings}
    return crabjax.prepare({"model_indices": {"vast": index}}).tables["indices"]


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (SDMTMB, {"unit": "kg"}),
        (VAST, {"stratum": "EBS"}),
        (VAST.replace(" ", ".").replace("(", ".").replace(")", "."), {"stratum": "EBS"}),
        (OLDER_VAST, {}),
    ],
)
def test_a_model_based_index_keeps_its_log_standard_error(tmp_path, text, settings):
    row = imported(tmp_path, text, **settings).squeeze()
    assert (row["year"], row["value"]) == (2019, pytest.approx(2500))
    assert np.sqrt(np.log(1 + row["cv"] ** 2)) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (SDMTMB, {}, "names no unit"),
        (VAST, {}, "set 'stratum' to one of those here: EBS, NBS"),
        (OLDER_VAST, {"unit": "kg"}, "its unit is t"),
        (OLDER_VAST.replace("0.2,500", "500,0.2"), {}, "line 2: 500 is not a usable standard"),
    ],
)
def test_an_ambiguous_index_is_refused(tmp_path, text, settings, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, text, **settings)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_a_spatial_index_of_an_even_stock_is_its_density_times_the_strata_s_area():
    random = np.random.default_rng(2)
    hauls = simulated.hauls(random, [2022, 2023], 40)
    crab = simulated.specimens(random, hauls, np.where(hauls["YEAR"] == 2022, 600, 1200), 0.3)
    counted = {"measure": "numbers"}
    survey = {"hauls": hauls, "specimens": crab, "indices": {"design": counted}}
    survey["spatial_indices"] = {"model": counted | {"knots": 12, "anisotropy": False}}
    rows = (
        crabjax.prepare({"surveys": {"trawl": survey}}).tables["indices"].query("series == 'model'")
    )

    assert (np.abs(np.log(rows["value"] / [66, 132])) < 3 * rows["cv"]).all()
    assert rows["cv"].between(0.03, 0.12).all()
    with pytest.raises(InputError, match="there is no LATITUDE column"):
        crabjax.prepare({"surveys": {"trawl": survey | {"hauls": hauls.drop(columns="LATITUDE")}}})
