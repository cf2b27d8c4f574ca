"""A size-structured assessment whose fleets have awkward names, and its report in a browser."""

import csv
import json
import os
import shutil
import time
from urllib.parse import unquote, urlparse

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import crabjax
from crabjax import runtime
from crabjax.formats.builtin import builtin_models
from crabjax.report.contents import sections
from crabjax.report.drawing import from_the_end
from crabjax.report.items import plots_in

NAMES = {"adfg_pot": "<script>alert($^$)", "nmfs_trawl": "=1+1"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("assessment")


@pytest.fixture(scope="module")
def assessment(folder, tmp_path_factory):
    model = tmp_path_factory.mktemp("model")
    for file in builtin_models()["st-matthew"].parent.iterdir():
        text = file.read_text()
        for old, new in NAMES.items():
            text = text.replace(old, f'"{new}"')
        (model / file.name).write_text(text)
    (model / "history.csv").write_text("year,total_catch,ofl\n2019/20,41,40\n")
    short = {"jitters": 2, "peels": 1, "chains": 2, "draws": 10, "warmup": 10}
    with pytest.warns(RuntimeWarning, match="not to be trusted"):
        return crabjax.assess(
            model,
            **short,
            skip=["reweight", "hindcast", "missing-survey"],
            profiles=["adfg_q"],
            history=model / "history.csv",
            out=folder,
            progress=False,
        )


def test_the_advice_is_that_of_the_published_assessment(assessment, folder):
    summary = json.loads((folder / "summary.json").read_text())
    assert summary == assessment.summary()
    assert (summary["tier"], summary["level"], summary["year"]) == (4, "b", 2020)
    assert summary["b_msy"] == pytest.approx(3336, rel=0.01)
    assert (summary["overfished"], summary["overfishing"]) == (True, True)
    assert summary["abc"] == pytest.approx(min(0.75 * summary["ofl"], summary["max_abc"]))
    assert summary["natural_mortality"] == pytest.approx(0.18)


def test_tables_of_the_biology_agree_with_the_model(assessment):
    tables = assessment.tables
    growth = tables["growth"].groupby(["sex", "years", "size"])["probability"].sum()
    survivors = tables["cohort"].groupby("years_after")["share"].sum()
    mortality = tables["natural_mortality"].set_index("year")["rate"]
    fished = tables["directed_fishing"].query("f > 0")["year"]
    catch = assessment.fit.model.tables["catch"].query(
        "series in ['pot_retained', 'pot_discarded']"
    )

    assert growth.to_numpy() == pytest.approx(1, abs=1e-3)
    assert survivors.to_numpy() == pytest.approx(np.exp(-0.18 * survivors.index.to_numpy()))
    assert mortality.idxmax() == 1998
    assert fished.tolist() == sorted(set(catch["year"]))


def test_figures_come_back_as_matplotlib_figures(assessment):
    figure = assessment.figure("mmb")
    assert isinstance(figure, Figure)
    assert figure.axes[0].get_ylabel() == "MMB (t)"
    assert figure.axes[0].lines[0].get_ydata().tolist() == assessment.summary()["mmb"]
    with pytest.raises(crabjax.InputError, match="Choose from"):
        assessment.figure("mbb")


def test_no_cell_of_a_table_is_a_formula(assessment, folder):
    for file in folder.rglob("*.csv"):
        with file.open(newline="") as lines:
            assert not [cell for row in csv.reader(lines) for cell in row if cell[:1] == "="], file
    assert {"'=1+1", NAMES["adfg_pot"]} < set(
        pd.read_csv(folder / "tables/fit_totals.csv")["fleet"]
    )


def test_the_report_in_a_browser(assessment, folder):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium and not os.environ.get("CI"):
        pytest.skip("chromium is not installed")
    address, complaints, requests = (folder / "report.html").as_uri(), [], []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page(offline=True)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda message: complaints.append(message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        links = page.eval_on_selector_all("a", "all => all.map(link => link.href)")
        targets = page.eval_on_selector_all("[id]", "all => all.map(element => element.id)")
        verdict, text = page.locator(".verdict"), page.inner_text("main")
        assert verdict.inner_text().startswith("Do not use this result")
        assert page.locator("dl.figures").bounding_box()["y"] < page.viewport_size["height"]
        assert page.locator("script").count() == 0

    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert len(widths) == len(assessment.figure_names) > 20
    assert min(widths) > 1000
    assert len(set(targets)) == len(targets)
    files = {folder / unquote(urlparse(link).path) for link in links}
    assert all(file.is_file() for file in files)
    assert files >= {*folder.glob("tables/*"), *folder.glob("figures/*")}
    assert {urlparse(link).fragment for link in links} <= {"", *targets}
    assert all(f"Index: {name}" in text for name in NAMES.values())


def test_a_helper_process_draws_the_same_figures(monkeypatch):
    found = crabjax.assess("western-aleutian-red", progress=False)
    summary, tables = found.summary(), found.tables
    plots = plots_in(sections(summary, tables))
    monkeypatch.setattr(runtime, "cores", lambda: 2)
    with from_the_end(summary, tables, 100) as images:
        patience = time.monotonic() + 120
        while len(images) < len(plots) and time.monotonic() < patience:
            time.sleep(0.1)
    assert plots
    assert images == {plot.name: plot.png() for plot in plots}
