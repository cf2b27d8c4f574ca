"""The native format: conversion, the yearly update, and its messages."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import crabjax
from crabjax import InputError
from crabjax.cli.app import app
from crabjax.errors import InputWarning
from crabjax.formats.load import read_parameters
from crabjax.population.problem import build_problem
from tests.formats.files import assert_same_problem, edit, model_files
from tests.population.running import once
from tests.population.small import small_model

STOCKS = ["BBRKC", "SNOW", "AIGKC_EAG", "NSRKC", "TANNER"]
IMPORTED = [
    ("gmacs/SMBKC/inputs", "gmacs.par"),
    pytest.param("tcsam02/tanner-2025/inputs", "tcsam02.best.par", marks=pytest.mark.long),
    *(pytest.param(f"gmacs/{s}/inputs", "gmacs.par", marks=pytest.mark.long) for s in STOCKS),
]


@pytest.fixture
def folder(request, tmp_path):
    return model_files(request, "native", tmp_path / "model")


def objective_and_ofl(model, stored=None):
    problem = build_problem(model, stored)

    def both(x, data):
        return problem.terms(x, data).sum(), problem.derived(x, data)["ofl"]

    return np.array(once(both, problem.parameters.start, problem.data))


def append(file, *rows):
    file.write_text(file.read_text() + "\n".join(rows) + "\n")


@pytest.mark.parametrize(("inputs", "par"), IMPORTED)
def test_a_converted_model_has_the_same_objective_and_ofl(reference, inputs, par, tmp_path):
    original, par = crabjax.load(reference / inputs), reference / inputs / par
    converted = crabjax.load(crabjax.convert(original, tmp_path / "new", par))
    stored = read_parameters(original, par)
    assert converted.conventions == original.conventions
    assert read_parameters(converted, par) == stored
    assert objective_and_ofl(converted) == pytest.approx(
        objective_and_ofl(original, stored), rel=1e-9
    )


def test_a_model_that_names_no_fault_has_the_corrected_calendar(request, tmp_path):
    folder = model_files(request, "tcsam02", tmp_path / "model")
    edit(folder / "Data.2025.BioInfo.inp", "0.625", "0.8")
    file = crabjax.convert(folder, tmp_path / "new")
    corrected = crabjax.load(folder).corrected()
    assert crabjax.load(file).corrected().seasons == corrected.seasons
    lines = file.read_text().split("conventions = [")
    file.write_text(lines[0] + lines[1].partition("]")[2])
    assert "fishery_after_mating" in [season.name for season in crabjax.load(file).seasons]


def test_a_year_is_added_by_adding_rows_and_starts_from_the_last_estimates(folder, tmp_path):
    before = crabjax.load(folder).elements()
    append(folder / "catch.csv", "pot_retained,2020,9000,0.03", "Trawl_Bycatch,2020/21,0.4,0.31")
    append(folder / "indices.csv", "nmfs_trawl,2021,2500,0.3")
    model = crabjax.load(folder)
    assert model.last_year == 2020
    new = set(model.elements()["name"]) - set(before["name"])
    assert new == {"recruitment_devs[2020]", "pot_f_devs[2020]", "trawl_f_devs[2020]"}

    estimates = before.assign(estimate=before["start"].mask(before["year"].isin([1998]), 0.25))
    estimates[["name", "estimate"]].to_csv(tmp_path / "estimates.csv", index=False)
    table = build_problem(model, read_parameters(model, tmp_path / "estimates.csv")).parameters
    start = dict(zip(table.names, table.start, strict=True))
    assert (start["pot_f_devs[1998]"], start["pot_f_devs[2020]"]) == (0.25, 0.0)


def test_a_converted_fishery_can_reopen(reference, tmp_path):
    crabjax.convert(reference / "gmacs" / "SMBKC" / "inputs", tmp_path / "new")
    catch = pd.read_csv(tmp_path / "new" / "catch.csv")
    pd.concat([catch, catch[:1].assign(year=2024)]).to_csv(
        tmp_path / "new" / "catch.csv", index=False
    )
    model = crabjax.load(tmp_path / "new")
    pot = model.fleet("Pot_Fishery")
    assert {"Pot_Fishery_F_devs[2024]", "recruitment_devs[2024]"} < set(model.elements()["name"])
    assert 2024 in model.years_in(pot.fishing[0].years)
    assert [v for k, v in pot.gear[0].handling_mortality.items() if 2024 in model.years_in(k)] == [
        0.2
    ]
    with pytest.raises(InputError, match="by position"):
        read_parameters(model, reference / "gmacs" / "SMBKC" / "inputs" / "gmacs.par")


def test_estimates_leave_fixed_parameters_alone(tmp_path):
    (tmp_path / "old.csv").write_text(
        "name,estimate\nnatural_mortality,0.3\nadfg_q,0.004\ngone,1\n"
    )
    with pytest.warns(
        InputWarning, match="has no gone|own fixed value of natural_mortality"
    ) as caught:
        stored = read_parameters(crabjax.load("st-matthew"), tmp_path / "old.csv")
    assert len(caught) == 2
    assert stored == {"adfg_q": pytest.approx(np.log(0.004))}


def test_python_builds_the_same_model_from_data_frames(folder):
    settings = tomllib.loads((folder / "model.toml").read_text())
    tables = {file.stem: pd.read_csv(file) for file in folder.glob("*.csv")}
    assert_same_problem(crabjax.build(settings, tables), crabjax.load("st-matthew"))


def test_check_reports_every_problem_with_its_line(folder):
    toml = folder / "model.toml"
    expected = [
        (toml, "handling_mortality = 0.2", "handling_mortalty = 0.2", "mean 'handling_mortality'?"),
        (toml, "buffer = 0.25", "buffer = 25", "reference_points.buffer"),
        (toml, 'years = "catch(pot)"', 'years = "catch(pots)"', "did you mean 'pot'?"),
        (folder / "indices.csv", "6832.819", "lots", "'lots' is not a number"),
        (folder / "catch.csv", "52966,0.03", "52966,30", "looks like a percentage"),
        (folder / "catch.csv", "pot_retained,1981", "pot_retained,1980", "repeats"),
    ]
    lines = [edit(file, old, new) for file, old, new, _ in expected]
    result = CliRunner().invoke(app, ["check", str(folder)])
    assert result.exit_code == 2
    for (file, *_, cause), line in zip(expected, lines, strict=True):
        place = f"{file}, line {line}: "
        assert any(place in text and cause in text for text in result.stderr.split("\n")), cause


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("model.toml", "format_version = 1", "format_version = 2", "reads format_version = 1"),
        ("model.toml", "exp(pot_f_devs)", "exp(pot_f_dev)", "did you mean 'pot_f_devs'"),
        ("model.toml", 'selectivity = "nmfs"', 'selectivity = "nmsf"', "did you mean 'nmfs'"),
        ("model.toml", "[recruitment]", "[recruitmant]", "did you mean 'recruitment'"),
        ("model.toml", 'numbers = "exp(log_m', 'numbers = "open(log_m', "is not allowed"),
        ("model.toml", 'selectivity = "pot"', "selectivity = nan", "finite number"),
        ("model.toml", "start = 1.6", "start = 2.6", "outside the bounds"),
        ("size_compositions.csv", "1990,15,105", "1990,16,105", "sample size differs"),
        ("indices.csv", "adfg_pot,1995", "adfg,1995", "series must be one of"),
        ("indices.csv", "6832.819", "-1", "is negative"),
    ],
)
def test_a_mistake_is_named_with_its_line(folder, name, old, new, message):
    line = edit(folder / name, old, new)
    with pytest.raises(InputError, match=rf"{name}, line {line}: .*{message}"):
        crabjax.load(folder)


def test_check_summarises_data_by_fleet_and_year(folder):
    append(folder / "size_compositions.csv", "pot,1970,10,90,1")
    summary = json.loads(CliRunner().invoke(app, ["check", str(folder), "--json"]).stdout)
    years = {(row["fleet"], row["table"]): row["years"] for row in summary["data"]}
    assert years["trawl_bycatch", "catch"] == list(range(1991, 2020))
    assert summary["n_parameters"] == 147
    assert "outside the model's years: 1970" in summary["remarks"][0]


def test_a_name_like_a_formula_stays_text_in_the_tables(tmp_path):
    table = pd.DataFrame({"series": ["=1+1"], "year": 2002, "value": 9.0, "cv": 0.1})
    model = small_model({"indices": table}, indices={"=1+1": {"fleet": "survey"}})
    file = crabjax.convert(model, tmp_path / "new")
    assert "\n'=1+1," in (tmp_path / "new" / "indices.csv").read_text()
    assert_same_problem(crabjax.load(file), model)


def test_nothing_is_written_over(folder):
    before = {file: file.read_bytes() for file in folder.iterdir()}
    for command in ("init", "convert"):
        result = CliRunner().invoke(app, [command, "tanner-like", str(folder)])
        assert result.exit_code == 2
        assert "not an empty folder" in result.stderr
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_converted_female_deviations_follow_the_female_catch(reference, tmp_path):
    file = crabjax.convert(reference / "gmacs" / "BBRKC" / "inputs", tmp_path / "new")
    devs = tomllib.loads(file.read_text())["parameters"]["Pot_Fishery_F_female_devs"]
    assert devs["years"] == "catch(Pot_Fishery total female)"
