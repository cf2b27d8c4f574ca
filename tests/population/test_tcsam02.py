"""The engine against TCSAM02's own results, at fixed parameters."""

import json
import shutil
import subprocess

import pandas as pd
import pytest

from crabjax.formats.load import load_model, read_parameters
from tests.population.running import evaluate

VARIANTS = """comps-dirichlet-multinomial comps-multinomial-tails effort-parameter fit-aggregation
growth-gamma-density growth-log-linear initial-equilibrium initial-log-parameters
initial-logistic-normalized initial-logistic-penalized likelihood-normal-norm2 m-devs m-log-scale
m-size-scaled ofl-below-beta ofl-size-specific-average ofl-sloping priors-and-penalties retro-1
retro-10 retro-3 retro-5 selectivity-ascending selectivity-domed selectivity-nonparametric
spin-up-fishing timing-fishery-after-mating"""
POINTS = ("mean_recruitment", "b100", "b_msy", "f_msy", "msy", "current_mmb")
ON_THE_RULE = ("projected_mmb", "f_ofl", "ofl")


@pytest.fixture(scope="module")
def tanner(reference):
    return reference / "tcsam02" / "tanner-2025"


def in_its_words(model, components):
    """Name the priors and zero sums as TCSAM02 does, by group and entry."""
    elements, entries = model.elements(), {}
    for name, label in elements.groupby("parameter", sort=False)["original"].first().items():
        group = label.partition("[")[0]
        entries[name] = group, 1 + sum(g == group for g, _ in entries.values())
    renamed = {}
    for term, value in components.items():
        kind, _, name = term.rpartition("/")
        if kind in ("prior", "penalty/devs_sum"):
            term = "{}/{}[{}]".format(kind, *entries[name])
        renamed[term] = value
    return renamed


def assert_matches(model, found, expected):
    tolerance = max(1e-5, 1e-9 * abs(expected["objective"]))
    assert found.objective == pytest.approx(expected["objective"], abs=tolerance)
    assert len(found.gradient) == expected["n_parameters"]
    components = in_its_words(model, found.components)
    for name in {*components, *expected["components"]}:
        wanted = expected["components"].get(name, 0.0)
        assert components.get(name, 0.0) == pytest.approx(wanted, abs=tolerance), name

    for name in (*POINTS, "mmb", "recruitment"):
        assert found.derived[name] == pytest.approx(expected[name], rel=1e-6), name
    # On the slope of the control rule, TCSAM02 stops iterating before it has converged.
    sloping = 0 < expected["f_ofl"] < expected["f_msy"]
    parts = {
        "ofl/" + name.replace("FEMALE", "female").replace("MALE", "male"): value
        for name, value in expected["ofl_parts"].items()
    }
    for name, wanted in {**{k: expected[k] for k in ON_THE_RULE}, **parts}.items():
        assert found.derived[name] == pytest.approx(wanted, rel=1e-4 if sloping else 1e-6), name


def assert_same_gradient(model, found, expected):
    """ADMB's incomplete gamma function has nine digits. Against catches with a CV of 1%,
    that moves its gradient by up to 3e-5."""
    original = model.elements().set_index("name")["original"]
    gradient = {original[name]: value for name, value in found.gradient.items()}
    largest = max(map(abs, expected.values()))
    assert gradient == pytest.approx(expected, rel=1e-6, abs=max(5e-5, 1e-8 * largest))


@pytest.mark.parametrize(
    ("parameters", "results"),
    [
        ("inputs/tcsam02.best.par", "expected/at-shipped-par"),
        ("expected/perturbed/perturbed.par", "expected/perturbed"),
    ],
)
def test_the_2025_tanner_assessment_matches(tanner, parameters, results):
    model = load_model(tanner / "TCSAM02_InputFiles.zip")
    found = evaluate(model, read_parameters(model, tanner / parameters))

    expected = json.loads((tanner / results / "summary.json").read_text())
    expected |= pd.read_csv(tanner / results / "timeseries.csv").to_dict("list")
    components = pd.read_csv(tanner / results / "components.csv", index_col="id")
    assert_matches(model, found, {**expected, "components": components["value"].to_dict()})
    table = pd.read_csv(tanner / results / "parameters.csv", index_col="name")
    assert_same_gradient(model, found, table.loc[table["phase"] > 0, "gradient"].to_dict())


@pytest.mark.long
def test_a_true_mean_capture_rate_raises_the_tanner_ofl(tanner):
    model = load_model(tanner / "inputs")
    stored = read_parameters(model, tanner / "inputs" / "tcsam02.best.par")
    found = evaluate(model.corrected(), stored)
    assert found.derived["f_msy"] == pytest.approx(1.472985, abs=5e-7)
    assert found.derived["ofl"] == pytest.approx(51.0374, abs=5e-5)


def edited(tanner, variant, folder):
    source = tanner.parent / "variants" / variant
    shutil.copytree(tanner / "inputs", folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    if (source / "edit.patch").exists():
        command = ["patch", "-p1", "--binary", "--quiet", "--input", source / "edit.patch"]
        subprocess.run(command, cwd=folder, check=True)
    expected = json.loads((source / "expected.json").read_text())
    model, name = load_model(folder), expected["parameter_file"]
    stored = read_parameters(model, source / name if (source / name).exists() else folder / name)
    return model, stored, expected


def test_every_variant_is_listed(tanner):
    assert {path.name for path in (tanner.parent / "variants").iterdir()} == {*VARIANTS.split()}


@pytest.mark.long
@pytest.mark.parametrize("variant", VARIANTS.split())
def test_a_variant_matches(tanner, variant, tmp_path):
    model, stored, expected = edited(tanner, variant, tmp_path / "inputs")
    found = evaluate(model, stored, expected["retro_peel"])
    assert_matches(model, found, expected)
    assert_same_gradient(model, found, expected["gradient"])


@pytest.mark.long
def test_the_corrected_calendar_matches_a_program_that_applies_the_mating_time(tanner, tmp_path):
    model, stored, expected = edited(tanner, "timing-fishery-after-mating", tmp_path / "inputs")
    found = evaluate(model.but(**model.corrections), stored)
    wanted = expected["with_mating_time_applied"]
    assert found.objective == pytest.approx(wanted["objective"], rel=1e-9)
    for name in (*POINTS, *ON_THE_RULE):
        assert found.derived[name] == pytest.approx(wanted[name], rel=1e-6), name
