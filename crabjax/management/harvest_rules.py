"""Harvest rules by name, and the fifteen candidates for Tanner crab (Shipley 2020).

A rule is any function from a `Situation` to the total allowable catch (TAC), which is
retained biomass. The Board of Fisheries adopted 4_1 in 2020.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from crabjax.errors import InputError
from crabjax.management.situation import Situation
from crabjax.management.state_rules import STATE_RULES

ADOPTED = "4_1"
LARGE_SIZE = 127.0
AVERAGE_YEARS = "1982:2018"
_CLOSED_BELOW = 0.25


Rule = Callable[[Situation], float]
Rules = str | Rule | Iterable[str | Rule] | Mapping[str, str | Rule]


def _ramp(ratio: float) -> float:
    return min(1.0, max(0.0, (ratio - _CLOSED_BELOW) / (1 - _CLOSED_BELOW)))


@dataclass(frozen=True)
class _Sloping:
    """An exploitation rate that rises with the males, the females or both."""

    lowest: float
    highest: float
    by_males: bool = True
    by_females: bool = False
    cap: float = 0.5  # as a share of the exploitable legal males

    def __call__(self, now: Situation) -> float:
        if (now.males if self.by_males else now.females) < _CLOSED_BELOW:
            return 0.0
        rise = _ramp(now.males) if self.by_males else 1.0
        rise *= _ramp(now.females) if self.by_females else 1.0
        rate = self.lowest + (self.highest - self.lowest) * rise
        return min(rate * now.mmb, self.cap * now.elm)


@dataclass(frozen=True)
class _ShareOfLegalMales:
    share: float

    def __call__(self, now: Situation) -> float:
        return 0.0 if now.males < _CLOSED_BELOW else self.share * now.elm


def _large_male_abc(now: Situation) -> float:
    return 0.0 if now.males < _CLOSED_BELOW else 0.8 * now.ofl * now.ofl_large_male_share


def _female_blocks(now: Situation) -> float:
    highest = 0.05 * (1 + sum(now.females >= edge for edge in (0.3, 0.5, 0.7)))
    return _Sloping(0.05, highest)(now)


def _status_quo(now: Situation) -> float:
    """The thesis prints max(m, 1); the regulation that it describes has min."""
    if now.males < _CLOSED_BELOW or now.females < 0.4:
        return 0.0
    return 0.9 * now.c_msy * min(now.males, 1.0) * (0.5 if now.closed_last_year else 1.0)


RULES: Mapping[str, Rule] = {
    "1": _Sloping(0.05, 0.20, by_males=False, by_females=True),
    "2_1": _Sloping(0.05, 0.10),
    "2_2": _Sloping(0.05, 0.15),
    "2_3": _Sloping(0.05, 0.20),
    "2_4": _Sloping(0.05, 0.225),
    "3": _large_male_abc,
    "4_1": _Sloping(0.05, 0.20, by_females=True),
    "4_2": _Sloping(0.10, 0.20, by_females=True),
    "4_3": _Sloping(0.10, 0.225, by_females=True),
    "4_4": _Sloping(0.10, 0.225, by_females=True, cap=0.3),
    "5": _female_blocks,
    "6_3": _ShareOfLegalMales(0.3),
    "6_4": _ShareOfLegalMales(0.4),
    "6_5": _ShareOfLegalMales(0.5),
    "7": _status_quo,
}
_BY_NAME: Mapping[str, Rule] = {**RULES, **STATE_RULES}
WITH_FEMALES = tuple(_BY_NAME[k] for k in ("1", "4_1", "4_2", "4_3", "4_4", "5", "7", "snow"))


def harvest_rule(name: str) -> Rule:
    """A built-in rule, such as "4_1" or "bristol-bay", as a function of a `Situation`."""
    return _BY_NAME[_short(name)]


def named_rules(rules: Rules) -> dict[str, Rule]:
    """Rules by label, from names, functions, a mapping of either, or "all" for Tanner crab's."""
    if isinstance(rules, str):
        rules = list(RULES) if rules.strip() == "all" else rules.split(",")
    if callable(rules) or not isinstance(rules, Iterable):
        rules = [rules]
    pairs = rules.items() if isinstance(rules, Mapping) else ((None, rule) for rule in rules)
    found: dict[str, Rule] = {}
    for label, rule in pairs:
        own = getattr(rule, "__name__", "rule") if callable(rule) else _short(rule)
        label = own if label is None else str(label)
        if label in found:
            raise InputError(f"Two rules are called {label!r}. Give each once, or label them.")
        found[label] = rule if callable(rule) else _BY_NAME[own]
    return found


def tac_under(name: str, rule: Rule, now: Situation) -> float:
    answer = rule(now)
    try:
        tac = float(answer)
    except (TypeError, ValueError):
        tac = math.nan
    if not 0 <= tac < math.inf:
        raise InputError(
            f"The rule {name!r} gave a TAC of {answer!r} for {now.year}. A TAC is a number, "
            "0 or more. Note that last_tac is NaN in the first year."
        )
    return tac


def _short(name: object) -> str:
    short = str(name).strip().lower().removeprefix("hcr")
    if short not in _BY_NAME:
        raise InputError(f"There is no harvest rule {name!r}. Choose from {', '.join(_BY_NAME)}.")
    return short
