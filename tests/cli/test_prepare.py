import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tests.cli.running import run
from tests.preparation import simulated

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copytree(EXAMPLES / "raw", "raw"))


def test_from_simulated_hauls_to_an_ofl_by_commands_alone(raw):
    density = simulated.write_example(raw, stations=150, density=1500)
    shutil.copy(EXAMPLES / "from-hauls.toml", "model.toml")
    assert run("prepare", raw, "--out", "prepared").exit_code == 0
    result = run("fit", "model.toml", "--json")
    assert result.exit_code == 0

    # The same model, given the true mature male biomass as a nearly exact survey.
    size = np.linspace(40, 160, 2001)
    grams = np.mean(simulated.grams(size) * expit(simulated.SLOPE * (size - simulated.Z50)))
    area = sum(area for _, area in simulated.STRATA.values())
    truth = pd.DataFrame({"year": density.index, "biomass": 0.7 * density * area * grams / 1e6})
    survey = pd.read_csv("prepared/index_mature_male.csv")
    errors = np.log(survey["biomass (t)"] / truth["biomass"].to_numpy())
    assert (errors.abs() < 3.5 * survey["cv"]).all()
    truth.assign(cv=0.001).to_csv("prepared/index_mature_male.csv", index=False)
    true_ofl = json.loads(run("fit", "model.toml", "--json").stdout)["ofl"]
    # Below B_MSY the OFL goes about as biomass squared, so it has twice the survey's CV.
    ofl = json.loads(result.stdout)["ofl"]
    print(f"OFL {ofl:.0f} t from hauls, {true_ofl:.0f} t from the truth")
    assert ofl == pytest.approx(true_ofl, rel=3 * 2 * survey["cv"].iloc[-1])


SIZE_STRUCTURED = """
[tables]
indices = "prepared/indices.csv"
increments = "prepared/increments.csv"
maturity = "prepared/maturity.csv"
size_compositions = "prepared/size_compositions.csv"
catch = "prepared/catch.csv"

[catch]
retained = { fleet = "directed", fate = "retained", sex = "male" }
total_male = { fleet = "directed", sex = "male" }

[indices]
mature_male = { fleet = "survey", sex = "male", maturity = "mature" }
preferred = { fleet = "survey", sex = "male", measure = "numbers", weight = 0 }

[size_compositions]
total_male = { fleet = "directed" }
survey_male = { fleet = "survey" }
survey_female = { fleet = "survey" }

[increments]
male = { sex = "male" }

[maturity]
male = { fleet = "survey", sex = "male" }
"""


def test_a_size_structured_model_reads_the_tables_as_they_are(raw):
    run("init", "tanner-like", "stock")
    run("prepare", raw, "--out", "stock/prepared")
    biology = Path("stock/model.toml").read_text().partition("[catch]")[0]
    biology = re.sub(r"(?m)^.*groundfish.*\n", "", biology)
    Path("stock/model.toml").write_text(biology + SIZE_STRUCTURED)
    result = run("check", "stock", "--json")
    assert (result.exit_code, result.stderr) == (0, "")
    years = {
        (row["table"], row["series"]): row["years"] for row in json.loads(result.stdout)["data"]
    }
    assert years["size_compositions", "survey_female"] == list(range(2013, 2025))
    assert years["catch", "retained"] == list(range(2013, 2024))


def test_a_folder_in_use_is_left_alone_and_the_inputs_are_recorded(raw):
    before = {file: file.read_bytes() for file in raw.iterdir()}
    result = run("prepare", raw, "--out", raw)
    assert result.exit_code == 2
    assert "not an empty folder" in result.stderr
    assert {file: file.read_bytes() for file in raw.iterdir()} == before

    summary = json.loads(run("prepare", raw / "prepare.toml", "--out", "new", "--json").stdout)
    assert {f"{name}.csv" for name in summary["tables"]} == {
        f.name for f in Path().glob("new/*.csv")
    }
    inputs = json.loads(Path("new/manifest.json").read_text())["inputs"]
    assert set(inputs) == {file.name for file in before}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("handling_mortality", "handling", "line 24: fisheries.directed.handling: there is no"),
        ("= 0.321", "= 32.1", "line 24: fisheries.directed.handling_mortality: it should be less"),
        ('hauls = "hauls.csv"', "", "line 11: surveys.trawl.hauls: this setting is missing"),
        ('"hauls.csv"', '"tows.csv"', "tows.csv: cannot be read"),
        ("indices.preferred", 'indices."../x"', "a name holds only letters"),
        ("[growth]", "[growth", "not valid TOML"),
    ],
)
def test_a_bad_recipe_names_its_line_and_writes_nothing(raw, old, new, message):
    recipe = raw / "prepare.toml"
    recipe.write_text(recipe.read_text().replace(old, new))
    result = run("prepare", recipe, "--out", "prepared")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not Path("prepared").exists()
