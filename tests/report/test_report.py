"""A size-structured assessment whose fleets have awkward names, and its report in a browser."""

import csv
import json
import os
import re
import shutil
import time
from urllib.parse import unquote, urlparse
from xml.etree import ElementTree

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from matplotlib.text import Text
from playwright.sync_api import sync_playwright

import crabjax
from crabjax import runtime
from crabjax.formats.builtin import builtin_models
from crabjax.report.contents import sections
from crabjax.report.drawing import from_the_end
from crabjax.report.items import plots_in
from crabjax.safe.figures import figures
from tests.report.with_r import in_r

NAMES = {"adfg_pot": "<script>alert($^$)", "nmfs_trawl": "=1+1", "trawl_bycatch": "$x_1$ & 50%"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("assessment")


@pytest.fixture(scope="module")
def assessment(folder, tmp_path_factory):
    model = tmp_path_factory.mktemp("model")
    for file in builtin_models()["st-matthew"].parent.iterdir():
        text = file.read_text()
        for old, new in NAMES.items():
            text = text.replace(f"catch({old})", "1991:").replace(old, f'"{new}"')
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


@pytest.mark.parametrize("width", [375, 1280])
def test_the_report_in_a_browser(assessment, folder, width):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium and not os.environ.get("CI"):
        pytest.skip("chromium is not installed")
    address, complaints, requests = (folder / "report.html").as_uri(), [], []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page = browser.new_page(offline=True, viewport={"width": width, "height": 720})
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda message: complaints.append(message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        links = page.eval_on_selector_all("a", "all => all.map(link => link.href)")
        targets = page.eval_on_selector_all("[id]", "all => all.map(element => element.id)")
        verdict, text = page.locator(".verdict"), page.inner_text("main")
        assert verdict.inner_text().startswith("Do not use this result")
        first = page.locator("dl.figures" if width > 1000 else ".verdict")
        assert first.bounding_box()["y"] < page.viewport_size["height"]
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("script").count() == 0
        # Two clicks reach any figure.
        page.locator("nav summary", has_text="The stock").click(position={"x": 3, "y": 12})
        page.locator("nav").get_by_text("Males at survey time").click()
        assert abs(page.locator("#figure-males").bounding_box()["y"]) < 50
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 680, "height": 900})  # a page's, within its margins
        assert not page.locator("nav").is_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 680

    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert len(widths) == len(assessment.figure_names) > 20
    assert min(widths) > 1000
    assert len(set(targets)) == len(targets)
    files = {folder / unquote(urlparse(link).path) for link in links}
    assert all(file.is_file() for file in files)
    assert files >= {*folder.glob("tables/*"), *folder.glob("figures/*")}
    assert {urlparse(link).fragment for link in links} <= {"", *targets}
    assert all(f": {name}" in text for name in NAMES.values())


def test_the_accounts_agree_with_the_catch_and_the_numbers(assessment):
    tables = assessment.tables
    accounts, fits = tables["abundance"].set_index("year"), tables["fit_totals"]
    discards = fits[fits["series"].isin(["pot_discarded", "fixed_bycatch", NAMES["trawl_bycatch"]])]
    dying = discards["fleet"].map({"pot": 0.2, "fixed_bycatch": 0.5, NAMES["trawl_bycatch"]: 0.8})
    dead = (discards["predicted"] * dying).groupby(discards["year"]).sum().loc[1991:]
    stages = tables["numbers"].pivot(index="year", columns="size", values="numbers").to_numpy()
    mature = stages[:, 1] * 0.001165731  # and the third stage, whose weight varies by year

    modelled = (accounts["total_catch"] - accounts["retained_catch"]).loc[1991:2019]
    assert modelled.tolist() == pytest.approx(dead.tolist(), rel=1e-6)
    assert accounts["males"].tolist() == pytest.approx(stages.sum(1))
    assert accounts["legal_males"].tolist() == pytest.approx(stages[:, 2], rel=0.01)
    assert accounts["survey_mmb"][1978] == pytest.approx(mature[0] + stages[0, 2] * 0.001930510)
    status = tables["status_t"].set_index("Year")["Total catch"]
    assert status["2019/20"] == 41  # the history's
    assert status["2018/19"] == accounts["total_catch"][2018]


def test_every_figure_has_its_data_and_words_that_fit(assessment, folder):
    for plot in plots_in(sections(assessment.summary(), assessment.tables)):
        figure = plot.figure()
        figure.draw_without_rendering()
        texts = [one for one in figure.findobj(Text) if one.get_visible() and one.get_text()]
        left, bottom, right, top = figure.get_tightbbox().extents
        plain = [one.get_text() for one in texts if "$" not in one.get_text()]

        assert len(pd.read_csv(folder / f"figures/{plot.name}.csv")) == len(plot.data) > 0
        assert not [text for text in plain if "_" in text], plot.name
        assert min(one.get_fontsize() for one in texts) * 6.5 / 9 > 7.5, plot.name
        assert min(left, bottom, 9 - right, figure.get_figheight() - top) > -0.02, plot.name


def test_names_stay_text_in_the_chapter(assessment, folder, tmp_path, monkeypatch):
    def data_only(*given):
        return {"Data": figures(*given)["Data"]}

    monkeypatch.setattr("crabjax.safe.chapter.figures", data_only)
    with pytest.warns(RuntimeWarning, match="not to be trusted"):
        found = crabjax.chapter(folder, tmp_path, progress=False)
    word = docx.Document(tmp_path / "chapter.docx")
    in_word = {cell.text for table in word.tables for cell in table.column_cells(0)}
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    parser = MarkdownIt().enable("table")
    blocks = parser.parse((tmp_path / "chapter.qmd").read_text(encoding="utf-8"))
    spans = [span for block in blocks for span in block.children or ()]
    drawn = ElementTree.parse(tmp_path / "figures/data_coverage.svg").getroot().itertext()

    assert not found.trusted
    assert word.paragraphs[2].text.startswith("Do not use the results of model st-matthew")
    assert set(NAMES.values()) <= in_word & {cell.value for cell in cells} & set(drawn)
    assert set(NAMES.values()) <= {span.content for span in spans if span.type == "text"}
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert not [span for span in spans if span.type == "html_inline"]
    assert not re.search(r"(?<!\\)\$", (tmp_path / "chapter.qmd").read_text(encoding="utf-8"))


def test_base_r_reads_the_folder(assessment, folder, tmp_path):
    summary, tables = assessment.summary(), assessment.tables
    found = in_r(folder, tmp_path, "index_fit_summary", "derived_quant_summary", "reference_points")
    indices = tables["fit_totals"].query("kind == 'indices'")
    points = found["reference_points"].set_index("parameter_name")["estimate"]
    long = found["long"].groupby("label")["estimate"]

    assert found["index_fit_summary"]["fleet"].tolist() == indices["fleet"].tolist()
    assert found["index_fit_summary"]["pred_index"].tolist() == pytest.approx(
        indices["predicted"].tolist()
    )
    assert found["derived_quant_summary"]["ssb"].tolist() == pytest.approx(summary["mmb"])
    assert points.filter(regex=r"^OFL_\d").sum() == pytest.approx(summary["ofl"])
    assert (points["BMSY"], points["Fofl_1"]) == pytest.approx((summary["b_msy"], summary["f_ofl"]))
    assert long.get_group("spawning_biomass").tolist() == pytest.approx(summary["mmb"])
    assert long.get_group("spawning_biomass_msy").item() == pytest.approx(summary["b_msy"])
    assert "failed its checks" in found["warnings"]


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
