"""Options that no reference stock uses, against GMACS 2.20.32 run on the same edited files."""

import pytest

from crabjax.formats.load import load_model
from tests.formats.files import copy_of, edit_values
from tests.population.running import evaluate

pytestmark = pytest.mark.long

COMPOSITIONS = "10 2 2 2 0 0 0 0 0 0"

# Edits to St Matthew's files; then GMACS's objective, B_MSY and OFL at the control file's values.
CASES = {
    "Dirichlet": (
        [("ctl", COMPOSITIONS, "10 5 5 5 0 0 0 0 0 0")],
        (30228.667220, 2219.46124, 549.0192),
    ),
    "Dirichlet-multinomial": (
        [("ctl", COMPOSITIONS, "10 6 6 6 0 0 0 0 0 0")],
        (30752.991499, 2219.46124, 549.0192),
    ),
    "compressed tails": (
        [("ctl", COMPOSITIONS, "10 1 2 1 1 1 1 0.15 0.15 0.15")],
        (30152.372037, 2219.46124, 549.0192),
    ),
    "an instantaneous season": (
        [("dat", "ADFG_Pot 1 1 1", "ADFG_Pot 1 1 0")],
        (29874.336480, 2223.70564, 549.641),
    ),
    "Tier 3": (
        [("prj", "0 2019 0 0.35 4", "2015 2010 2015 0.4 3")],
        (29956.817200, 1390.4884, 814.6378),
    ),
}


def edited(reference, folder, edits):
    copy_of(reference / "gmacs" / "SMBKC" / "inputs", folder)
    for suffix, old, new in edits:
        edit_values(folder / f"sm24.{suffix}", old, new)
    return folder


def two_sexes_from_equilibrium(reference, folder):
    """Bristol Bay with start option 0, and 40% of recruits male."""
    control = copy_of(reference / "gmacs" / "BBRKC" / "inputs", folder) / "bbrkc_25f.ctl"
    edit_values(control, "2 2 0.5 3", "2 -2 0.4 0")
    edit_values(control, "0 10 25 3", "0 10 25 -3")
    edit_values(control, "0 10 20 1", "0 10 20 -1")
    values = control.read_text().split()
    first = values.index("1.107962886")
    del values[first : first + 39 * 14]  # the first year's numbers
    control.write_text(" ".join(values))
    return folder


def assert_matches(folder, expected):
    found, (objective, b_msy, ofl) = evaluate(load_model(folder)), expected
    assert found.objective == pytest.approx(objective, abs=1e-5, rel=1e-9)
    assert found.derived["b_msy"] == pytest.approx(b_msy, rel=1e-6)
    # On the slope of the control rule, GMACS stops iterating before it has converged.
    assert found.derived["ofl"] == pytest.approx(ofl, rel=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_an_option_matches(reference, tmp_path, name):
    edits, expected = CASES[name]
    assert_matches(edited(reference, tmp_path / "model", edits), expected)


def test_an_equilibrium_start_has_the_first_years_sex_ratio(reference, tmp_path):
    assert_matches(
        two_sexes_from_equilibrium(reference, tmp_path / "model"),
        (288276.839108, 36886.197, 12444.93),
    )
