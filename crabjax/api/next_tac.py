"""Next season's total allowable catch (TAC) under a state harvest rule."""

import math
from dataclasses import dataclass
from typing import Any

from crabjax.api.fitting import Fit
from crabjax.api.futures import Origin, females_missing
from crabjax.api.study import size_structured
from crabjax.errors import InputError
from crabjax.inference.checks import Check
from crabjax.management.harvest_rules import Rule, named_rules, tac_under
from crabjax.model.ranges import as_ranges
from crabjax.studies.managed_stock import ManagedStock, Management


@dataclass(frozen=True)
class ChosenRule:
    name: str
    rule: Rule
    terms: Management
    checks: tuple[Check, ...]

    @classmethod
    def of(
        cls, model: Any, rule: str | Rule, large_size: float, average_years: str | None
    ) -> "ChosenRule":
        model, named = size_structured(model, "a state harvest rule"), named_rules(rule)
        if len(named) != 1:
            raise InputError("An assessment shows the TAC of one rule. To compare rules, use mse.")
        terms = Management.of(model, large_size, average_years)
        return cls(*named.copy().popitem(), terms, tuple(females_missing(model, named)))

    def advice(self, fit: Fit, abc: float | None) -> dict[str, Any]:
        """`abc_retained` is the retained catch when catch mortality equals the ABC."""
        found: dict[str, Any] = {"rule": self.name, "abc_retained": None, "inputs": None}
        if not fit.converged:
            return {"tac": None, "harvest_rule": found}
        stock = ManagedStock(Origin(fit, "a state harvest rule").central)
        now = stock.situation(self.terms, stock.outlook.b_msy)
        if abc is not None and math.isfinite(abc):
            now = now._replace(abc=abc)
            f = stock.harvest.f_for(stock.numbers, math.inf, abc)
            passed = stock.harvest.pass_year(
                stock.numbers, f, stock.outlook.rates["recruits"].sum()
            )
            found["abc_retained"] = passed.totals.retained
        found["inputs"] = {**now._asdict(), "elm": now.elm}
        found["average_years"] = as_ranges(stock.outlook.years[self.terms.averaged].tolist())
        return {"tac": tac_under(self.name, self.rule, now), "harvest_rule": found}
