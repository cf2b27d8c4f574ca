"""`verify`, and the choice of a version by its author's objective."""

import json
import re

import pytest

import crabjax
from crabjax.errors import InputError, InputWarning
from crabjax.formats.load import read_parameters, write_parameters
from crabjax.formats.published import fixed_values
from crabjax.results.setup import Setup
from tests.cli.running import run
from tests.formats import invented
from tests.formats.files import copy_of, edit
from tests.population.running import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:The author's results were not reproduced")

# GMACS 2.20.17 at the invented stock's start values.
OBJECTIVE = 529.906036664626
INCREMENTS = "1 2  100 1 12 0.2  120 1 19 0.2"
SLOW = [pytest.mark.long, pytest.mark.exhaustive]
LONG = ("bbrkc-2.20.14", "pirkc-2019", "snow-2.20.34", "tanner-tcsam02-2023", "wag-2.01.E")
OTHERS = (
    *("bbrkc-2.01.M.06", "eag-2.20.16", "nsrkc-2.20.18", "smbkc-2.10.01", "snow-2.01.L"),
    *("snow-2.01.M.02", "snow-2.20.19", "snow-2.20.22", "tanner-2.20.31", "wag-2.01.M.10"),
)
CASES = [
    "wag-2.20.21",
    *(pytest.param(case, marks=pytest.mark.long) for case in LONG),
    *(pytest.param(case, marks=SLOW) for case in OTHERS),
]


def with_par(folder, objective=OBJECTIVE, name="gmacs.par", **changed):
    model = crabjax.load(folder)
    table = Setup(model).problem().parameters
    write_parameters(
        model, dict(zip(table.names, table.start, strict=True)) | changed, folder / name
    )
    header = f"# Number of parameters = {table.free.sum()} Objective function value = {objective}"
    # With ADMB's digits, since a shorter number is allowed more rounding.
    values = (folder / name).read_text().partition("\n")[2]
    values = re.sub(r"-?\d+\.\d+(?![\de])", lambda match: f"{float(match[0]):.12f}", values)
    (folder / name).write_text(f"{header}\n{values}")
    return folder


@pytest.fixture
def folder(tmp_path):
    return with_par(invented.v2_20_17().write(tmp_path / "model"))


