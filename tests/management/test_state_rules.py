from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crabjax
from tests.management.cases import Case

MILLION_LB = 453.59237  # in tonnes
STOCK = crabjax.Situation(
    *(np.nan, np.nan),
    mature_males=4e6,
    mature_males_ave=5e6,
    legal_males=3e6,
    legal_old=1e6,
    mature_females=9e6,
    legal_weight=0.002,
    esb=20 * MILLION_LB,
    survey_mmb=5000,
    survey_mature=0.625 * 921.6 * MILLION_LB,
)


@pytest.mark.parametrize(
    ("name", "changes", "tonnes"),
    [
        ("aleutian-east", {}, 0.15 * 0.8 * 4e6 * 0.002),
        ("aleutian-west", {"mature_males": 6e6, "legal_males": 5e6}, 0.2 * 6e6 * 0.002),
        ("aleutian-west", {"legal_males": 1e6}, 0.25 * 1e6 * 0.002),
        ("aleutian-east", {"mature_males": 1.249e6}, 0),
        ("st-matthew", {}, 0.1 * 0.8 * 4e6 * 0.00173),
        ("st-matthew", {"legal_males": 1e6}, 0.25 * 1e6 * 0.001931),
        ("st-matthew", {"mature_males": 2.5e6}, 0.1 * 0.5 * 2.5e6 * 0.00173),
        ("st-matthew", {"mature_males": 2.49e6}, 0),
        ("bristol-bay", {"esb": 14.5 * MILLION_LB}, 0.1 * 4e6 * 0.002),
        ("bristol-bay", {"esb": 34.75 * MILLION_LB}, 0.125 * 4e6 * 0.002),
        ("bristol-bay", {"esb": 55 * MILLION_LB}, 0.15 * 4e6 * 0.002),
        ("bristol-bay", {"legal_males": 5e5}, 0.5 * 5e5 * 0.002),
        ("bristol-bay", {"esb": 14.4 * MILLION_LB}, 0),
        ("bristol-bay", {"mature_females": 8.3e6}, 0),
        ("snow", {}, 0.1625 * 5000),
        ("snow", {"survey_mature_ave": 1e5}, 0.225 * 5000),
        ("snow", {"survey_mmb": 1e5}, 0.58 * 2.25e6 * 0.002),
        ("snow", {"survey_mature": 1, "survey_mature_ave": 4}, 0),
    ],
)
def test_each_step_of_a_rule_in_any_units(name, changes, tonnes):
    now, rule = STOCK._replace(**changes), crabjax.harvest_rule(name.upper())
    assert rule(now) == pytest.approx(tonnes)

    numbers = ("mature_males", "mature_males_ave", "legal_males", "legal_old", "mature_females")
    biomass = ("esb", "survey_mmb", "survey_mature", "survey_mature_ave")
    scaled = {k: getattr(now, k) / 1e6 for k in numbers} | {
        k: getattr(now, k) / 1e3 for k in biomass
    }
    now = now._replace(**scaled, legal_weight=2.0, tonnes=1e3, crab=1e6)
    assert rule(now) == pytest.approx(tonnes / 1e3)


@given(st.lists(st.floats(0, 1), min_size=6, max_size=6))
def test_no_catch_passes_its_cap(shares):
    mature, legal, old, females, esb, ratio = shares
    now = STOCK._replace(
        mature_males=2e7 * mature,
        legal_males=2e7 * mature * legal,
        legal_old=2e7 * mature * legal * old,
        mature_females=4e7 * females,
        esb=5e4 * esb,
        survey_mmb=4e4 * mature,
        survey_mature=8e5 * ratio,
    )
    caps = dict.fromkeys(("aleutian-east", "aleutian-west"), 0.25 * now.legal_males * 0.002)
    caps |= {
        "st-matthew": 0.25 * now.legal_males * 0.001931,
        "bristol-bay": now.legal_males * 0.001,
    }
    caps["snow"] = 0.58 * (now.legal_males - now.legal_old + now.legal_old / 4) * 0.002
    for name, cap in caps.items():
        assert 0 <= crabjax.harvest_rule(name)(now) <= cap + 1e-9


def test_a_rule_says_what_it_lacks_and_notices_a_wrong_unit():
    with pytest.raises(crabjax.InputError, match="mature_males, mature_males_ave, legal_males"):
        crabjax.harvest_rule("st-matthew")(crabjax.Situation(1, 1))
    with pytest.raises(crabjax.InputError, match=r"weighs 2e\+03 kg"):
        crabjax.harvest_rule("bristol-bay")(STOCK._replace(tonnes=1000))
    assert replace(crabjax.harvest_rule("aleutian-east"), rate=0.1)(STOCK) == pytest.approx(640)


def test_bristol_bay_opens_and_closes_as_it_did_and_the_aleutians_agree(reference):
    case, found = Case(reference, "state-rules"), {}
    for row in case.table("bristol_bay").to_dict("records"):
        now = STOCK._replace(**row | {"esb": row["esb"] * MILLION_LB}, legal_weight=3000, crab=1e6)
        found[f"bristol_bay.{row['year']}.open"] = crabjax.harvest_rule("bristol-bay")(now) > 0
    case.meets(found)

    for area, rows in case.table("aleutian").set_index("year").groupby("area"):
        average, row = rows.loc[1985:2017, "mature_males"].mean(), rows.loc[2024]
        now = STOCK._replace(**row[["mature_males", "legal_males"]], mature_males_ave=average)
        crab = crabjax.harvest_rule(f"aleutian-{area}")(now._replace(legal_weight=1))
        found[f"aleutian.{area}.2024.ratio"] = now.mature_males / average
        found[f"aleutian.{area}.2024.thousand_crab"] = crab
    case.agrees(found, rel=1e-7)
