"""One replicate of a management strategy evaluation: assess, set the TAC, fish, observe."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from crabjax.futures.annual_refit import Assessments, Estimator
from crabjax.futures.managed_stock import ManagedStock, Management
from crabjax.futures.outlook import Outlook
from crabjax.futures.recruits import Recruitment, stream
from crabjax.futures.step import Harvest, Totals
from crabjax.management.harvest_rules import Rule, tac_under
from crabjax.management.situation import Situation
from crabjax.management.stock_recruit import Curve

TRUE = ("tac", "f", *Totals._fields, "recruitment", "elm", "ofl", "abc", "b_msy", "mmb_ave")
BELIEVED = tuple(f"estimated_{name}" for name in Situation._fields)
COLUMNS = (*TRUE, "converged", "max_gradient", "gradient_evaluations", *BELIEVED)


@dataclass(frozen=True, eq=False)
class Loop:
    """What every replicate shares."""

    years: int
    seed: int
    recruitment: Recruitment
    true_terms: Management
    fisheries: tuple[str, ...]  # the fleet of each of the operating model's fisheries
    estimator: Estimator | None = None  # None is perfect information
    estimated_terms: Management | None = None
    implementation_cv: float = 0.0  # of what the fleet takes, about what it is allowed

    def run(
        self, truth: Outlook, curve: Curve | None, replicate: int, rules: Mapping[str, Rule]
    ) -> list[np.ndarray]:
        """For each rule, a row of `COLUMNS` for each year."""
        harvest = Harvest(truth)
        return [
            self._under(name, rule, ManagedStock(truth, harvest, name), curve, replicate)
            for name, rule in rules.items()
        ]

    def _under(
        self, name: str, rule: Rule, stock: ManagedStock, curve: Curve | None, replicate: int
    ) -> np.ndarray:
        terms, rng = self.true_terms, stream(self.seed, replicate, 0)
        recruits = self.recruitment.draw(stock.outlook, curve, self.years, rng)
        fits = self.estimator and Assessments(self.estimator, self.fisheries, self.seed, replicate)
        rows, tac, believed = [], math.nan, Situation(math.nan, math.nan)
        sd = math.sqrt(math.log1p(self.implementation_cv**2))
        errors = stream(self.seed, replicate, 4).lognormal(-(sd**2) / 2, sd, self.years)
        for ahead, error in enumerate(errors):
            true = stock.situation(terms, stock.b_msy(terms), tac)
            assessed = self._assess(fits, name, tac) if fits else true
            # After a failed refit, last year's TAC and limits stand.
            if assessed is not None:
                believed, tac = assessed, tac_under(name, rule, assessed)
            f = stock.harvest.f_for(stock.numbers, error * tac, error * terms.most_killed(believed))
            passed = stock.pass_year(f, recruits)
            outcome = (tac, f, *passed.totals, stock.recruitment[-1], true.elm)
            limits = (true.ofl, true.abc, true.b_msy, true.mmb_ave)
            effort = (fits.warm.steepest, fits.warm.gradients) if fits else (0.0, 0)
            rows.append((*outcome, *limits, assessed is not None, *effort, *believed))
            if fits and ahead + 1 < self.years:
                fits.add_year(stock.outlook, passed)
        return np.array(rows, float)

    def _assess(self, fits: Assessments, rule: str, last_tac: float) -> Situation | None:
        estimate = fits.outlook()
        if estimate is None or self.estimated_terms is None:
            return None
        stock = ManagedStock(estimate, rule=rule)
        now = stock.situation(self.estimated_terms, estimate.b_msy, last_tac)
        return now if math.isfinite(now.ofl + now.mmb + now.elm + now.c_msy) else None


def made_by(name: str, rule: Rule, rows: np.ndarray) -> bool:
    """Whether a rule sets every TAC of a saved replicate, so that it would repeat it.

    No hash of a function can show that, since it may read anything.
    """
    for row in rows[rows[:, COLUMNS.index("converged")] > 0].tolist():
        now = Situation(*row[-len(BELIEVED) :])
        now = now._replace(year=int(now.year), closed_last_year=bool(now.closed_last_year))
        if tac_under(name, rule, now) != row[0]:
            return False
    return True