@pytest.mark.filterwarnings("ignore::crabjax.errors.InputWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_published_assessment_verifies_and_converts(reference, case, tmp_path):
    inputs = reference / "published" / case / "inputs"
    expected = json.loads(inputs.with_name("expected.json").read_text())
    found = crabjax.verify(inputs)
    summary = found.summary()
    assert summary["agrees"]
    assert summary["their_objective"] == expected["objective"]
    assert summary["objective"] == pytest.approx(expected["objective"], abs=1e-5)
    # The author's B_MSY and OFL are not always in the files that were kept.
    for name, relative in (("b_msy", 1e-6), ("ofl", 1e-4)):
        if expected[name] is not None:
            assert summary[name] == pytest.approx(expected[name], rel=relative)
            assert summary[f"their_{name}"] in (None, pytest.approx(expected[name], rel=1e-6))
    converted = crabjax.load(crabjax.convert(inputs, tmp_path / "native", found.estimates))
    assert evaluate(converted).objective == pytest.approx(summary["objective"], abs=1e-7)


@pytest.mark.filterwarnings("ignore::crabjax.errors.InputWarning")
@pytest.mark.parametrize(
    ("case", "par"),
    [
        ("wag-2.01.M.10", "rebuilt.par"),
        ("wag-2.20.21", "rebuilt.par"),
        *((case, "inputs/gmacs.par") for case in ("wag-2.01.E", "bbrkc-2.01.M.06", "snow-2.20.34")),
    ],
)
def test_the_estimates_in_gmacsall_are_those_of_the_par(reference, case, par):
    folder = reference / "published" / case
    model = crabjax.load(folder / "inputs")
    listed = read_parameters(model, folder / "inputs" / "Gmacsall.out")
    expected = read_parameters(model, folder / par)
    assert {name: expected[name] for name in listed} == pytest.approx(listed, abs=1e-8)
    assert all(name in fixed_values(model) or "unused" in name for name in {*expected} - {*listed})


def test_the_first_component_that_differs_is_named(reference, tmp_path):
    folder = copy_of(reference / "published" / "wag-2.01.E" / "inputs", tmp_path / "model")
    edit(
        folder / "Gmacsall.out",
        "Net likelihood:  -15.06863702 -32.43",
        "Net likelihood:  -15.06863702 -32.44",
    )
    done = run("verify", folder, "--json")
    summary = json.loads(done.stdout)
    assert (done.exit_code, summary["agrees"], summary["first_difference"]) == (1, False, "index/2")
    edit(folder / "Gmacsall.out", "3136.17100272", "3140.17100272")
    assert "from different runs" in crabjax.verify(folder).left_over[0]


def test_the_command_prints_both_results(folder, tmp_path):
    done = run("verify", folder, "--out", tmp_path / "out")
    assert done.exit_code == 0
    assert "529.9060366646  529.90603" in done.stdout
    summary = json.loads((tmp_path / "out" / "verify" / "summary.json").read_text())
    assert (summary["program"], summary["agrees"], summary["their_ofl"]) == ("GMACS", True, None)


def test_edited_data_do_not_agree(folder):
    edit(folder / "invented.dat", " 0.15 1 0", " 0.25 1 0")
    done = run("verify", folder)
    assert done.exit_code == 1
    assert "first in the objective" in " ".join(done.stdout.split())


def test_results_of_another_model_look_left_over(folder):
    edit(folder / "invented.ctl", "2006 2019 0 2", "2006 2018 0 2")
    summary = crabjax.verify(folder).summary()
    assert (summary["agrees"], summary["objective"]) == (False, None)
    assert "from another model" in summary["left_over"][0]


def test_a_fixed_value_that_the_par_overrides_is_named(folder):
    edit(folder / "invented.ctl", "135 100 200", "130 100 200")
    found = crabjax.verify(folder)
    assert found.agrees
    assert found.overridden == ["molt_z50_male"]


@pytest.mark.parametrize("model", [invented.SOURCE, "st-matthew", "tanner-tier4"])
def test_without_results_there_is_nothing_to_verify(model):
    assert run("verify", model).exit_code == 2
    with pytest.raises(InputError, match=r"no (author's )?results"):
        crabjax.verify(model)


@pytest.mark.long
def test_the_authors_objective_picks_the_arithmetic_and_edits_are_kept(tmp_path):
    files = invented.v2_20_17().edit("dat", "0 0  # growth data", INCREMENTS)
    folder = with_par(files.write(tmp_path))
    model = crabjax.load(folder)
    assert model.increments[0].weight == 1
    # Up to 2.20.21 increments add nothing, so the objective is that of the stock without them.
    edited = model.but(reference_points=model.reference_points.but(buffer=0.3))
    found = crabjax.evaluate(edited)
    assert found.objective == pytest.approx(OBJECTIVE, abs=1e-5)
    assert (found.model.origin.version, found.model.origin.evidence) == ("2.20.16", "objective")
    assert found.model.reference_points.buffer == 0.3
    assert "increments_ignored" in found.model.faults()
    later = crabjax.verify(crabjax.load(folder, program_version="2.20.25"))
    assert not later.agrees
    corrected = crabjax.evaluate(folder, corrected=True)
    assert corrected.objective == pytest.approx(later.summary()["objective"], abs=1e-7)


@pytest.mark.long
def test_where_no_version_gives_the_objective_the_stamp_stands(tmp_path):
    files = invented.v2_20_17().edit("dat", "0 0  # growth data", INCREMENTS)
    folder = with_par(files.write(tmp_path), 500.0)
    (folder / "Gmacsall.out").write_text("## GMACS Version 2.20.24\n")
    with pytest.warns(InputWarning, match="none gives the objective in gmacs.par"):
        assert crabjax.evaluate(folder).model.origin.version == "2.20.24"


def test_an_assumption_that_matters_is_warned_of(tmp_path, recwarn):
    crabjax.evaluate(invented.v2_20_17().write(tmp_path / "same"))
    assert not [w for w in recwarn if w.category is InputWarning]
    files = invented.v2_20_17().edit("dat", "0 0  # growth data", INCREMENTS)
    with pytest.warns(InputWarning, match="by assumption.*--program-version"):
        crabjax.evaluate(files.write(tmp_path / "differs"))


@pytest.mark.long
@pytest.mark.parametrize("objective", [OBJECTIVE, 500.0])
def test_an_assessment_shows_the_outcome_first(tmp_path, objective):
    folder = with_par(invented.v2_20_33().write(tmp_path / "model"), objective)
    found = crabjax.assess(folder, skip="all", chains=2, draws=500, out=tmp_path / "out")
    first_screen = (tmp_path / "out" / "report.html").read_text().partition("</header>")[0]
    agrees = objective == OBJECTIVE
    assert found.trusted
    assert found.summary()["verification"]["started_there"] == agrees
    assert ("crabjax reproduces" if agrees else "crabjax differs from") in first_screen
