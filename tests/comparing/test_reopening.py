"""A result folder is a model, a fit and one end of a comparison or a bridge."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.inference import solve
from tests.cli.running import run
from tests.store.test_released_formats import SAVED


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Its inputs are gone."""
    place = tmp_path_factory.mktemp("saved")
    inputs = crabjax.init("st-matthew", place / "inputs").parent
    fit = crabjax.fit(inputs, out=place / "first", progress=False)
    shutil.rmtree(inputs), shutil.rmtree(place / "first/checkpoints")
    return fit, (place / "first").rename(place / "result")


@pytest.fixture
def no_refits(monkeypatch):
    monkeypatch.setattr(solve, "minimise", None)


def test_a_folder_opens_whole_with_no_refit(saved, no_refits):
    fit, folder = saved
    again = crabjax.open(folder)
    assert again.summary() == fit.summary() and "open" not in crabjax.__all__
    pd.testing.assert_frame_equal(again.covariance, fit.covariance)
    assert json.loads(run("fit", folder, "--json").stdout) == fit.summary()
    assert crabjax.evaluate(folder).objective == pytest.approx(fit.objective, abs=1e-9)


def test_peels_of_a_folder_start_where_its_fit_did_and_can_be_written_into_it(saved, tmp_path):
    fit, folder = saved[0], shutil.copytree(saved[1], tmp_path / "result")
    found = json.loads(run("retro", folder, "--peels", 1, "--out", folder, "--json").stdout)
    assert found["mohns_rho"] == pytest.approx(crabjax.retro(fit, 1, progress=False).mohns_rho)
    assert (
        run("fit", folder, "--set", "parameters.natural_mortality=0.2", "--out", folder).exit_code
        == 2
    )


def test_a_variation_starts_from_its_bases_estimates_but_keeps_its_own_value(saved):
    fit, folder = saved
    changes = {"parameters.natural_mortality": 0.21, "parameters.adfg_q.scale": "linear"}
    cold = crabjax.load("st-matthew").with_settings(changes)
    for start in (
        crabjax.evaluate(crabjax.load(folder, settings=changes)),
        crabjax.evaluate(cold, folder),
    ):
        moved = start.estimates["estimate"] - fit.estimates["estimate"]
        assert moved[moved.abs() > 1e-12].to_dict() == {"natural_mortality": pytest.approx(0.03)}


def test_an_edited_or_damaged_folder_does_not_pass_for_its_result(saved, tmp_path):
    folder = shutil.copytree(saved[1], tmp_path / "result")
    file = folder / "saved-model/model.toml"
    file.write_text(file.read_text().replace("start = 0.18", "start = 0.19"))
    indices = pd.read_csv(folder / "saved-model/indices.csv")
    indices.assign(cv=2 * indices["cv"]).to_csv(folder / "saved-model/indices.csv", index=False)
    with pytest.warns(RuntimeWarning, match="which records -464.42"):
        assert not crabjax.open(folder).trusted

    np.savez(folder / "fit/point.npz", names=np.array([print], object))
    with pytest.raises(crabjax.InputError, match=r"point\.npz is damaged"):
        crabjax.open(folder)


def test_a_model_folder_that_holds_its_results_is_still_its_model(tmp_path):
    folder = crabjax.init("tanner-tier4", tmp_path / "own").parent
    fit = crabjax.fit(folder, out=folder, progress=False)
    file = folder / "model.toml"
    file.write_text(file.read_text().replace("natural_mortality = 0.23", "natural_mortality = 0.3"))
    assert crabjax.load(folder).settings.natural_mortality == 0.3
    assert crabjax.open(folder).summary()["ofl"] == pytest.approx(fit.summary()["ofl"], rel=1e-9)


def test_a_folder_of_the_first_release_opens_with_its_model(no_refits):
    recorded = json.loads((SAVED / "result/fit/summary.json").read_text())
    with pytest.raises(crabjax.InputError, match="without their model"):
        crabjax.open(SAVED / "result")
    fit = crabjax.open(SAVED / "result", SAVED / "model")
    assert fit.converged and fit.objective == pytest.approx(recorded["objective"], abs=1e-9)
    errors = fit.summary()["standard_errors"]
    assert errors["ofl"] == pytest.approx(recorded["standard_errors"]["ofl"], rel=1e-3)
    other = crabjax.load(SAVED / "model").with_settings({"natural_mortality.rate": 0.5})
    with pytest.raises(crabjax.InputError, match="not the model of that result"):
        crabjax.open(SAVED / "result", other)


