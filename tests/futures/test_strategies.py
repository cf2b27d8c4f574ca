import json
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.futures import annual_refit
from crabjax.futures.closed_loop import Loop
from crabjax.inference.execution.batch import run_task
from crabjax.inference.optimise.search import cold_start
from tests.cli.running import run
from tests.futures.test_projections import plain_years
from tests.population.small import small_model

QUIET = {"progress": False}
REFIT = {"estimator": "refit", "years": 6, "burn_in": 0, **QUIET}


@pytest.fixture(scope="module")
def fit():
    return crabjax.fit("st-matthew", **QUIET)


def half(now):
    return now.ofl_retained / 2


def every_other_year(now):
    return half(now) * (now.year % 2)


def test_perfect_information_agrees_with_a_plain_loop():
    truth = crabjax.evaluate(small_model())
    result = crabjax.mse(truth, "2_3,6_3", replicates=1, years=30, large_size=0, **QUIET)
    f35 = -np.log(0.35 / (1 - 0.65 * np.exp(-0.2)))
    for rule, years in result.trajectories.groupby("rule"):
        numbers, past, _ = plain_years(100, 0.3, [10] * 3)
        mmb, average = past[-1], np.mean(past)
        for year in years.itertuples():
            rate = 0.05 + 0.15 * np.clip((mmb / average - 0.25) / 0.75, 0, 1)
            tac = rate * mmb if rule == "2_3" else 0.3 * numbers
            fished = numbers * np.exp(-0.125)
            f = f35
            for _ in range(200):
                f = f35 * min(1, (fished * np.exp(-f) / year.b_msy - 0.1) / 0.9)
            ofl = fished * (1 - np.exp(-f))
            mmb = fished - min(tac, ofl)
            numbers = mmb * np.exp(-0.075) + 10
            assert (year.tac, year.ofl, year.mmb) == pytest.approx((tac, ofl, mmb), rel=1e-9)
    assert [own["p_catch_over_ofl"] for own in result.summary()["rules"].values()] == [0, 0]


def test_rules_share_recruits_and_the_limits_follow_the_stock(fit):
    rules = {"greedy": lambda now: 1e9, "3": "3"}
    years = crabjax.mse(fit, rules, replicates=3, years=8, cap="abc", **QUIET).trajectories
    greedy, other = years.query("rule == 'greedy'"), years.query("rule == '3'")
    assert greedy["recruitment"].tolist() == other["recruitment"].tolist()
    assert greedy["total_catch"].tolist() == pytest.approx(0.75 * greedy["ofl"], rel=1e-10)
    # In Tier 4, B_MSY is the mean of all the years so far.
    own = greedy.query("replicate == 2")
    mean = np.mean([*fit.point.derived["mmb"], *own["mmb"][:-1]])
    assert own["b_msy"].iloc[-1] == pytest.approx(mean, rel=1e-12)
    alone = crabjax.mse(fit, "3", replicates=2, years=5, cap="abc", **QUIET).trajectories
    assert alone["tac"].tolist() == other.query("replicate < 3 and year < 2025")["tac"].tolist()


@pytest.mark.long
def test_each_refit_is_the_optimum_of_a_full_search(fit, monkeypatch):
    warm, gaps = annual_refit.refit, []

    def compared(problem, last, changed):
        found = yield from warm(problem, last, changed)
        full = run_task(partial(cold_start, problem))
        gaps.append(np.abs(found.x - full.x).max())
        return found

    monkeypatch.setattr(annual_refit, "refit", compared)
    result = crabjax.mse(fit, every_other_year, replicates=1, **REFIT)
    years = result.trajectories
    # A gradient of 1e-4 along a recruitment known to within 1.2 is this far from its optimum.
    assert len(gaps) == 5 and max(gaps) < 2e-4
    assert years["converged"].all() and result.trusted
    assert years["estimated_ofl"][0] == pytest.approx(fit.point.derived["ofl"], rel=1e-7)
    assert (years["f"] == 0).tolist() == [True, False] * 3
    assert years["retained"].tolist() == pytest.approx(years["tac"], rel=1e-10)
    assert (years["estimated_ofl"] != years["ofl"])[1:].all()


def test_precise_data_reveal_a_different_truth(fit):
    """The real stock is twice as large as the fit says, and new surveys are nearly exact."""
    indices = fit.model.tables["indices"]
    latest = indices.groupby("series")["year"].transform("max") == indices["year"]
    tables = {**fit.model.tables, "indices": indices.assign(cv=indices["cv"].mask(latest, 0.03))}
    precise = crabjax.fit(fit.model.but(tables=tables), **QUIET)
    larger = precise.parameters
    larger["recruitment_devs[2018]"] += 2.5
    truth = crabjax.evaluate(precise.model, larger)
    years = crabjax.mse(precise, half, operating=truth, replicates=1, **REFIT).trajectories
    error = years["estimated_mmb"][1:].to_numpy() / years["mmb"][:-1].to_numpy() - 1
    assert years["estimated_ofl"][0] < 0.7 * years["ofl"][0]
    assert abs(error[-1]) < 0.1  # three times the surveys' CV


