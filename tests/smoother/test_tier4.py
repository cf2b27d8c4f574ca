"""Tier 4 from a survey: the published examples, the recomputed ones, and plain arithmetic."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import crabjax
from crabjax.errors import InputError
from crabjax.formats.builtin import builtin_models
from crabjax.management.tier4 import Tier4, tier4

NAMES = {"mmb_at_mating": "projected_mmb", "theta": "discard_rate"}
NAMES |= {"retained_ofl": "ofl/retained", "discard_ofl": "ofl/discards"}


@pytest.fixture(scope="module")
def tanner():
    return crabjax.fit("tanner-tier4", progress=False)


def edited(folder, name, old, new):
    """A copy of the Tanner example with one change."""
    shutil.copytree(builtin_models()["tanner-tier4"].parent, folder, dirs_exist_ok=True)
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    return folder


def assert_same_advice(fit, expected):
    for name in ("b_msy", "f_ofl", "ofl", *NAMES):
        assert fit.point.derived[NAMES.get(name, name)] == pytest.approx(expected[name], rel=1e-6)


def test_tanner_gives_the_papers_results(tanner):
    found = tanner.reference_points["estimate"]
    # Table 11, within the error that comes from its survey's three digits.
    assert found["b_msy"] == pytest.approx(42320, abs=5)
    assert found["projected_mmb"] == pytest.approx(25068, abs=20)
    assert found["ofl"] == pytest.approx(2076, abs=5)
    assert tanner.estimates["estimate"].iloc[0] == pytest.approx(0.3984, abs=3e-4)
    assert tanner.corrected_ofl / found["ofl"] == pytest.approx(1.053, abs=5e-4)


def test_tanner_with_and_without_the_unit_slip(reference, tanner):
    expected = json.loads((reference / "tier4/tanner-2022/expected.json").read_text())["recomputed"]
    assert_same_advice(tanner, expected["refit_survey"])
    corrected = crabjax.fit("tanner-tier4", corrected=True, progress=False)
    assert_same_advice(corrected, expected["refit_survey_groundfish_in_t"])


def test_the_blue_king_crab_form_matches_rpibkc(reference, tmp_path):
    case = reference / "tier4" / "pibkc-2014"
    (tmp_path / "model.toml").write_text(
        f"format_version = 1\nkind = 'tier4'\nassessment_year = 2014\n"
        f"survey = '{case / 'survey.csv'}'\ncatch = '{case / 'catch.csv'}'\n"
        "natural_mortality = 0.18\nsurvey_to_fishery = 0.25\nfishery_to_mating = 0.333333333333\n"
        "recruits_before_mating = false\nb_msy_years = '1980:1984, 1990:1997'\n"
    )
    fit = crabjax.fit(tmp_path, progress=False)
    assert_same_advice(fit, json.loads((case / "expected.json").read_text())["computed"])
    series = pd.read_csv(case / "expected_series.csv").query("year < 2014")
    assert fit.point.derived["mmb"] == pytest.approx(series["mmb_at_mating"].to_numpy(), rel=1e-6)


def two_year_stock(survey):
    """B_MSY is 1000 t, 1% of the stock is discarded, and half of the discards are mature males."""
    past, now = np.eye(2)
    stock = Tier4(0 * past, 10 * past, past, past, now, 0.5, 0.2, 0.0, 0.0, False, 1.0, 0.1, 0.25)
    return tier4(np.array([1010.0, survey]), stock)[0]


@pytest.mark.parametrize("survey", [1500.0, 1100.0, 600.0, 270.0])
def test_f_ofl_agrees_with_the_stock_that_it_leaves(survey):
    def left(f):
        return survey * (np.exp(-f) - 10 / 1010)

    f = optimize.brentq(lambda f: 0.2 * min(1, (left(f) / 1000 - 0.1) / 0.9) - f, 0, 1, xtol=1e-14)
    found = two_year_stock(survey)
    assert found["f_ofl"] == pytest.approx(f, rel=1e-10)
    assert found["ofl"] == pytest.approx(survey * (1 - np.exp(-f) + 2 * 10 / 1010), rel=1e-10)


def test_the_fishery_closes_only_if_the_stock_is_below_beta_without_it():
    closed, just_open = two_year_stock(252.0), two_year_stock(254.0)
    assert closed["f_ofl"] == 0
    assert closed["ofl"] == pytest.approx(2 * 252 * 10 / 1010)
    assert just_open["projected_mmb"] < 250
    assert just_open["f_ofl"] == pytest.approx(0.2 * (just_open["projected_mmb"] / 1e3 - 0.1) / 0.9)


def test_evaluating_at_the_estimates_gives_the_fit(tanner, tmp_path):
    tanner.estimates.head(1).to_csv(tmp_path / "estimates.csv")
    again = crabjax.evaluate("tanner-tier4", tmp_path / "estimates.csv").summary()
    assert again["n_parameters"] == 1
    assert again["objective"] == pytest.approx(tanner.objective, abs=1e-9)
    assert again["ofl"] == pytest.approx(tanner.summary()["ofl"], rel=1e-8)


def test_a_peel_is_the_assessment_of_that_year(tanner, tmp_path):
    edited(tmp_path, "model.toml", "assessment_year = 2022", "assessment_year = 2021")
    earlier = crabjax.fit(tmp_path, progress=False)
    peel = crabjax.retro(tanner, peels=1, progress=False).peels.iloc[0]
    assert peel["objective"] == pytest.approx(earlier.objective, abs=1e-8)
    assert peel["ofl"] == pytest.approx(earlier.summary()["ofl"], rel=1e-6)
    drift = earlier.summary()["mmb"][-1] / tanner.summary()["mmb"][-2] - 1
    assert peel["mmb_difference"] == pytest.approx(drift, rel=1e-5)


def test_a_zip_is_read_as_its_folder_is(tmp_path):
    folder = builtin_models()["tanner-tier4"].parent
    zipped = shutil.make_archive(tmp_path / "good", "zip", folder.parent, folder.name)
    assert crabjax.load(zipped).content() == crabjax.load(folder).content()
    slipped = edited(tmp_path / "model", "catch.csv", "1984,", "1983,")
    with pytest.raises(InputError, match=r"bad\.zip.catch\.csv, line 4"):
        crabjax.load(shutil.make_archive(tmp_path / "bad", "zip", slipped))


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("catch.csv", "1984,1429,", "1984,-1429,", r"catch.csv, line 4: retained '-1429' is neg"),
        ("catch.csv", "1984,1429,879,667\n", "", "no row for 1984"),
        ("catch.csv", "879,667", "667,879", "line 4: discard_mature_male exceeds"),
        ("model.toml", '"1982:last"', '"1970:last"', "b_msy_years must lie in 1982:2021"),
        ("model.toml", "natural_mortality", "natural_mortalty", "natural_mortalty: unknown"),
        ("model.toml", "buffer = 0.2", "buffer = 20", "buffer"),
        ("model.toml", "buffer = 0.2", "buffer = ", "not valid TOML.*line"),
    ],
)
def test_a_slip_in_a_model_is_named(tmp_path, name, old, new, cause):
    with pytest.raises(InputError, match=cause):
        crabjax.load(edited(tmp_path, name, old, new))