def test_a_comparison_names_the_differences_and_what_can_be_compared(saved, tmp_path):
    base = crabjax.load("st-matthew")
    catch = base.tables["catch"]
    catch.loc[catch["series"].eq("pot_retained") & catch["year"].eq(1990), "value"] *= 1.1
    models = {
        "base": saved[1],
        "M": base.with_settings({"parameters.natural_mortality": 0.21}),
        "weight": base.with_settings({"indices.adfg_pot.weight": 0.5}),
        "catch": base.but(tables=base.tables | {"catch": catch}),
    }
    found = crabjax.compare(models, out=tmp_path, progress=False)

    assert found.differences.to_numpy().tolist()[:2] == [
        ["M", "setting", "parameters.natural_mortality", "0.18", "0.21"],
        ["weight", "setting", "indices.adfg_pot.weight", "1", "0.5"],
    ]
    assert found.differences.iloc[2:][["what", "value"]].to_numpy().tolist() == [
        ["catch/pot_retained", "revised 1990"]
    ]
    assert found.comparable == {"base": True, "M": True, "weight": False, "catch": False}
    unlike = found.components[~found.components["comparable"].astype(bool)]
    assert unlike["component"].tolist() == ["indices/adfg_pot", "catch/pot_retained"]
    alone = crabjax.fit(models["M"], progress=False)
    assert found.summaries["M"]["ofl"] == pytest.approx(alone.summary()["ofl"], rel=1e-9)
    legal = found.curves.query("result == 'M' and curve == 'pot retention'")["value"]
    assert legal.tolist() == pytest.approx(1 / (1 + 19 ** ((120 - base.midpoints) / 3)))
    assert (tmp_path / "compare/curves.png").stat().st_size > 10_000


def test_a_year_added_by_rows_gives_the_whole_fit_and_the_bridge_joins_the_two(saved, tmp_path):
    whole, folder = saved[0], crabjax.init("st-matthew", tmp_path / "2018").parent
    last = {}
    for kind in ("catch", "indices", "size_compositions"):
        table = pd.read_csv(folder / f"{kind}.csv", comment="#")
        table[table["year"] < 2019].to_csv(folder / f"{kind}.csv", index=False)
        last[kind] = table[table["year"] == 2019]
    old = crabjax.fit(folder, progress=False)
    longer = crabjax.fit(old.model.with_rows(**last), old, progress=False)
    assert old.model.last_year == 2018
    assert longer.objective == pytest.approx(whole.objective, abs=1e-7)

    new = crabjax.fit(longer.model.with_parameters(natural_mortality=0.2), progress=False)
    steps = crabjax.bridge(old, new, out=tmp_path / "out", progress=False).steps
    assert steps["change"].tolist() == [
        "the old model",
        *(f"{kind}: new rows" for kind in ("catch", "indices", "size compositions")),
        "parameters: natural_mortality",
    ]
    ofls = [one.summary()["ofl"] for one in (old, whole, new)]
    assert steps["ofl"].iloc[[0, 3, 4]].tolist() == pytest.approx(ofls, rel=1e-6)
    assert (tmp_path / "out/bridge/waterfall.png").is_file()


@pytest.mark.long
def test_settings_that_need_one_another_cross_the_bridge_together(saved):
    changes = {
        "parameters.q": {"start": 0.9, "lower": 0.1, "upper": 1, "phase": 0},
        "indices.nmfs_trawl.catchability": "q",
        "reference_points.gamma": 0.5,
    }
    new = crabjax.load(saved[1], settings=changes)
    steps = crabjax.bridge(saved[1], new, progress=False).steps
    assert steps["change"].tolist()[1:] == ["reference_points: gamma", "indices: nmfs_trawl"]
    assert steps["objective"][1] == pytest.approx(saved[0].objective, abs=1e-7)
    assert steps["trusted"].all() and steps["effect"][1] < 0


def test_by_inputs_only_the_input_that_differs_has_an_effect(saved):
    fit = saved[0]
    window = fit.model.with_settings({"reference_points.recruitment_years": "1996:last"})
    other = crabjax.evaluate(window, fit)
    effects = crabjax.bridge(fit, other, by="inputs", progress=False).steps.set_index("change")[
        "effect"
    ]
    whole = other.summary()["ofl"] - fit.summary()["ofl"]
    assert effects[effects.abs() > 1e-9].to_dict() == {"mean recruitment": pytest.approx(whole)}
    assert abs(whole) > 10


@pytest.mark.long
@pytest.mark.exhaustive
def test_tanner_in_two_programs_is_divided_with_no_remainder(reference):
    places = {"tcsam02/tanner-2025": "tcsam02.best.par", "gmacs/TANNER": "gmacs.par"}
    ends = [
        crabjax.evaluate(reference / k / "inputs", reference / k / "inputs" / v)
        for k, v in places.items()
    ]
    steps = crabjax.bridge(*ends, progress=False).steps
    # The ends are the two programs' own OFLs. Fewer shell conditions alone change nothing.
    assert steps["ofl"].iloc[[0, 1, -1]].tolist() == pytest.approx([51.016246, 51.016246, 43.74349])
    assert steps["effect"].sum() == pytest.approx(43.74349 - 51.016246, abs=1e-5)
