"""One year's catch advice, and the determinations that go with it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from crabjax.management import status
from crabjax.management.control_rule import ALPHA, BETA


@dataclass(frozen=True)
class Advice:
    """Amounts are in the model's units. What does not apply, or is not known, is NaN."""

    year: int  # that the OFL is for; the one before is the completed year
    tier: int
    ofl: float
    max_abc: float
    buffer: float | None
    averaging_years: str  # of B_MSY, or in Tier 5 of the catch
    p_star: float = math.nan
    b_msy: float = math.nan
    current_mmb: float = math.nan  # at mating in the completed year
    projected_mmb: float = math.nan
    f_msy: float = math.nan
    f_ofl: float = math.nan
    alpha: float = ALPHA
    beta: float = BETA
    natural_mortality: float = math.nan
    overfished_by: str = "completed_year"
    completed_retained: float = math.nan
    completed_catch: float = math.nan
    completed_ofl: float = math.nan
    completed_catch_below: float = math.nan  # where the catch is known only as "<1"
    msst_share: float = status.MSST_SHARE

    def summary(self) -> dict[str, Any]:
        """The fields, and all that follows from them. A determination may be None: unknown."""
        ratio = self.projected_mmb / self.b_msy if self.b_msy else math.nan
        mmb = self.projected_mmb if self.overfished_by == "projection" else self.current_mmb
        overfished = overfishing = level = None
        if math.isfinite(ratio + mmb):
            overfished = status.overfished(mmb, self.b_msy, self.msst_share)
            # Just above beta, the catch itself can take the stock below it.
            level = status.level(ratio, -math.inf if self.f_ofl > 0 else self.beta)
        if math.isfinite(self.completed_catch + self.completed_ofl):
            overfishing = status.overfishing(self.completed_catch, self.completed_ofl)
        elif self.completed_catch_below <= self.completed_ofl:
            overfishing = False
        return {
            **asdict(self),
            "level": level,
            "status_ratio": ratio,
            "msst": status.msst(self.b_msy, self.msst_share),
            "abc": status.buffered_abc(self.ofl, self.buffer, self.max_abc),
            "overfished": overfished,
            "overfishing": overfishing,
        }


def max_abc_below(ofl: float, draws: np.ndarray, p_star: float) -> float:
    """The P* quantile of the draws, first scaled down if their median exceeds the OFL.

    So it is never above the quantile itself, nor above the OFL that is reported.
    """
    quantile, median = np.quantile(draws, [p_star, 0.5])
    return float(quantile * ofl / median if median > ofl else quantile)


def summed(areas: Sequence[Advice]) -> Advice:
    """A stock's advice from its areas'. Rates do not add, so only one area can give it an F."""
    amounts = ("ofl", "b_msy", "current_mmb", "projected_mmb")
    whole: dict[str, Any] = {name: sum(getattr(one, name) for one in areas) for name in amounts}
    for name in ("f_msy", "f_ofl", "natural_mortality"):
        values = {getattr(one, name) for one in areas}
        whole[name] = values.pop() if len(values) == 1 else math.nan
    return replace(
        areas[0],
        tier=max(one.tier for one in areas),
        averaging_years="; ".join(dict.fromkeys(one.averaging_years for one in areas)),
        msst_share=sum(one.msst_share * one.b_msy for one in areas) / whole["b_msy"],
        **whole,
    )
