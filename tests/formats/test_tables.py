"""One survey, saved as Excel, R and people save it."""

import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

from crabjax.cli.app import app
from crabjax.errors import InputError
from crabjax.formats.survey import read_survey

PLAIN = "year,biomass,cv\n2019,45300.5,0.15\n2020,,\n2021,1250,0.3\n"
SPELLINGS = {
    "plain": PLAIN,
    "semicolons and decimal commas": "year;biomass;cv\n2019;45300,5;0,15\n2020;;\n2021;1250;0,3\n",
    "European thousands": "year;biomass;cv\n2019;45.300,5;0,15\n2021;1.250;0,3\n",
    "spaced thousands": "year;biomass;cv\n2019;45\u00a0300,5;0,15\n2021;1 250;0,3\n",
    "quoted thousands": 'year,biomass,cv\n2019,"45,300.5",0.15\n2021,"1,250",0.3\n',
    "tabs": PLAIN.replace(",", "\t"),
    "BOM and CRLF": "\ufeff" + PLAIN.replace("\n", "\r\n"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "write.csv": '"","year","biomass","cv"\n"1",2019,45300.5,0.15\n"2",2020,NA,NA\n'
    '"3",2021,1250,0.3\n',
    "write.table": '"year" "biomass" "cv"\n"1" 2019 45300.5 0.15\n"2" 2021 1250 0.3\n',
    "case and order": "CV, Biomass (t), YEAR\n0.3, 1250, 2021\n0.15, 45300.5, 2019\n",
    "a title and blank rows": "Table 2. Survey, in t\n\n" + PLAIN.replace("2020,,", "\n,,"),
    "crab years": "Crab year,biomass,cv\n2019/20,45300.5,0.15\n2021/2022,1250,0.3\n",
}


def assert_is_the_survey(source):
    model = read_survey(source)
    assert model.years == (2019, 2020, 2021)
    assert model.biomass.observed[:, 0].tolist() == [True, False, True]
    assert model.biomass.value[::2, 0].tolist() == [45300.5, 1250]
    assert model.biomass.cv[::2, 0].tolist() == [0.15, 0.3]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_files(tmp_path, spelling):
    content = SPELLINGS[spelling]
    (tmp_path / "survey.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    assert_is_the_survey(tmp_path / "survey.csv")


def test_a_workbook_with_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this survey"])
    sheet = book.create_sheet("Data")
    for row in (["Survey"], [], ["Year", "Biomass", "CV"], ["2019/20", 45300.5, 0.15]):
        sheet.append(row)
    sheet.append([2021, 1250, 0.3])
    sheet["B5"].number_format = "#,##0"
    book.save(tmp_path / "survey.xlsx")
    assert_is_the_survey(tmp_path / "survey.xlsx")


def test_a_frame_indexed_by_year():
    years = pd.Index([2019, 2021], name="year")
    assert_is_the_survey(pd.DataFrame({"biomass": [45300.5, 1250], "cv": [0.15, 0.3]}, years))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2021", "2019", "line 4: year 2019 is a duplicate of line 2"),
        ("1250", "-1250", "line 4: biomass '-1250' is negative"),
        ("0.3\n", "30\n", "line 4: cv '30' looks like a percentage"),
        ("0.3\n", "30%\n", "line 4: cv '30%' is a percentage"),
        ("0.3\n", "\n", "line 4: biomass 1250 needs a CV"),
        ("1250", "1,250", "line 4: there are more cells than headings"),
        ("2021", "2021/23", "line 4: year '2021/23' is not a crab year"),
        ("biomass", "weight", "line 1: there is no biomass column"),
        (PLAIN, "", "the file is empty"),
    ],
)
def test_a_bad_cell_is_named_with_its_line(tmp_path, old, new, cause):
    (tmp_path / "survey.csv").write_text(PLAIN.replace(old, new))
    with pytest.raises(InputError, match=f"survey.csv(,|:) {cause}"):
        read_survey(tmp_path / "survey.csv")


def test_the_command_reports_every_bad_row_and_exits_with_2(tmp_path):
    (tmp_path / "survey.csv").write_text(PLAIN.replace("0.15", "15").replace("1250", "-1"))
    done = CliRunner().invoke(app, ["smooth", str(tmp_path / "survey.csv")])
    assert (done.exit_code, done.stdout) == (2, "")
    assert ["line 2" in done.stderr, "line 4" in done.stderr] == [True, True]
