"""Slips in the input are refused or warned of, by every command, and clean input is not."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.errors import InputError, InputWarning
from crabjax.model.checking.values import Values
from crabjax.population.problem import build_scope
from tests.cli.running import run

pytestmark = pytest.mark.filterwarnings("ignore::crabjax.errors.InputWarning")

SLIPS = Path(__file__).with_name("slips")
QUIET = {"progress": False}
LAST_INDEX = "nmfs_trawl,2019,3170.467,0.337"


def slipped(tmp_path, file, old, new, model="st-matthew"):
    folder = crabjax.init(model, tmp_path / "model").parent
    text = (folder / file).read_text()
    assert old in text
    (folder / file).write_text(text.replace(old, new, 1))
    return folder


def rewritten(tmp_path, file, change, model="st-matthew"):
    folder = crabjax.init(model, tmp_path / "model").parent
    change(pd.read_csv(folder / file)).to_csv(folder / file, index=False)
    return folder


def failed(result):
    return {check.name: check.finding for check in result.checks if not check.passed}


@pytest.mark.parametrize("name", sorted(set(crabjax.models()["name"]) - {"tanner-2025"}))
def test_a_built_in_model_has_no_remarks(name):
    assert crabjax.check(name)["remarks"] == []


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("gmacs/AIGKC_EAG", []),
        ("gmacs/NSRKC", []),
        ("gmacs/TANNER", []),
        ("gmacs/SMBKC", ["They would fit biomass in t"]),
        ("gmacs/BBRKC", ["They would fit numbers in crab"]),
        (
            "gmacs/SNOW",
            ["They would fit numbers in thousands", "reach 73, at", "in 1983 adds up to 0.851"],
        ),
        ("tcsam02/tanner-2025", []),
    ],
)
def test_a_reference_model_is_told_only_what_is_wrong_in_it(reference, case, expected):
    remarks = crabjax.check(reference / case / "inputs")["remarks"]
    assert len(remarks) == len(expected)
    assert all(words in remark for words, remark in zip(expected, remarks, strict=True))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mortality = 0.2 ", "mortality = 20 ", "handling_mortality: it is 20, and must be betw"),
        ("mortality = 0.18", "mortality = -0.18", "natural_mortality.1.rate: it is -0.18"),
        ("[0, 1, 1]", "[0, 100, 100]", "probability: it is 100 for size bin 2"),
        ("1983 = [0.000748427", "1983 = [-0.000748427", "for size bin 1 in 1983, and must be 0 or"),
        ("sd = 10", "sd = 0", "sd: it is 0, and must be above 0"),
        ("mortality = 0.5", 'mortality = "3 * natural_mortality * 2"', "it is 1.08"),
        ("weight = 10000", "weight = -1", "weight: it is -1"),
        ("0.7794", "0.6794", "row 2 adds up to 0.9"),
        ('{ all = "natural_m', '{ "1978:2018" = "natural_m', "no rate is given for 2019"),
        ('numbers = "exp(log_mean_r', 'numbers = "' + "1+" * 900 + "exp(log_mean_r", "at most 300"),
    ],
    ids=lambda value: value[:20],
)
def test_an_impossible_setting_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"model.toml, line \d+: .*{message}"):
        crabjax.check(slipped(tmp_path, "model.toml", old, new))


def test_a_composition_of_zeros_is_refused_unless_it_is_no_sample(tmp_path):
    def emptied(rows, *columns):
        rows.loc[rows.eval("series == 'nmfs_trawl' and year == 2019"), list(columns)] = 0
        return rows

    file = "size_compositions.csv"
    with pytest.raises(InputError, match=r"csv, line 170: .* nmfs_trawl in 2019 is all zeros"):
        crabjax.load(rewritten(tmp_path / "a", file, lambda rows: emptied(rows, "value")))
    folder = rewritten(tmp_path / "b", file, lambda rows: emptied(rows, "value", "sample_size"))
    assert crabjax.check(folder)["remarks"] == []


def test_a_row_repeats_another_that_leaves_its_season_implied(tmp_path):
    def repeated(rows):
        return pd.concat([rows, rows.query("year == 2019").assign(season="survey")])

    with pytest.raises(InputError, match=r"indices.csv, line 55: this row repeats .* line 43"):
        crabjax.load(rewritten(tmp_path, "indices.csv", repeated))


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("indices.csv", "trawl,2019", "trawl,2091", "indices.csv, line 43: the year 2091 is far"),
        ("indices.csv", "pot,2013", "pot,1983", "the year 1983 is out of order"),
        (
            "indices.csv",
            "2019,3170",
            "2019,31700",
            "line 43: the index nmfs_trawl in 2019 is 31700",
        ),
        (
            "indices.csv",
            LAST_INDEX,
            LAST_INDEX.replace(",0.", ",0.0"),
            "line 43: the cv of nmfs_trawl in 2019",
        ),
        ("indices.csv", LAST_INDEX + "\n", "", "indices.nmfs_trawl: there is no row for 2019"),
        (
            "indices.csv",
            LAST_INDEX,
            f"{LAST_INDEX}\nnmfs_trawl,2020,3000,0.3\nnmfs_trawl,2021,3000,0.3",
            "line 45: the model runs to 2020, but no fleet has a catch in 2020",
        ),
        ("size_compositions.csv", "trawl,2019", "trawl,2091", "line 170: .* outside .*: 2091"),
        ("model.toml", '= "2009:"', '= "2009:2018"', r"\(the curve pot\) is given for 2019"),
        ("model.toml", "mortality = 0.18", "mortality = 1.8", "it is about 1.8, where 0.05 to 1"),
        (
            "model.toml",
            "0.001165731, 0.001930932",
            "0.001165731, 1.930932",
            "growth in size cannot",
        ),
        ("model.toml", "z50 = 120, z95 = 123", "z50 = 1200, z95 = 1230", "1200 is far from"),
        ("model.toml", 'biomass = "t"', 'biomass = "kg"', "They would fit biomass in t"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unlikely_input_is_named(tmp_path, file, old, new, message):
    remarks = pd.Series(crabjax.check(slipped(tmp_path, file, old, new))["remarks"], dtype=str)
    assert remarks.str.contains(message).any()


def test_a_catch_in_another_unit_than_the_survey_is_named(tmp_path):
    def in_kg(rows):
        return rows.assign(
            value=rows["value"].mask(rows["series"] == "pot_discarded", rows["value"] * 1000)
        )

    (remark,) = crabjax.check(rewritten(tmp_path, "catch.csv", in_kg))["remarks"]
    assert "catch.csv, line" in remark and "pot_discarded reaches" in remark


def test_fit_says_what_check_says_on_stderr_and_in_its_json(tmp_path):
    folder = slipped(tmp_path, "indices.csv", "2019,3170", "2019,31700")
    (remark,) = json.loads(run("check", folder, "--json").stdout)["remarks"]
    assert "No problems" not in run("check", folder).stdout
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        done = run("fit", folder, "--json")
    assert done.exit_code == 0
    assert done.stderr.count(remark) == 1
    assert remark in [check["finding"] for check in json.loads(done.stdout)["checks"]]


@pytest.mark.long
def test_what_an_original_program_accepts_loads_but_is_not_trusted(tmp_path):
    from tests.formats import invented

    files = invented.v2_20_33()
    files["dat"] = files["dat"].replace(" 0 0.8\n", " 0 80\n")
    imported = files.write(tmp_path / "imported")
    for model in (imported, crabjax.convert(imported, tmp_path / "converted")):
        assert crabjax.check(model)["trusted"] is False
        assert run("check", model).exit_code == 1
    with pytest.warns(RuntimeWarning, match="handling_mortality: it is 80"):
        assert not crabjax.evaluate(imported).trusted


def test_a_range_holds_at_the_estimates_too(tmp_path):
    folder = slipped(
        tmp_path,
        "model.toml",
        'catchability = "adfg_q"',
        'catchability = "adfg_q", max_retention = "log_mortality_1998 - 0.5"',
    )
    text = (folder / "model.toml").read_text().replace("start = 1.6", "start = 1")
    (folder / "model.toml").write_text(text)
    with pytest.warns(RuntimeWarning, match="not to be trusted"):
        fit = crabjax.fit(folder, **QUIET)
    assert fit.converged
    assert "max_retention: it is 1.07" in failed(fit)["ranges"]  # the chapter's d is 1.57


def test_given_values_outside_their_bounds_are_named():
    with pytest.warns(InputWarning, match="log_mortality_1998 is 5, with bounds 0 to 2"):
        found = crabjax.evaluate("st-matthew", {"log_mortality_1998": 5})
    assert "stored values" in found.summary()["checks"][-1]["finding"]


def test_the_values_that_are_checked_are_those_that_the_model_uses():
    model = crabjax.load("st-matthew")
    model = model.starting_at({f"recruitment_devs[{y}]": np.sin(y) for y in range(1978, 2020)})
    values, scope = Values(model), build_scope(model)
    for value in (
        "exp(lag(recruitment_devs)) * size^0.5 / year + mean(recruitment_devs) - phase",
        "min(sum(log_first_numbers, recruitment_devs), 43) + max(nmfs_selectivity, adfg_q)",
        {"all": ("sqrt(pot_f)", 2.0, "logistic(size - 120)"), "1990:1995": "log(pot_f)"},
        {"2000": "recruitment_devs[1998]"},
    ):
        nodes = scope.by_year_and_size(value)
        np.testing.assert_allclose(values(value), np.array(scope.tape.starts)[nodes], atol=1e-12)


def test_removals_cannot_exceed_a_tier_4_stock(tmp_path):
    folder = shutil.copytree(SLIPS / "tier4-catch-above-biomass", tmp_path / "model")
    with pytest.warns(RuntimeWarning, match="Removals exceed the stock in 2019"):
        assert not crabjax.fit(folder, **QUIET).trusted
    catch = folder / "catch.csv"
    catch.write_text(catch.read_text().replace("661386", "300"))
    fit = crabjax.fit(folder, **QUIET)
    assert (fit.trusted, fit.summary()["ofl"]) == (True, pytest.approx(372.40, abs=0.005))


def test_a_negative_b_msy_is_not_trusted(tmp_path):
    def in_kg(rows):
        return rows.set_index("year").mul(1000).reset_index()

    with pytest.warns(RuntimeWarning):
        fit = crabjax.fit(rewritten(tmp_path, "catch.csv", in_kg, "pribilof-blue"), **QUIET)
    assert "B_MSY" in failed(fit)["signs"]


def test_tier_4_names_the_surveys_that_it_leaves_out(tmp_path):
    folder = slipped(tmp_path, "model.toml", "year = 2022", "year = 2021", "tanner-tier4")
    assert "survey.csv, line 41: the surveys of 2022" in crabjax.check(folder)["remarks"][0]


def test_a_slip_in_tier_5_reaches_the_assessment(tmp_path):
    def in_pounds(rows):
        rows.loc[rows["year"] == 1995, "retained"] *= 2204.62
        return rows

    found = crabjax.assess(rewritten(tmp_path, "catch.csv", in_pounds, "pribilof-golden"), **QUIET)
    assert "the retained catch in 1995" in found.summary()["checks"][0]["finding"]


def test_a_stratum_spelt_twice_is_refused_or_named():
    file = SLIPS / "stratum-respelt" / "survey.csv"
    with pytest.raises(InputError, match=r"line 8: strata 'St Paul' differs from 'St. Paul'"):
        crabjax.smooth(file)
    rows = pd.read_csv(file)
    mistyped = crabjax.smooth(rows.replace("St Paul", "St. Pual"))
    assert "nearly the same name" in mistyped.summary()["remarks"][0]
    right = crabjax.smooth(rows.replace("St Paul", "St. Paul"))
    assert right.summary()["remarks"] == []
    assert right.total_biomass["pred"].iloc[-1] == pytest.approx(5158.5, abs=0.05)


def test_two_forms_of_an_accent_are_one_stratum():
    rows = pd.read_csv(SLIPS / "stratum-respelt" / "survey.csv")
    rows = rows.replace({"St. Paul": "S\u00e9", "St Paul": "Se\u0301"})
    assert crabjax.smooth(rows).total_biomass["pred"].iloc[-1] == pytest.approx(5158.5, abs=0.05)


def test_the_smoother_reads_crabpacks_table():
    fit = crabjax.smooth(SLIPS / "survey-headings-refused" / "bioabund.csv")
    assert fit.parameters["estimate"][0] == pytest.approx(0.2130, abs=5e-5)
    assert fit.total_biomass["pred"].iloc[-1] == pytest.approx(3110.65, abs=0.005)


def test_a_longline_survey_is_not_dropped_silently(reference):
    file = reference / "rema" / "goasr-admb-cpue-weighted" / "rwout.rep"
    left_out, used, declined = (
        json.loads(run("smooth", file, "--json", *flag).stdout)
        for flag in ((), ("--use-cpue",), ("--no-use-cpue",))
    )
    assert "longline survey is left out" in left_out["remarks"][0]
    assert declined["remarks"] == used["remarks"] == []
    assert left_out["cpue_by_strata"] is None
    assert len(used["cpue_by_strata"]) == 3


# Each is worked out by hand, by crabpack's method.
@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("crabpack-unstratified-district", [401 * (1758.738 + 2320.827 + 2814.956) / 0.0125e6]),
        ("crabpack-weight-column", [99.076]),
        ("crabpack-zero-area-year", [295.63]),
        ("model-index-survey-year", [2400, 3100, 1800]),
        ("model-index-years-too-late", [5200, 4700, 3900]),
    ],
)
def test_tables_as_other_programs_write_them_are_prepared(case, expected):
    prepared = crabjax.prepare(SLIPS / case)
    assert prepared.tables["indices"]["value"].tolist() == pytest.approx(expected, rel=2e-5)
    assert prepared.notes == ()


def test_an_unstratified_district_with_no_crab_adds_nothing(tmp_path):
    folder = shutil.copytree(SLIPS / "crabpack-zero-area-year", tmp_path / "raw")
    recipe = folder / "prepare.toml"
    recipe.write_text(recipe.read_text().replace('districts = ["BB"]', ""))
    assert crabjax.prepare(folder).tables["indices"]["value"][0] == pytest.approx(295.63, rel=2e-5)


def test_small_crab_that_are_left_out_of_a_total_are_named(tmp_path):
    folder = shutil.copytree(SLIPS / "small-crab-left-out-silently", tmp_path / "raw")
    assert "line 2 and 1 more: left out of male" in crabjax.prepare(folder).notes[0]
    recipe = folder / "prepare.toml"
    recipe.write_text(recipe.read_text().replace("measure =", "from_size = 1, measure ="))
    whole = crabjax.prepare(folder)
    assert whole.notes == ()
    assert whole.tables["survey_estimates"]["estimate"][0] == pytest.approx(1203 * 80 / 3 / 0.0125)


@pytest.mark.parametrize(
    ("model", "column", "factor", "words"),
    [
        ("western-aleutian-red", "retained", 1000, "very large for a stock with no survey"),
        ("western-aleutian-red", "bycatch_mortality_crab", 1000, "times the retained catch"),
        ("pribilof-golden", "bycatch_mortality_crab", 0.001, "times the mean of bycatch"),
        ("pribilof-blue", "crab_discard_sublegal", 1000, "over half of the last survey"),
    ],
)
def test_a_column_of_an_average_catch_in_another_unit_is_named(
    tmp_path, model, column, factor, words
):
    folder = rewritten(
        tmp_path, "catch.csv", lambda t: t.assign(**{column: t[column] * factor}), model
    )
    assert words in crabjax.check(folder)["remarks"][-1]


@pytest.mark.parametrize(
    ("model", "file", "old", "new", "words"),
    [
        ("pribilof-golden", "model.toml", "factor = 1.052", "factor = 0.1052", "1 to 2 is usual"),
        ("pribilof-golden", "model.toml", '"1993:1998"', '"1998:1998"', "over only 1998"),
        ("pribilof-golden", "catch.csv", "81.31", "0.08131", "retained catch in 1997"),
        ("tanner-like", "model.toml", " 10.4844", " -10.4844", "far lower in size bin 25"),
        ("tanner-like", "increments.csv", ",12.415", ",124.15", "A molt usually adds"),
    ],
)
def test_a_slip_in_another_kind_of_model_is_named(tmp_path, model, file, old, new, words):
    assert words in " ".join(crabjax.check(slipped(tmp_path, file, old, new, model))["remarks"])
