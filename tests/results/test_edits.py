"""An ordinary edit compiles nothing, and gives what a program of its own would."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax import runtime
from crabjax.formats.builtin import builtin_models
from crabjax.inference.execution import xla_cpu
from crabjax.population.problem import build_problem

ORIGINAL = builtin_models()["st-matthew"].parent
PRIOR = 'prior = { distribution = "normal", mean = 0.004, sd = 0.001 }'
EDITS = {
    "fixed value": ("natural_mortality = 0.18", "natural_mortality = 0.21"),
    "number": ("handling_mortality = 0.2", "handling_mortality = 0.3"),
    "prior": ("sd = 10", "sd = 0.5"),
    "new prior": ("upper = 5, scale", f"upper = 5, {PRIOR}, scale"),
    "weight": ("nmfs_trawl = {}", "nmfs_trawl = { weight = 2 }"),
    "bound": ("1.6, lower = 0, upper = 2", "1, lower = 0, upper = 1.2"),
    "phase": ("upper = 2, phase = 2", "upper = 2, phase = -1"),
    "freed": ("mortality = 0.18", "mortality = { start = 0.18, lower = 0.1, upper = 1 }"),
    "window": ("first:last", "1996:last"),
    "year": None,
}


@pytest.fixture(scope="module")
def base():
    return crabjax.fit("st-matthew", progress=False)


def edited(folder, edit):
    shutil.copytree(ORIGINAL, folder)
    if edit is not None:
        text = (folder / "model.toml").read_text()
        assert text.count(edit[0]) == 1
        (folder / "model.toml").write_text(text.replace(*edit))
    for file in () if edit else folder.glob("*.csv"):
        rows = pd.read_csv(file)
        last = rows[rows["year"] == rows["year"].max()]
        pd.concat([rows, last.assign(year=last["year"] + 1)]).to_csv(file, index=False)
    return crabjax.load(folder)


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_compiles_nothing(name, base, tmp_path, monkeypatch):
    model = edited(tmp_path / "model", EDITS[name])
    with monkeypatch.context() as patch:
        patch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("It compiled."))
        fit = crabjax.fit(model, progress=False)
    assert fit.converged
    assert fit.point.derived["ofl"] != pytest.approx(base.point.derived["ofl"], rel=1e-5)

    if name in ("new prior", "number", "year"):  # each needs a program of its own, which is slow
        with runtime.computing():
            own = build_problem(model, fit.parameters)  # with no spare room
            both = lambda *args: (own.terms(*args).sum(), own.derived(*args)["ofl"])  # noqa: E731
            args = (own.parameters.start, own.data)
            total, ofl = map(float, xla_cpu.executable_for("cpu", both, args)(*args)[0])
        assert np.sum(fit.point.terms) == pytest.approx(total, abs=1e-9)
        assert fit.point.derived["ofl"] == pytest.approx(ofl, rel=1e-11)


def test_an_edit_made_in_place_is_checked_again():
    model = crabjax.load("st-matthew")
    crabjax.evaluate(model)
    del model.parameters["adfg_q"]
    with pytest.raises(crabjax.InputError, match="adfg_q"):
        crabjax.evaluate(model)
