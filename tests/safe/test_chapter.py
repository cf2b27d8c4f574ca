"""The chapter, read back from its Word file and its workbook."""

import json
import re
import shutil

import docx
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import crabjax
from crabjax.cli.app import app
from crabjax.errors import InputError, InputWarning
from crabjax.formats.builtin import builtin_models
from tests.report.with_r import in_r

POUNDS = 2204.62262


def tables_in(folder):
    """By caption, without its number."""
    word = docx.Document(folder / "chapter.docx")
    captions = [
        p.text for p in word.paragraphs if p.style.name == "Caption" and p.text[:5] == "Table"
    ]
    grids = ([[cell.text for cell in row.cells] for row in table.rows] for table in word.tables)
    frames = (pd.DataFrame(rows, columns=head).set_index(head[0]) for head, *rows in grids)
    return {text.partition(". ")[2]: table for text, table in zip(captions, frames, strict=False)}


def table(tables, start):
    return next(one for caption, one in tables.items() if caption.startswith(start))


def numbers(cells):
    return cells.replace({",": "", "^$": "nan"}, regex=True).astype(float)


def text_of(folder):
    return "\n".join(p.text for p in docx.Document(folder / "chapter.docx").paragraphs)


@pytest.fixture(scope="module")
def tanner(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tanner")
    (folder / "earlier.csv").write_text(
        "Assessment;Year;MMB\r\n2020;2018;80000\r\n2020;2019;56150\r\n"
    )
    crabjax.assess("tanner-tier4", skip="all", chains=2, out=folder / "results", progress=False)
    earlier = folder / "earlier.csv"
    crabjax.chapter(folder / "results", folder / "chapter", earlier=earlier, progress=False)
    return folder


@pytest.fixture(scope="module")
def red(tmp_path_factory):
    """A Tier 5 stock, whose chapter is quick to draw: with buffers of 25% and of 40%."""
    folder = tmp_path_factory.mktemp("red")
    for buffer in (25, 40):
        crabjax.assess(
            "western-aleutian-red", buffer=buffer / 100, out=folder / str(buffer), progress=False
        )
    return folder


def test_the_word_file_has_the_advice_of_the_summary(tanner):
    summary, tables = (
        json.loads((tanner / "results/summary.json").read_text()),
        tables_in(tanner / "chapter"),
    )
    for unit, tonnes in (("thousand t", 1000), ("million lb", 1e6 / POUNDS)):
        status = numbers(table(tables, f"Management performance ({unit})").loc["2022/23"])
        basis = table(
            tables, f"Basis for the OFL, from model tanner-tier4. Biomass is in {unit}"
        ).loc["2022/23"]
        assert status["OFL"] == round(summary["ofl"] / tonnes, 2)
        assert status["ABC"] == round(summary["abc"] / tonnes, 2)
        assert float(basis["BMSY"]) == round(summary["b_msy"] / tonnes, 2)
        assert float(basis["MMB / BMSY"]) == round(summary["status_ratio"], 2)
        assert basis["Tier"] == f"{summary['tier']}{summary['level']}"
    assert set(table(tables, "Current status")["Overfished"]) == {
        "yes" if summary["overfished"] else "no"
    }
    assert f"(OFL) for 2022/23 is {summary['ofl'] / 1000:.3f} thousand t" in text_of(
        tanner / "chapter"
    )


def test_the_tables_match_the_published_ones(tanner, reference):
    """The limits are the reference's, for a survey printed to three digits, plus our rounding."""
    source, tables = reference / "tier4/tanner-2022", tables_in(tanner / "chapter")
    published = json.loads((source / "expected.json").read_text())["published"]
    ours = numbers(table(tables, "Management quantities")["tanner-tier4"].iloc[:-1])
    steps = numbers(table(tables, "From the survey to mating"))
    theirs = pd.read_csv(source / "expected_table10.csv").iloc[:-1, 1:]
    smoothed = pd.read_csv(source / "table02_survey_fit.csv")["pred"]

    assert 1000 * ours["OFL (thousand t)"] == pytest.approx(published["ofl"], abs=5)
    assert 1000 * ours["BMSY (thousand t)"] == pytest.approx(published["b_msy"], abs=5)
    assert 1000 * ours["Projected MMB (thousand t)"] == pytest.approx(
        published["mmb_at_mating"], abs=20
    )
    assert ours["FOFL"] == published["f_ofl"]
    assert steps.to_numpy() == pytest.approx(theirs.to_numpy(), abs=65.5)
    survey = numbers(table(tables, "Survey MMB"))["Smoothed"]
    assert (abs(survey.to_numpy() - smoothed) <= 0.004 * smoothed + 0.1).all()


def test_it_has_every_section_and_each_figure_in_every_format(tanner):
    folder = tanner / "chapter"
    word, source = (
        docx.Document(folder / "chapter.docx"),
        (folder / "chapter.qmd").read_text(encoding="utf-8"),
    )
    headings = [p.text for p in word.paragraphs if p.style.name.startswith("Heading")]
    captions = [p.text.split(".")[0] for p in word.paragraphs if p.style.name == "Caption"]
    figures = re.findall(r"\(figures/(\w+)\.png\)", source)

    assert [h[0] for h in headings if re.match(r"[A-Z]\. ", h)] == list("ABCDEFGHIJK")
    assert [h.split(".")[0] for h in headings if h[0].isdigit()] == [str(n) for n in range(1, 11)]
    for kind, count in (("Table", len(word.tables)), ("Figure", len(word.inline_shapes))):
        assert [c for c in captions if kind in c] == [f"{kind} {n + 1}" for n in range(count)]
    assert len(figures) == len(word.inline_shapes) > 8
    assert {f.name for f in folder.glob("figures/*")} == {
        f"{name}.{ending}" for name in figures for ending in ("png", "svg", "pdf", "csv")
    }
    assert set(re.findall(r"@((?:fig|tbl)-[a-z0-9-]+)", source)) <= set(
        re.findall(r"\{#([\w-]+)\}", source)
    )
    past = pd.read_csv(folder / "figures/earlier_mmb.csv").query("kind == 'earlier'")
    assert past["mmb"].tolist() == pytest.approx([80, 56.15])


def test_the_workbook_shows_the_numbers_of_the_word_file(tanner):
    sheet = openpyxl.load_workbook(tanner / "chapter/tables.xlsx")["status_t"]
    ofl = json.loads((tanner / "results/summary.json").read_text())["ofl"]
    last = dict(zip((cell.value for cell in sheet[2]), sheet[sheet.max_row], strict=True))
    assert sheet["A1"].value.startswith("Table 1. Management performance (thousand t)")
    assert (last["OFL"].value, last["OFL"].number_format) == (pytest.approx(ofl / 1000), "#,##0.00")


def test_r_reads_a_survey_model_for_stockplotr(tanner, tmp_path):
    long = in_r(tanner / "results", tmp_path)["long"].groupby("label")
    survey = pd.read_csv(builtin_models()["tanner-tier4"].parent / "survey.csv").dropna()
    assert long.get_group("index_observed")["estimate"].tolist() == survey["biomass"].tolist()


def test_prose_survives_a_new_assessment_and_its_numbers_change(red, tmp_path):
    first = crabjax.chapter(red / "25", tmp_path, progress=False)
    prose = "The *ABC* of {{abc}}\r\nis in @tbl-status-t.\r\n\r\n"
    prose += "1. One\r\n2. Two <b> costs $5 & more\r\n"
    (tmp_path / "prose/buffer.md").write_bytes(prose.encode("utf-8-sig"))
    risks = "Consideration,Lasting level,Level,Evidence\necosystem,1,2,A buffer of {{ buffer }}\n"
    (tmp_path / "prose/risk-table.csv").write_text(risks)
    written = {file: file.read_bytes() for file in tmp_path.glob("prose/*")}

    for buffer in (25, 40):
        again = crabjax.chapter(red / str(buffer), tmp_path, progress=False)
        abc = json.loads((red / f"{buffer}/summary.json").read_text())["abc"]
        risk = table(tables_in(tmp_path), "The risk table")
        assert (
            f"The ABC of {abc:.2f} t is in Table 1.\n1.\tOne\n2.\tTwo <b> costs $5 & more"
            in text_of(tmp_path)
        )
        assert f"The *ABC* of {abc:.2f} t" in (tmp_path / "chapter.qmd").read_text(encoding="utf-8")
        assert risk.loc["ecosystem"].tolist() == ["1", "2", f"A buffer of {buffer}%"]
        assert len(risk) == 4
    assert again.gaps == first.gaps - 4
    assert {file: file.read_bytes() for file in tmp_path.glob("prose/*")} == written


def test_a_word_file_that_was_edited_is_kept(red, tmp_path):
    crabjax.chapter(red / "25", tmp_path, progress=False)
    (tmp_path / "chapter.docx").write_bytes(b"a week of work")
    with pytest.warns(InputWarning, match="kept as chapter-edited-1.docx"):
        crabjax.chapter([red / "25", red / "40"], tmp_path, progress=False)
    assert (tmp_path / "chapter-edited-1.docx").read_bytes() == b"a week of work"
    assert list(table(tables_in(tmp_path), "Management quantities")) == ["25", "40"]


@pytest.mark.parametrize(
    ("prose", "message"),
    [
        (
            "<!-- {{x}}\n-->\nIt is {{olf}}.",
            r"stock.md, line 3: there is no number 'olf'; did you mean 'ofl'",
        ),
        ("See @fig-mmb.", r"stock.md, line 1: there is no table or figure 'fig-mmb'"),
        ("![A map](map.png)", r"map.png is named in the prose"),
    ],
)
def test_a_slip_in_the_prose_is_located_and_nothing_is_written(red, tmp_path, prose, message):
    (tmp_path / "prose").mkdir()
    (tmp_path / "prose/stock.md").write_text(prose)
    with pytest.raises(InputError, match=message):
        crabjax.chapter(red / "25", tmp_path, progress=False)
    assert [file.name for file in tmp_path.rglob("*.*")] == ["stock.md"]


def test_the_command_and_its_refusals(red, tmp_path):
    def run(*words):
        return CliRunner().invoke(app, ["chapter", *map(str, words)])

    shutil.copytree(red / "25", tmp_path / "cut")
    (tmp_path / "cut/summary.json").write_text('{"model": ')
    printed = json.loads(
        run(red / "25", "--out", tmp_path / "new", "--label", "25.1a", "--json").stdout
    )
    assert {"chapter.docx", "chapter.qmd", "tables.xlsx"} < set(printed["files"])
    assert all((tmp_path / "new" / name).is_file() for name in printed["files"])
    assert printed["models"] == ["25.1a"]
    for words, message in (
        ([tmp_path], "holds no finished assessment"),
        ([tmp_path / "cut"], "summary.json is damaged"),
        ([red / "25", red / "25"], "given twice"),
        ([red / "25", "--label", "a", "--label", "b"], "give that many different labels"),
        ([red / "25", "--earlier", tmp_path / "none.csv"], "none.csv"),
    ):
        refused = run(*words, "--out", tmp_path / "other")
        assert (refused.exit_code, message in refused.stderr) == (2, True), refused.stderr
    assert "a folder of its own" in run(red / "25", "--out", red / "40").stderr
