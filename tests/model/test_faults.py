"""An edit to an imported or converted model reaches its corrected OFL."""

import re

import pytest

import crabjax
from crabjax.formats.load import read_parameters
from crabjax.model.biology import Season
from crabjax.model.editing.faults import mended
from crabjax.model.fleets import Fishing, Fleet, Gear
from crabjax.model.ranges import expand
from tests.population.running import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::crabjax.errors.InputWarning")


@pytest.mark.long
def test_an_edited_handling_mortality_reaches_the_corrected_ofl(reference, tmp_path):
    inputs = reference / "gmacs" / "BBRKC" / "inputs"
    file = crabjax.convert(inputs, tmp_path / "model", inputs / "gmacs.par")
    text = file.read_text()
    file.write_text(
        re.sub(r"handling_mortality = 0.2\n", "handling_mortality = 0.9\n", text, count=2)
    )
    found = crabjax.evaluate(file).summary()
    assert (found["ofl"], found["corrected_ofl"]) == pytest.approx((4654.27, 4663.11), abs=0.01)


def test_st_matthews_faults_are_named_and_mended(reference):
    inputs = reference / "gmacs" / "SMBKC" / "inputs"
    model = crabjax.load(inputs)
    assert {"idle_fleet_left_out", "no_handling_when_closed"} < set(model.faults())
    found = evaluate(model.corrected(), read_parameters(model, inputs / "gmacs.par")).derived
    assert found["ofl"] == pytest.approx(141.64, abs=0.005)
    assert found["msy"] == pytest.approx(553.0, abs=0.05)


def years_in(ranges):
    return expand(ranges, 2000, 2009, 2010)


def test_only_what_a_fault_owns_is_taken_from_the_saved_sections():
    def fleet(retention, catchability, handling, *fishing):
        gear = Gear(retention=retention, catchability=catchability, handling_mortality=handling)
        return Fleet(name="pot", gear=(gear,), fishing=fishing)

    early, late = (
        Fishing(years="2000:2004", rate="f"),
        Fishing(years="2005:2009", rate="f", season="late"),
    )
    saved = {
        "fleets": (fleet("empirical 2", "q * a", 0.3, early, late),),
        "seasons": (Season(name="late"),),
    }
    edited = fleet("empirical 1", "2 * q * a * a", 0.9, Fishing(years="2000:2009", rate="g"))
    settings = {
        "corrections": saved,
        "fleets": (edited,),
        "seasons": (Season(name="late", recapture=False),),
    }
    faults = ["mating_at_fishery_time", "retention_from_selectivity_index", "availability_squared"]
    found = mended(settings, years_in, faults)
    (gear,), fishing = found["fleets"][0].gear, found["fleets"][0].fishing
    assert (gear.retention, gear.catchability, gear.handling_mortality) == (
        "empirical 2",
        "2 * q * a",
        0.9,
    )
    assert fishing == (early.but(rate="g"), late.but(rate="g"))
    assert not found["seasons"][0].recapture


def test_an_edit_that_cannot_reach_the_corrected_seasons_is_named():
    model = crabjax.load("tanner-like")
    model = model.but(
        conventions=["mating_at_fishery_time"], corrections={"seasons": model.seasons}
    )
    assert crabjax.check(model)["remarks"] == []
    first, *middle, last = model.seasons
    moved = (first.but(mortality_share=0.5), *middle, last.but(mortality_share=0.5))
    assert "Make the same change there" in crabjax.check(model.but(seasons=moved))["remarks"][0]
