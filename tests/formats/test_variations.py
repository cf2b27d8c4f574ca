"""A few lines laid over a model give the model that the same edit of its files gives."""

import json
import re
import shutil

import pandas as pd
import pytest

import crabjax
from crabjax.formats.builtin import builtin_models
from crabjax.model.editing.carry import same
from crabjax.results.setup import Setup
from tests.cli.running import run
from tests.docs.pages import ROOT
from tests.population.running import evaluate

SMALL = ROOT / "docs/examples/small-stock"


def variation(folder, text):
    folder.mkdir()
    (folder / "model.toml").write_text(text)
    return folder


def settings(model):
    own = {k: v for k, v in model if k not in ("name", "sources", "locate", "tables")}
    return own | {
        f"{kind}.csv": table.drop(columns="where") for kind, table in model.tables.items()
    }


@pytest.mark.parametrize(
    ("path", "value", "before", "after"),
    [
        ("parameters.M", "0.21", "M = 0.18", "M = 0.21"),
        ("parameters.z50.phase", "3", "phase = 2", "phase = 3"),
        ("parameters.log_recruits.prior.sd", "0.5", "sd = 0.7", "sd = 0.5"),
        ("parameters.log_recruits.prior", "false", r", prior = \{.*?\}", ""),
        ("growth.intercept", "12", "intercept = 14", "intercept = 12"),
        ("fleets.pot.gear.1.selectivity.z50", "118", "z50 = 120", "z50 = 118"),
        ("indices.survey.weight", "0", r"\[indices.survey\]", r"\g<0>\nweight = 0"),
        ("natural_mortality.rate.2015", "0.5", 'rate = "M"', 'rate = { all = "M", 2015 = 0.5 }'),
        (
            "fleets.pot.gear.selectivity",
            '{ form = "ascending_normal", peak = 125, width = 8 }',
            'form = "logistic", z50 = 120, slope = 0.3',
            'form = "ascending_normal", peak = 125, width = 8',
        ),
    ],
)
def test_extends_and_python_give_the_edited_file(path, value, before, after, tmp_path):
    file = shutil.copytree(SMALL, tmp_path / "edited") / "model.toml"
    file.write_text(re.sub(before, after, file.read_text(), count=1))
    expected = settings(crabjax.load(file))
    assert not same(expected, settings(crabjax.load(SMALL)))

    over = crabjax.load(variation(tmp_path / "over", f"extends = '{SMALL}'\n{path} = {value}\n"))
    assert over.name == "over" and same(settings(over), expected)
    assert run("convert", SMALL, tmp_path / "set", "--set", f"{path}={value}").exit_code == 0
    crabjax.convert(file, tmp_path / "whole")
    written = [(tmp_path / one / "model.toml").read_text() for one in ("set", "whole")]
    assert written[0].replace("small-stock", "edited") == written[1]


@pytest.mark.parametrize(
    ("path", "value", "said"),
    [
        ("parameter.adfg_q", 1, "did you mean 'parameters'"),
        ("parameters.natural_mortalty", 0.2, "did you mean 'natural_mortality'"),
        ("parameters.adfg_q.phse", 2, "did you mean 'phase'"),
        ("indices.nmfs_trawll.weight", 0, "did you mean 'nmfs_trawl'"),
        ("fleets.pott.directed", True, "did you mean 'pot'"),
        ("curves.legl.z50", 100, "did you mean 'legal'"),
        ("penalties.mean_pot_f_de.weight", 1, "did you mean 'mean_pot_f_dev'"),
        ("blocks.erly", "1990", "did you mean 'early'"),
        ("parameters.adfg_q.length", 10**9, "it may be at most 20000"),
        ("growth.3.scale", 1, "there are 1, and a new one is 2"),
        ("reference_points.buffer", "much", "buffer: it should be a valid number"),
        ("parameters.natural_mortality", -1, "must be 0 or more"),
    ],
)
def test_a_slip_is_refused_with_its_line_and_the_nearest_name(path, value, said, tmp_path):
    with pytest.raises(crabjax.InputError, match=said):
        crabjax.load("st-matthew", settings={path: value})
    over = variation(tmp_path / "over", f"extends = 'st-matthew'\n\n{path} = {json.dumps(value)}\n")
    result = run("check", over)
    assert result.exit_code == 2 and said in result.stderr
    assert value == -1 or "model.toml, line 3" in result.stderr


def test_a_variations_own_table_replaces_the_bases_and_moves_the_end(tmp_path):
    catch = pd.read_csv(SMALL / "catch.csv")
    year = catch.tail(1).assign(year=2024)
    over = variation(tmp_path / "over", f"extends = '{SMALL}'")
    pd.concat([catch, year]).to_csv(over / "Catch.csv", index=False)
    again = variation(tmp_path / "again", "extends = '..\\over'\nparameters.M = 0.2")

    model = crabjax.load(again)
    assert model.last_year == 2024 and "log_f[2024]" in set(model.elements()["name"])
    expected = crabjax.load(SMALL).with_rows(catch=year).with_settings({"parameters.M": 0.2})
    assert same(settings(model), settings(expected))


def test_a_circle_and_a_missing_base_are_refused(tmp_path):
    one, _ = (variation(tmp_path / a, f"extends = '../{b}'") for a, b in ("ab", "ba"))
    with pytest.raises(crabjax.InputError, match="extends itself"):
        crabjax.load(one)
    with pytest.raises(crabjax.InputError, match=r"line 1: .* no such file"):
        crabjax.load(variation(tmp_path / "c", "extends = '../gone'"))


def test_a_survey_model_takes_settings_and_tables_too(tmp_path):
    source = builtin_models()["tanner-tier4"].parent
    over = variation(tmp_path / "over", "extends = 'tanner-tier4'\nnatural_mortality = 0.3")
    catch = pd.read_csv(source / "catch.csv")
    catch.assign(retained=catch["retained"] / 2).to_csv(over / "catch.csv", index=False)
    base, model = crabjax.load("tanner-tier4"), crabjax.load(over)
    assert model.settings.natural_mortality == 0.3
    assert model.catch["retained"].tolist() == pytest.approx(list(base.catch["retained"] / 2))
    assert model.survey.content() == base.survey.content()
    with pytest.raises(crabjax.InputError, match="did you mean 'gamma'"):
        crabjax.load("tanner-tier4", settings={"gama": 1})


@pytest.mark.long
def test_bristol_bay_with_another_m_is_its_edited_control_file(reference, tmp_path):
    inputs = reference / "gmacs/BBRKC/inputs"
    control = next(shutil.copytree(inputs, tmp_path / "edited").glob("*.ctl"))
    head, title, rest = control.read_text().partition("## NATURAL MORTALITY RATES")
    rest, count = re.subn(
        r"(?m)^ *0\.180* +(\S+ +\S+ +\S+ +\S+ +\S+) +4 ", r"0.21 \1 -4 ", rest, count=1
    )
    control.write_text(head + title + rest)
    text = f"extends = '{inputs}'\n[parameters]\nnatural_mortality_male = 0.21\n"
    over = crabjax.load(variation(tmp_path / "over", text))

    assert count == 1
    assert evaluate(over).objective == pytest.approx(
        evaluate(crabjax.load(control.parent)).objective, abs=1e-8
    )
    given = crabjax.load(inputs, settings={"parameters.natural_mortality_male": 0.21})
    assert given.parameters == over.parameters
    # The base's .par holds its own M, which must not undo the variation.
    start = Setup.of(over, inputs / "gmacs.par", False).problem().parameters
    assert start.start[start.names.index("natural_mortality_male")] == 0.21
