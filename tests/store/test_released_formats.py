"""Files of each released format still open. The folders here are never regenerated."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import crabjax

SAVED = Path(__file__).with_name("version_1")


def test_a_saved_model_still_gives_its_saved_result():
    saved = json.loads((SAVED / "result" / "fit" / "summary.json").read_text())
    now = crabjax.evaluate(SAVED / "model", SAVED / "result" / "fit" / "estimates.csv").summary()
    for key in ("objective", "components", "mmb", "b_msy", "ofl"):
        assert now[key] == pytest.approx(saved[key], rel=1e-9), key


def test_a_saved_result_opens_and_a_later_format_is_refused(tmp_path):
    series = crabjax.compare({"a": SAVED / "result", "b": SAVED / "result"}).timeseries
    saved = pd.read_csv(SAVED / "result" / "fit" / "timeseries.csv").query("quantity == 'mmb'")
    opened = series.query("result == 'a' and quantity == 'mmb'")
    assert opened["estimate"].tolist() == pytest.approx(saved["estimate"].tolist())

    later = shutil.copytree(SAVED / "result", tmp_path / "later")
    (later / "manifest.json").write_text('{"format_version": 2}')
    with pytest.raises(crabjax.InputError, match=r"format 2.*Upgrade"):
        crabjax.compare([SAVED / "result", later])


@pytest.fixture(scope="module")
def assessed():
    return json.loads((SAVED / "assessment" / "fit" / "summary.json").read_text())


@pytest.mark.parametrize("model", ["converted", "gmacs"])
@pytest.mark.parametrize("estimates", ["estimates.csv", "estimates.par"])
def test_a_converted_model_and_its_source_still_give_the_saved_fit(assessed, model, estimates):
    now = crabjax.evaluate(SAVED / model, SAVED / "assessment" / "fit" / estimates).summary()
    for key in ("objective", "components", "mmb", "b_msy", "f_msy", "ofl", "corrected_ofl"):
        assert now[key] == pytest.approx(assessed[key], rel=1e-9), key
    assert set(now["faults"]) == set(assessed["faults"])


def test_a_converted_model_keeps_its_corrections_and_its_origin(tmp_path):
    model = crabjax.load(SAVED / "converted")
    assert model.fleet("Trawl").average.equilibrium_seasons == ()
    assert model.corrected().fleet("Trawl").average.equilibrium_seasons == ("season_2",)
    assert model.origin.program == "GMACS"
    again = crabjax.convert(model, tmp_path / "again").with_name("par_order.csv")
    assert again.read_text() == (SAVED / "converted" / "par_order.csv").read_text()


def test_a_saved_assessment_is_compared_with_a_new_evaluation(assessed):
    now = crabjax.evaluate(SAVED / "converted")
    found = crabjax.compare({"then": SAVED / "assessment", "now": now}).quantities
    ofls = found.query("quantity == 'ofl'")
    assert ofls["estimate"].tolist() == pytest.approx([assessed["ofl"]] * 2, rel=1e-9)
    assert ofls["se"].iloc[0] == pytest.approx(assessed["standard_errors"]["ofl"])


def test_saved_draws_still_open():
    folder = SAVED / "assessment" / "sample"
    with xr.open_datatree(folder / "draws.nc") as draws:
        median = float(draws["posterior"]["ofl"].median())
    assert median == pytest.approx(
        json.loads((folder / "summary.json").read_text())["ofl"]["median"]
    )
