"""GMACS files: versions, refusals, and options that no reference stock uses."""

import numpy as np
import pytest
from scipy import interpolate, special, stats

import crabjax
from crabjax.errors import InputError, InputWarning
from crabjax.formats.load import read_parameters, write_parameters
from crabjax.population.problem import build_engine, build_scope
from tests.formats.files import assert_same_problem, copy_of, edit, edit_values, model_files
from tests.population.running import once

SIZE = np.array([97.5, 112.5, 127.5])
GENERAL_END = "1978 1978 2050 2050 0"
TREATMENTS = "2021 2023 2 1 2 1 1 1990 2020 1 2 2000 2020 2 1 2010 2020"


@pytest.fixture
def folder(request, tmp_path):
    return model_files(request, "gmacs", tmp_path / "model")


def state_and_terms(model):
    scope = build_scope(model)
    engine, data, _ = build_engine(scope)

    def run(x, data):
        state = engine.state(x, data)
        selectivity = state.curves(engine.gear["Trawl_Bycatch"].selectivity[0, 0, 0, 0])
        return selectivity, state.values(engine.stock.mortality.natural), engine.terms(x, data)

    selectivity, mortality, terms = once(run, scope.parameters.start, data)
    return selectivity, mortality, dict(zip(engine.term_names, terms, strict=True))


def test_versions_32_and_34_give_the_same_model(folder):
    model = crabjax.load(folder)
    edit(folder / "gmacs.dat", "0 0.1", "0 0 0.1")
    assert_same_problem(crabjax.load(folder), model)
    edit_values(folder / "sm24.ctl", f"{GENERAL_END} 0", GENERAL_END)
    assert_same_problem(crabjax.load(folder), model)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("sm24.ctl", TREATMENTS, "2021 2023", "No known layout fits"),
        *((f"sm24.{kind}", "9999", "0 9999", "end marker 9999") for kind in ("ctl", "dat", "prj")),
        ("gmacs.dat", "9999", "1978 2023 5 5 1 9999", "21 entries after the file names"),
        ("sm24.ctl", "1 0 1 200", "1 2 1 200", "the stock-recruit switch"),
        ("sm24.ctl", "1 -1 0 2 0", "11 -1 0 2 0", "a growth matrix type"),
        ("sm24.ctl", "999.0 -4 0 0 0", "999.0 -4 0 0 3", "a treatment is 0"),
    ],
)
def test_what_cannot_be_read_is_named(folder, name, old, new, message):
    edit_values(folder / name, old, new)
    with pytest.raises(InputError, match=rf"{name}, line 1\b.*{message}"):
        crabjax.load(folder)


def bell(peak, width, side):
    plateau = special.expit(5 * side * (SIZE - peak))
    return plateau + (1 - plateau) * np.exp(-0.5 * ((SIZE - peak) / width) ** 2)


def spline(sizes):
    heights = np.log([0.2, 0.9, 0.5])
    return np.exp(interpolate.CubicSpline([100, 110, 120], heights, bc_type="clamped")(sizes))


@pytest.mark.parametrize(
    ("kind", "extra", "parameters", "expected"),
    [
        (1, 2, [0.3, 0.8], np.array([0.3, 0.8, 0.8])),
        (7, 0, [9, 105, 12, 115], bell(105, 9, 1) * bell(115, 12, -1)),
        (9, 3, [100, 110, 120, 0.2, 0.9, 0.5], spline(SIZE)),
        (12, 3, [100, 110, 120, 0.2, 0.9, 0.5], spline(np.clip(SIZE, 100, 120))),
        (
            13,
            0,
            [0.3, 100, 4, 120, 6],
            [0.3, 0.7] @ special.expit([(SIZE - 100) / 4, (SIZE - 120) / 6]),
        ),
    ],
)
def test_other_selectivity_curves(folder, kind, extra, parameters, expected):
    control, rest = folder / "sm24.ctl", "0 10 200 -3 0 0 0 0 0 0 1"
    edit_values(
        control, "0 3 3 0 0 0 0 0 0 0 0 0 0 0 0 1", f"0 {kind} 3 0 0 0 0 0 0 0 0 {extra} 0 0 0 1"
    )
    rows = " ".join(f"{value} 0.01 200 {rest}" for value in parameters)
    edit_values(control, f"20 10.0 200 {rest} 60 10.0 200 {rest}", rows)
    assert state_and_terms(crabjax.load(folder))[0] == pytest.approx(expected / expected[-1])


def test_a_spline_in_natural_mortality_and_the_penalty_on_mean_f(folder):
    control = folder / "sm24.ctl"
    edit_values(control, "0 0 0 0 0 3 0 0 0 0 0 0.3000 0", "0 1 3 0 0 0 0 0 0 0 0 0.3000 0")
    knots, heights = [1978, 2000, 2023], [0.0, 0.5, -0.2]
    edit_values(
        control, "1.6 0.0 2 0 0 0 3", " ".join(f"{v} -9 3000 0 0 0 -1" for v in knots + heights)
    )
    values = control.read_text().split()
    values[-13] = "2"
    control.write_text(" ".join(values))
    model = crabjax.load(folder)
    _, mortality, terms = state_and_terms(model)

    trend = interpolate.CubicSpline(knots, heights, bc_type="clamped")(range(1978, 2024))
    assert mortality.ravel()[:-1] == pytest.approx(0.23 * np.exp(trend))
    # At its start values a fleet's mean F is its starting F times the share of years fished.
    expected = -stats.norm.logpdf(np.log(np.array([30, 33, 33]) / 46), 0, 50).sum()
    assert terms["penalty/mean_f"] == pytest.approx(2 * expected, rel=1e-9)


@pytest.mark.parametrize("inputs", ["gmacs/SNOW", "gmacs/TANNER", "tcsam02/tanner-2025"])
def test_a_written_par_has_the_programs_own_labels_and_values(reference, inputs, tmp_path):
    def entries(file):
        """Without the heading: labels as text, and values as numbers."""
        words = file.read_text().partition("\n")[2].replace("# ", "#").split()
        return [word if word.startswith("#") else float(word) for word in words]

    model = crabjax.load(reference / inputs / "inputs")
    (theirs,) = (reference / inputs / "inputs").glob("*.par")
    write_parameters(model, read_parameters(model, theirs), tmp_path / "ours.pin")
    assert entries(tmp_path / "ours.pin") == entries(theirs)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("sm24.ctl", "0.4 0.001 1.0 0 0 1 3 2", "0.4 0.001 1.0 3 2 2 3 2", "scales the beta prior"),
        ("sm24.prj", "0.35 4", "0.35 3", "no directed fleet has a catch in the growth year, 2023"),
    ],
)
def test_a_setting_that_gmacs_mishandles_gives_a_warning(folder, name, old, new, message):
    edit_values(folder / name, old, new)
    with pytest.warns(InputWarning, match=rf"{name}\b.*{message}"):
        crabjax.load(folder)


def test_normal_growth_for_a_sex_with_fewer_bins_gives_a_warning(reference, tmp_path):
    folder = copy_of(reference / "gmacs" / "BBRKC" / "inputs", tmp_path / "model")
    edit_values(folder / "bbrkc_25f.ctl", "3 3 0 3 3 2", "3 3 0 8 3 2")
    with pytest.warns(InputWarning, match="lets females outgrow their last bin"):
        crabjax.load(folder)


def test_only_a_fisherys_compositions_are_named_for_their_fate(folder):
    names = [series.name for series in crabjax.load(folder).size_compositions]
    assert names == ["Pot_Fishery total", "NMFS_Trawl", "ADFG_Pot"]
