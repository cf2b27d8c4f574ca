"""`assess` on the stocks that have no population model."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import crabjax
from crabjax.cli.app import app
from crabjax.formats.builtin import builtin_models


def run(*arguments):
    return CliRunner().invoke(app, ["assess", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.long
def test_a_run_that_is_killed_resumes_with_the_same_result(tmp_path):
    command = [sys.executable, "-m", "crabjax", "assess", "tanner-tier4", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        sampling = (line for line in process.stderr if line.startswith("Sampling"))
        for _ in range(4):
            next(sampling)
        process.kill()
    saved = {file: file.stat().st_mtime_ns for file in tmp_path.glob("checkpoints/draws-*")}
    assert saved
    assert not (tmp_path / "summary.json").exists()

    done = run("tanner-tier4", "--out", tmp_path, "--json")
    summary = json.loads(done.stdout)
    assert done.exit_code == 0
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary == crabjax.assess("tanner-tier4", progress=False).summary()
    assert all(file.stat().st_mtime_ns == time for file, time in saved.items())

    # The paper's Table 11, within the error that comes from its survey's three digits.
    assert summary["ofl"] == pytest.approx(2076, abs=5)
    assert (summary["tier"], summary["level"], summary["overfished"]) == (4, "b", False)
    assert summary["abc"] == pytest.approx(0.8 * summary["ofl"])
    draws = pd.read_csv(tmp_path / "tables" / "ofl_draws.csv")["ofl"]
    assert 0.47 < (draws < summary["max_abc"]).mean() <= 0.49
    # With normal errors, the posterior is near what the delta method says.
    assert draws.std() == pytest.approx(summary["standard_errors"]["ofl"], rel=0.1)
    assert (tmp_path / "figures" / "survey.png").is_file()


def test_a_fit_that_fails_gives_no_abc_and_its_report_says_so(tmp_path):
    (tmp_path / "start.csv").write_text('name,stored\n"log_biomass[all, 1990]",1e300\n')
    start = ("--parameters", tmp_path / "start.csv")
    done = run("tanner-tier4", *start, "--jitters", 0, "--out", tmp_path / "out", "--json")
    summary = json.loads(done.stdout)
    assert done.exit_code == 1
    assert [summary[key] for key in ("trusted", "max_abc", "abc")] == [False, None, None]
    assert "Do not use this result" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.long
def test_the_advice_comes_from_a_jitter_that_beats_the_fit(tmp_path):
    # Two precise surveys agree and the vague ones between them swing, which makes two optima.
    model = shutil.copytree(builtin_models()["tanner-tier4"].parent, tmp_path / "model")
    years = pd.read_csv(model / "survey.csv")["year"]
    ends = years.isin([1982, 2022])
    biomass, cv = 4e4 * np.exp(0.42 * np.cos(years) * ~ends), np.where(ends, 0.01, 0.22)
    pd.DataFrame({"year": years, "biomass": biomass, "cv": cv}).to_csv(model / "survey.csv")
    first = crabjax.fit(model, progress=False)
    skip = ["retro", "hindcast", "missing-survey"]
    summary = crabjax.assess(model, skip=skip, progress=False).summary()

    assert summary["jitter"]["beats_fit"]
    assert summary["objective"] < first.objective - 0.1
    # The better optimum is a constant survey, so B_MSY is that carried back to mating.
    level = np.exp(np.average(np.log(biomass), weights=1 / np.log1p(cv**2)))
    assert summary["b_msy"] == pytest.approx(level * np.exp(0.23 * 0.375), rel=1e-5)


@pytest.fixture
def red(tmp_path):
    return shutil.copytree(builtin_models()["western-aleutian-red"].parent, tmp_path / "red")


def test_the_standard_tables_keep_the_history_and_pass_it_on(red, tmp_path):
    history = tmp_path / "history.csv"
    history.write_text(
        "Year;TAC;Total catch;OFL\n2010/11;Closed;2;50\n2018/19;Closed;<1;56\n2019/20;;60,5;56\n"
    )
    done = run(red, "--history", history, "--out", tmp_path / "2020")
    tonnes, pounds = (
        pd.read_csv(tmp_path / "2020" / "tables" / f"status_{unit}.csv", index_col="Year")
        for unit in ("t", "million_lb")
    )

    assert "Overfishing occurred in 2019/20" in done.stdout
    assert tonnes.index.tolist() == ["2018/19", "2019/20", "2020/21"]
    assert tonnes.loc["2018/19", ["TAC", "Total catch", "OFL"]].tolist() == ["Closed", "<1", 56]
    assert pounds.loc["2018/19", "Total catch"] == "<0.0022"
    # The chapter's 123,867 and 30,967 lb, from catches that it prints to 0.01 t.
    found = pounds.loc["2020/21", ["OFL", "ABC"]].tolist()
    assert found == pytest.approx([0.123867, 0.030967], rel=5e-4)

    settings = red / "model.toml"
    settings.write_text(settings.read_text().replace("year = 2020", "year = 2021"))
    later = crabjax.assess(red, history=tmp_path / "2020" / "tables" / "history.csv", buffer=0.5)
    abc = later.tables["status_t"].set_index("Year")["ABC"].dropna()
    assert abc.to_dict() == pytest.approx({"2020/21": 14.05, "2021/22": 28.09}, abs=0.01)
    assert later.tables["history"]["year"].tolist() == [2010, 2018, 2019, 2020, 2021]


def test_an_earlier_result_is_never_overwritten(red, tmp_path):
    assert run(red, "--out", tmp_path / "out").exit_code == 0
    assert "differs in buffer" in run(red, "--out", tmp_path / "out", "--buffer", 0.5).stderr
    (red / "catch.csv").write_text((red / "catch.csv").read_text().replace("17.66", "18.66"))
    assert "differs in catch.csv" in run(red, "--out", tmp_path / "out").stderr
    (red / "report.html").write_text("mine")
    assert run(red, "--out", red).exit_code == 2
    assert (red / "report.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        (("--skip", "jiter"), "jiter"),
        (("--buffer", 25), "buffer"),
        (("--history", "absent.csv"), "absent.csv"),
        (("--compare", "absent"), "absent"),
        (("--profile", "growth"), "growth"),
    ],
)
def test_a_bad_option_is_refused_before_the_long_work(options, culprit):
    done = run("tanner-tier4", *options)
    assert (done.exit_code, done.stdout) == (2, "")
    assert culprit in done.stderr
    assert "jitters" not in done.stderr
