"""The fit of GMACS's St Matthew model, against the program's own."""

import json

import pandas as pd
import pytest

import crabjax


@pytest.fixture(scope="module")
def folder(reference):
    return reference / "gmacs" / "SMBKC"


@pytest.fixture(scope="module")
def fit(folder):
    return crabjax.fit(folder / "inputs", progress=False)


def test_the_control_file_leads_to_the_programs_optimum(folder, fit):
    expected = json.loads((folder / "expected" / "summary.json").read_text())
    assert fit.converged
    assert fit.objective == pytest.approx(expected["timing"]["fit"]["objective_reached"], abs=1e-6)
    ofl, se, _ = fit.reference_points.loc["ofl"]
    assert ofl == pytest.approx(expected["ofl"], rel=1e-4)  # GMACS stops iterating early
    assert 0 < se < ofl
    assert fit.bounds.query("on_bound")["name"].str.contains("sel").any()


def test_five_peels_converge(fit):
    assert crabjax.retro(fit, 5, progress=False).peels["converged"].all()


def test_residuals_rest_on_the_programs_predictions(folder, fit):
    found = crabjax.residuals(fit)
    indices = found.totals.query("kind == 'indices'")
    for ours, file in ((indices, "index_fits"), (found.compositions, "size_composition_fits")):
        theirs = pd.read_csv(folder / "expected" / f"{file}.csv")
        for column in ("observed", "predicted"):
            assert ours[column].to_numpy() == pytest.approx(theirs[column], rel=1e-4, abs=1e-7)
