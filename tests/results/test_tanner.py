"""Fits of the 2025 Tanner crab model, against TCSAM02's."""

import json

import numpy as np
import pandas as pd
import pytest

import crabjax

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def folder(reference):
    return reference / "tcsam02" / "tanner-2025"


@pytest.fixture(scope="module")
def fit(folder):
    return crabjax.fit(crabjax.load(folder / "inputs"), folder / "inputs" / "tcsam02.best.par")


def test_the_shipped_parameters_lead_to_the_best_known_fit(folder, fit):
    expected = json.loads((folder / "expected" / "summary.json").read_text())
    assert fit.converged
    assert fit.max_gradient < 1e-5
    assert fit.objective == pytest.approx(expected["objective"], abs=1e-6)
    for name, se in expected["standard_errors"].items():
        assert fit.reference_points.loc[name, "estimate"] == pytest.approx(expected[name], rel=1e-6)
        assert fit.reference_points.loc[name, "se"] == pytest.approx(se, rel=0.01)


def test_every_parameter_has_the_programs_estimate_and_standard_error(folder, fit):
    expected = pd.read_csv(folder / "expected" / "parameters.csv", index_col="name")
    expected = expected.dropna(subset="se")
    found = fit.estimates.set_index("original").loc[expected.index]
    assert len(found) == 363
    assert found["estimate"].to_numpy() == pytest.approx(expected["natural_value"], abs=1e-4)
    assert found["stored_se"].to_numpy() == pytest.approx(expected["se"], rel=0.01)
    slope = np.where(expected["scale"] == "LOG", expected["natural_value"], 1)
    assert found["se"].to_numpy() == pytest.approx(slope * expected["se"], rel=0.01)


def test_the_initial_values_lead_at_least_as_low_as_the_program_gets(folder):
    fit = crabjax.fit(folder / "inputs")
    assert fit.converged
    assert fit.objective < 3300.838077 + 1e-6


def test_residuals_rest_on_the_programs_predictions(folder, fit):
    found, arrays = crabjax.residuals(fit), folder / "expected" / "arrays"
    theirs = pd.read_csv(arrays / "13_catch_and_index_fits.csv")
    theirs = theirs.query("fleet == 'NMFS_M' and data_type == 'biomass' and sex == 'MALE'")
    ours = found.totals.query("series == 'NMFS_M biomass male'")
    assert ours["year"].tolist() == theirs["year"].tolist()
    assert ours["standardised"].to_numpy() == pytest.approx(theirs["z_score"], abs=1e-4)

    # These compositions join the sexes, and compress their tails.
    theirs = pd.read_csv(arrays / "14_size_composition_fits.csv.gz")
    theirs = theirs.query("fleet == 'SCF'").assign(sex=lambda table: table["sex"].str.lower())
    theirs = theirs.set_index(["sex", "year", "size"])[["observed", "predicted"]]
    ours = found.compositions.query("fleet == 'SCF' and fitted")
    ours = ours.set_index(["sex", "year", "size"])[["observed", "predicted"]]
    assert ours.reindex(theirs.index, fill_value=0).to_numpy() == pytest.approx(
        theirs.to_numpy(), abs=1e-6
    )


def test_an_unknown_parameter_name_is_refused(fit):
    with pytest.raises(crabjax.InputError, match="no parameter called mortalty"):
        crabjax.evaluate(fit.model, {"mortalty": 0.2})


def test_a_peel_is_blind_to_every_kind_of_observation_that_it_removes(fit):
    # A peel of three years ends in 2021, and keeps the survey that opens 2022.
    fished = {s.name for s in fit.model.size_compositions if fit.model.fleet(s.fleet).fishing}
    tables = {}
    for name, column in {
        "catch": "value",
        "effort": "effort",
        "indices": "value",
        "size_compositions": "value",
        "maturity": "mature_share",
    }.items():
        table = fit.model.tables[name]
        of_fishery = name in ("catch", "effort") or table["series"].isin(fished)
        late = table["year"] + of_fishery > 2022
        assert late.any()
        factors = np.random.default_rng(0).uniform(0.3, 0.9, len(table))
        tables[name] = table.assign(**{column: table[column] * np.where(late, factors, 1)})
    changed = fit.model.but(tables={**fit.model.tables, **tables})

    ours, theirs = (crabjax.evaluate(one, fit.parameters, peel=3) for one in (fit.model, changed))
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-12)
    assert theirs.summary()["ofl"] == pytest.approx(ours.summary()["ofl"], rel=1e-12)
