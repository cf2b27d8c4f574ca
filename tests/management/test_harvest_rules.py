import math

import pandas as pd
import pytest

from crabjax import InputError, Situation, harvest_rule
from crabjax.management.harvest_rules import RULES, named_rules, tac_under


def test_all_91_reference_cases(reference):
    cases = pd.read_csv(reference / "mse" / "hcr-cases.csv").fillna({"closed_last_year": 0})
    assert len(cases) == 91
    assert set(cases["rule"]) == {f"HCR{name}" for name in RULES}
    for case in cases.to_dict("records"):
        now = Situation(**{name: case[name] for name in Situation._fields if name in case})
        assert harvest_rule(case["rule"])(now) == pytest.approx(case["tac"], abs=1e-8), case["case"]


def test_the_adopted_rule_by_hand():
    # Males are halfway up their ramp and females a third: the rate is 0.05 + 0.15 / 6.
    now = Situation(mmb=50, mmb_ave=80, mfb=10, mfb_ave=20, large_new=30, large_old=10)
    rule = harvest_rule("4_1")
    assert rule(now) == pytest.approx(0.075 * 50)
    assert rule(now._replace(mfb=1)) == pytest.approx(0.05 * 50)
    assert rule(now._replace(large_new=2)) == pytest.approx(0.5 * (2 + 0.4 * 10))
    assert rule(now._replace(mmb=19.9)) == 0
    assert rule(now._replace(mfb=math.nan, mfb_ave=math.nan)) == pytest.approx(0.125 * 50)


def test_rules_are_named_in_several_ways():
    def half_the_abc(now):
        return now.abc / 2

    assert len(named_rules("all")) == 15
    assert list(named_rules("HCR4_1, 3")) == ["4_1", "3"]
    assert list(named_rules([7, half_the_abc])) == ["7", "half_the_abc"]
    assert named_rules({"adopted": "4_1"}) == {"adopted": RULES["4_1"]}
    with pytest.raises(InputError, match="no harvest rule '8'"):
        named_rules("8")
    with pytest.raises(InputError, match="Two rules"):
        named_rules([lambda now: 1, lambda now: 2])


@pytest.mark.parametrize("answer", [-1, math.nan, math.inf, None, "many"])
def test_a_rule_must_give_a_catch(answer):
    with pytest.raises(InputError, match="'mine' gave a TAC"):
        tac_under("mine", lambda now: answer, Situation(1, 1))
