"""A padded model is the real one until its new years begin, and then the operating model."""

import jax
import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.formats.builtin import builtin_models
from crabjax.formats.load import read_parameters
from crabjax.futures.observing import Observer
from crabjax.futures.outlook import Outlooks
from crabjax.futures.step import Harvest
from crabjax.model.curves import Curve
from crabjax.model.editing.extend import pad
from crabjax.model.editing.hold import frozen, pinned
from crabjax.population.likelihoods.compositions.rows import bin_map
from crabjax.population.problem import build_problem
from tests.population.running import once


def test_settings_are_held_at_one_years_values():
    model = crabjax.load("st-matthew")
    formula = "pot_f * exp(pot_f_devs - lag(pot_f_devs)) + mean(pot_f_devs) + year"
    held = "(((pot_f*exp((pot_f_devs[2009]-0)))+mean(pot_f_devs))+2009)"  # closed in 2008
    assert frozen(model, formula, 2009) == held
    assert frozen(model, {"all": 1.0, "1998": 2.0}, 1998) == 2.0
    curve = Curve(years="last-1:", values={"2009:": 1.0})
    assert pinned(model, curve) == Curve(years="2018:2020", values={"2009:2020": 1.0})


def peeled_back(model, stored=None):
    padded = build_problem(pad(model, model.last_year + 3, 0.5).model, stored)
    problems = build_problem(model, stored), padded.peel(padded, 3)
    terms = (once(one.terms, one.parameters.start, one.data) for one in problems)
    return [dict(zip(p.term_names, t, strict=True)) for p, t in zip(problems, terms, strict=True)]


def test_peeled_back_it_has_the_real_objective():
    real, padded = peeled_back(crabjax.load("st-matthew"))
    assert padded == pytest.approx({name: real.get(name, 0.0) for name in padded}, rel=1e-12)
    assert set(real) < set(padded)


@pytest.mark.long
def test_so_has_the_tanner_assessment(reference):
    folder = reference / "tcsam02" / "tanner-2025" / "inputs"
    model = crabjax.load(folder)
    real, padded = peeled_back(model, read_parameters(model, folder / "tcsam02.best.par"))
    # The Dirichlet terms have a rounding floor of 1e-7.
    assert {name: padded[name] for name in real} == pytest.approx(real, abs=1e-6)


@pytest.fixture(scope="module")
def tanner_like():
    model = crabjax.load("tanner-like")
    true = dict(pd.read_csv(builtin_models()["tanner-like"].with_name("truth.csv")).to_numpy())
    outlooks = Outlooks(model, true)
    return model, true, outlooks, outlooks.at(outlooks.problem.parameters.start[None])[0]


def test_the_observer_sees_what_the_engine_predicts(tanner_like):
    """Two routes to a future year's data: one step ahead, and the whole padded history."""
    (model, true, outlooks, truth), f, recruits = tanner_like, 0.8, 300.0
    passed = jax.device_get(Harvest(truth).pass_year(truth.numbers, f, recruits))
    observer = Observer(truth, outlooks.fisheries, 2025, passed)

    bycatch = np.mean([np.exp(true[f"groundfish_log_f[{year}]"]) for year in range(2020, 2025)])
    coming = {
        "coming_recruitment[2025]": np.log(recruits) - np.log(truth.recruitment).mean(),
        "coming_rate_1[2025]": np.log(f) - true["directed_log_f[2024]"],
        "coming_rate_2[2025]": np.log(bycatch) - true["groundfish_log_f[2024]"],
    }
    padded = Outlooks(pad(model, 2025, 0.5).model, true | coming)
    engine, sizes = padded.engine, "compositions/multinomial"

    def predictions(x, data):
        state = engine.state(x, data)
        views, parts = engine.views(state, data["last_year"]), engine.likelihoods
        return parts["totals"].expected(state, views)[0], parts[sizes].counts(state, views)

    totals, counts = once(predictions, padded.problem.parameters.start, padded.problem.data)
    rows = padded.rows["totals"].query("kept_from == 2025")
    seen = [observer.by_size(row.settings, row.request).sum() for row in rows.itertuples()]
    assert len(seen) == 7
    assert seen == pytest.approx(totals[rows.index], rel=1e-10)
    new = [
        (row, own)
        for row, own in zip(padded.rows[sizes], counts, strict=True)
        if row.kept_from == 2025
    ]
    assert len(new) == 6
    for row, predicted in new:
        by_size = observer.by_size(row.series, row.request) @ bin_map(model, row.series)
        assert by_size == pytest.approx(predicted, rel=1e-10, abs=1e-14)

    # Lognormal errors have the true value as their mean, and the stated CV.
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    row = rows.iloc[-1]
    drawn = np.array([observer.total(row["settings"], row["request"], 0.4, z) for z in nodes])
    mean = np.average(drawn, weights=weights)
    assert mean == pytest.approx(seen[-1])
    assert np.average((drawn / mean - 1) ** 2, weights=weights) == pytest.approx(0.4**2)


def test_f35_settles_at_b35_and_f_ofl_takes_the_ofl(tanner_like):
    truth = tanner_like[-1]
    harvest, numbers, mean = Harvest(truth), truth.numbers, truth.recruitment[:-1].mean()
    first = harvest.pass_year(numbers, truth.f_ofl, mean).totals
    assert first.total_catch == pytest.approx(truth.ofl, rel=1e-12)
    for _ in range(200):
        totals, numbers, *_ = harvest.pass_year(numbers, truth.f_msy, mean)
    assert totals.mmb == pytest.approx(0.35 * truth.b100, rel=1e-10)
