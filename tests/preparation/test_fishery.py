import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.errors import InputError, InputWarning

POTS = pd.DataFrame(
    {"year": 2020, "area": ["east", "west"], "potlifts": [1000, 6000], "measure_pots": [10, 20]}
)
CRAB = pd.DataFrame(
    {
        "year": 2020,
        "area": ["east", "east", "west", "west"],
        "sex": ["M", "M", "M", "F"],
        "size": [101, 141, 141, 81],
        "count": [30, 10, 20, 5],
        "calculated_weight": [400, 1000, 1000, 200],
    }
)
LANDED = pd.DataFrame({"year": [2019, 2020, 2020], "area": ["east", "east", "west"]}).assign(
    biomass=[0, 1, 4]
)


def prepared(**fisheries):
    recipe = {"units": {"numbers": "crab"}, "mature_males": 113, "fisheries": fisheries}
    return crabjax.prepare(recipe).tables


def test_each_area_is_expanded_before_they_are_added():
    tables = prepared(
        pot={
            "pots": POTS,
            "specimens": CRAB,
            "landings": LANDED,
            "measured_for_largest": 1200,
            "catch": {"males": {"sex": "male"}, "retained": {"fate": "retained"}},
            "size_compositions": {"males": {"sex": "male"}},
        }
    )
    # East is raised by 100 and west by 300. The closed year has no row.
    assert tables["catch"].to_numpy().tolist() == [
        ["males", 2020, pytest.approx(1.2 + 1.0 + 6.0), 0.2],
        ["retained", 2020, 5.0, 0.05],
    ]
    rows = tables["size_compositions"].query("value > 0")[["size", "value", "sample_size"]]
    assert rows.to_numpy().tolist() == [[102.5, 3000, 10], [142.5, 7000, 10]]


def test_known_totals_raise_samples_by_weight_or_by_numbers():
    by_weight = POTS[["year", "area"]].assign(biomass=[2.2, 2.1])  # 100 times each sample
    by_numbers = POTS[["year", "area"]].assign(numbers=[4000, 2500])
    for totals in (by_weight, by_numbers):
        tables = prepared(
            trawl={"totals": totals, "specimens": CRAB, "catch": {"females": {"sex": "female"}}},
            pot={
                "landings": totals,
                "dockside": CRAB,
                "size_compositions": {"landed": {"fate": "retained"}},
            },
        )
        assert tables["catch"]["value"].item() == pytest.approx(0.1)
        values = tables["size_compositions"].query("value > 0")["value"]
        assert values.tolist() == pytest.approx([500, 3000, 3000])


def test_discard_mortality_is_summed_over_fleets_for_tier_4():
    observed = {"pots": POTS, "specimens": CRAB}
    tables = prepared(
        pot={**observed, "landings": LANDED, "handling_mortality": 0.321},
        trawl={**observed, "handling_mortality": 0.8},
    )
    # Each fleet catches 8.5 t, of which 7 t are mature males. The pots land 5 t.
    assert tables["catch_mortality"]["mortality"].tolist() == pytest.approx([0, 6.1235, 6.8])
    np.testing.assert_allclose(
        tables["tier4_catch"],
        [[2019, 0, 0, 0], [2020, 5, 0.321 * 3.5 + 0.8 * 8.5, 0.321 * 2 + 0.8 * 7]],
    )


def test_landings_above_the_observers_total_leave_no_discards():
    fleet = {"pots": POTS, "specimens": CRAB, "handling_mortality": 0.5}
    with pytest.warns(InputWarning, match="landings exceed the total catch in 2020"):
        tables = prepared(pot={**fleet, "landings": LANDED.assign(biomass=[0, 5, 5])})
    assert tables["tier4_catch"].iloc[-1].tolist() == [2020, 10, 0, 0]


def test_a_fleet_that_the_mortality_leaves_out_is_named():
    with pytest.warns(InputWarning, match="pot has no handling_mortality"):
        trawl = {"pots": POTS, "specimens": CRAB, "handling_mortality": 0.8}
        prepared(pot={"landings": LANDED}, trawl=trawl)


def test_early_rates_follow_effort_by_a_ratio_of_sums():
    effort = pd.DataFrame({"year": [1991, 1992, 1993], "effort": [50, 100, 300]})
    tables = prepared(snow={"effort": effort.assign(f=[None, 0.3, 0.5])})
    assert tables["rates_from_effort"]["rate"].tolist() == pytest.approx([0.1, 0.3, 0.5])
    assert list(tables["effort"]) == ["fleet", "year", "effort"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"pots": POTS.assign(potlifts=[1.0, 6.0])}, "row 1: measure_pots exceeds potlifts"),
        ({"pots": POTS.assign(area="east")}, "row 2: year 2020, area east repeats"),
        ({"pots": POTS.assign(fleet="snow")}, "no row for the fleet pot, only for snow"),
        ({"specimens": CRAB.assign(year=2021)}, "pots has no row for 2021 and area 'east'"),
        ({"catch": {"landed": {"fate": "retained"}}}, "need the table 'landings'"),
    ],
)
def test_bad_tables_are_refused(tables, message):
    with pytest.raises(InputError, match=message):
        prepared(pot={"pots": POTS, "specimens": CRAB, **tables})
