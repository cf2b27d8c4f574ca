"""A model keeps what its author wrote, so an edit in Python is the same edit of its files."""

import io

import pandas as pd
import pytest

import crabjax
from crabjax import InputError
from tests.formats.files import assert_same_problem

NEW = {
    "catch": "series,year,value,cv\npot,2020,50,0.05\ntrawl_bycatch,2020,0.1,0.3\n",
    "indices": "series,year,value,cv\ntrawl_survey,2021,2500,0.3\n",
}


@pytest.fixture
def folder(tmp_path):
    return crabjax.init("st-matthew", tmp_path / "model").parent


def rows(model):
    """In the names of the model's own series."""
    found = {kind: pd.read_csv(io.StringIO(text)) for kind, text in NEW.items()}
    pot = next(one.name for one in model.catch if one.fleet == "pot")
    found["catch"]["series"] = found["catch"]["series"].replace("pot", pot)
    return found | {"indices": found["indices"].assign(series=model.indices[0].name)}


def test_years_stay_as_they_were_written(folder, tmp_path):
    model = crabjax.load(folder)
    assert model.fleet("pot").fishing[0].years == "catch(pot)"
    assert model.blocks == {"early": "1978:2008", "rationalised": "2009:"}
    again = crabjax.load(crabjax.convert(model, tmp_path / "again"))
    assert again.fleet("pot").gear == model.fleet("pot").gear
    assert_same_problem(again, model)


def test_rows_added_in_python_give_the_model_of_the_same_rows_in_its_files(folder):
    model = crabjax.load(folder)
    for kind, new in rows(model).items():
        file = folder / f"{kind}.csv"
        pd.concat([pd.read_csv(file, dtype=str), new]).to_csv(file, index=False)
    longer = model.with_rows(**rows(model))
    assert (model.last_year, longer.last_year) == (2019, 2020)
    assert 2020 in longer.years_in("catch(pot)") and 2020 not in model.years_in("catch(pot)")
    assert_same_problem(longer, crabjax.load(folder))


def test_each_year_keeps_its_start_when_an_earlier_one_is_added(folder):
    model = crabjax.load(folder)
    started = model.starting_at({"pot_f_devs[1998]": 0.25, "pot_f_devs[2009]": -0.5})
    reopened = started.with_rows(catch=rows(model)["catch"].head(1).assign(year=2003))
    starts = reopened.elements().set_index("name")["start"]
    assert starts[[f"pot_f_devs[{y}]" for y in (1998, 2003, 2009)]].tolist() == [0.25, 0, -0.5]


def test_a_repeated_or_impossible_row_is_refused(folder):
    model = crabjax.load(folder)
    with pytest.raises(InputError, match="new catch row 1 repeats the series, year, season"):
        model.with_rows(catch=model.tables["catch"].tail(1))
    with pytest.raises(InputError, match="the value is negative"):
        model.with_rows(catch=rows(model)["catch"].assign(value=-1))


def test_a_number_fixes_a_parameter_and_a_slip_is_named(folder):
    model = crabjax.load(folder)
    name = next(name for name, p in model.parameters.items() if p.phase == 1 and not p.is_vector)
    fixed = model.with_parameters(**{name: 0.5 * model.parameters[name].start})
    assert fixed.parameters[name].start == 0.5 * model.parameters[name].start
    assert fixed.parameters[name].phase == 0 < model.parameters[name].phase
    with pytest.raises(InputError, match=f"did you mean '{name}'"):
        model.with_parameters(**{name + "x": 1.0})


def test_a_table_that_is_handed_out_is_a_copy(folder):
    model = crabjax.load(folder)
    table, total = model.tables["catch"], model.tables["catch"]["value"].sum()
    table.loc[:, "value"] = 0.0
    assert model.tables["catch"]["value"].sum() == total > 0


def test_an_unknown_block_given_in_python_is_named(folder):
    model = crabjax.load(folder)
    rules = (model.natural_mortality[0].but(years="earlly"),)
    with pytest.raises(InputError, match="no block of years 'earlly'; did you mean 'early'"):
        crabjax.check(model.but(natural_mortality=rules))