def test_a_failed_refit_is_counted_and_last_years_tac_stands(fit, monkeypatch, tmp_path):
    warm = annual_refit.refit

    def failing(problem, last, changed):
        found = yield from warm(problem, last, changed)
        return found._replace(steepest=3.0) if problem.data["last_year"] == 2021 else found

    monkeypatch.setattr(annual_refit, "refit", failing)
    with pytest.warns(RuntimeWarning, match="1 of 5 under <b>"):
        result = crabjax.mse(fit, {"<b>": half}, replicates=1, out=tmp_path, **REFIT)
    years, own = result.trajectories.set_index("year"), result.summary()["rules"]["<b>"]
    assert result.failures.to_numpy().tolist() == [["<b>", 1, 2022, 3.0]]
    assert years["tac"][2022] == years["tac"][2021] != years["tac"][2023]
    assert (own["failed_refits"], own["mean_tac"]) == (1, pytest.approx(years["tac"].mean()))
    page = (tmp_path / "mse" / "report.html").read_text()
    assert "1 of 5 refits failed" in page and "Do not use" in page and "<b>" not in page


def test_saved_replicates_are_reused_only_if_the_rule_still_agrees(fit, monkeypatch, tmp_path):
    monkeypatch.setattr("crabjax.futures.mse.Strategies._write", lambda *_: None)
    share, ran, loop = [0.5], [], Loop.run
    monkeypatch.setattr(Loop, "run", lambda *args: ran.extend(args[-1]) or loop(*args))
    rules = {"3": "3", "mine": lambda now: share[0] * now.abc}
    again = partial(crabjax.mse, fit, rules, replicates=2, years=4, out=tmp_path, **QUIET)
    first = again().trajectories
    pd.testing.assert_frame_equal(again().trajectories, first)
    assert ran == ["3", "mine"] * 2
    share[0] = 0.25
    with pytest.raises(crabjax.InputError, match="differs in the TACs of its harvest rules"):
        again()
    assert ran[4:] == ["mine"] * 2


def test_the_command_takes_the_truth_from_a_file(fit, tmp_path):
    truth, file = fit.estimates["estimate"].copy(), tmp_path / "truth.csv"
    truth["log_mean_recruitment"] += 0.3
    truth.rename("value").to_csv(file)
    words = "mse st-matthew --rules 3 --replicates 1 --years 6 --estimator refit --json"
    done = run(*words.split(), "--operating-parameters", file)
    operating = crabjax.evaluate(fit.model, file)
    expected = crabjax.mse(fit, "3", operating=operating, replicates=1, **{**REFIT, "burn_in": 1})
    assert done.exit_code == 0
    assert json.loads(done.stdout)["rules"] == expected.summary()["rules"]
    assert expected.summary()["b_msy"] > 1.2 * fit.point.derived["b_msy"]


@pytest.mark.long
def test_a_script_killed_on_two_workers_resumes_to_the_answer_of_one(fit, monkeypatch, tmp_path):
    script, out = tmp_path / "script.py", tmp_path / "out"
    settings = {"replicates": 6, **REFIT}
    script.write_text(
        "import crabjax\n"
        "fit = crabjax.fit('st-matthew', progress=False)\n"
        "rules = {'half': lambda now: now.ofl_retained / 2}\n"
        f"crabjax.mse(fit, rules, workers=2, out={str(out)!r}, **{settings})\n"
    )
    saved = []
    with subprocess.Popen([sys.executable, script]) as process:
        while process.poll() is None and len(saved) < 2:
            time.sleep(0.02)
            saved = list(out.glob("checkpoints/mse-*"))
        process.kill()
    written = [file.stat().st_mtime_ns for file in saved]
    assert 2 <= len(saved) < 6

    monkeypatch.setattr("crabjax.report.page.write_report", lambda *_, **__: None)
    resumed = crabjax.mse(fit, half, workers=1, out=out, **settings)
    plain = crabjax.mse(fit, half, workers=1, **settings)
    np.testing.assert_array_equal(resumed.values, plain.values)
    assert [file.stat().st_mtime_ns for file in saved] == written
    assert json.loads((out / "mse" / "summary.json").read_text()) == plain.summary()


@pytest.mark.long
def test_the_thesis_operating_model_is_the_2018_assessment(reference):
    from benchmarks.mse_thesis import operating_model
    from crabjax.futures.outlook import Outlooks

    outlooks = Outlooks(operating_model(reference))
    now = outlooks.at(outlooks.problem.parameters.start[None])[0]
    since_1982 = now.years >= 1982
    found = (now.mmb[-1], now.b_msy, now.mmb[since_1982].mean(), now.mfb[since_1982].mean())
    assert found == pytest.approx((64.09, 30.29, 51.76, 23.51), abs=0.005)  # as printed
