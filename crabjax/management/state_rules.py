"""The State of Alaska's harvest strategies for four stocks, which count crab."""

import math
from dataclasses import dataclass
from typing import ClassVar

from crabjax.errors import InputError
from crabjax.management.situation import Situation
from crabjax.model.units import POUNDS_PER_TONNE

_LEGAL_KG = (0.1, 20.0)  # only a wrong unit puts a legal male outside these


@dataclass(frozen=True, kw_only=True)
class StateRule:
    """A size bin counts if its midpoint is at least the size. With none, the model's mature do."""

    NEEDS: ClassVar[tuple[str, ...]]  # of a Situation
    IN_UNITS: ClassVar[bool] = False  # whether the rule has amounts of its own
    METHOD: ClassVar[str] = ""

    legal: float
    mature: float | None = None
    mature_female: float | None = None
    years: str = "all"  # of its average

    def __call__(self, now: Situation) -> float:
        if missing := [name for name in self.NEEDS if math.isnan(getattr(now, name))]:
            raise InputError(f"This rule needs a Situation with {', '.join(missing)}.")
        kg = 1000 * now.legal_weight * now.tonnes / now.crab
        if self.IN_UNITS and kg > 0 and not _LEGAL_KG[0] < kg < _LEGAL_KG[1]:
            raise InputError(
                f"By the model's units a legal male weighs {kg:.3g} kg, and this rule depends on "
                "them. Give the right ones with --biomass-unit and --numbers-unit."
            )
        return self._tac(now)

    def _tac(self, now: Situation) -> float:
        raise NotImplementedError

    def convention(self) -> str:
        mature = f" and as mature from {self.mature:g} mm" if self.mature else ""
        return (
            f"Males count as legal from {self.legal:g} mm{mature}, by their bins' midpoints, at "
            f"the start of the year. {self.METHOD}"
        )


@dataclass(frozen=True, kw_only=True)
class Aleutian(StateRule):
    NEEDS = ("mature_males", "mature_males_ave", "legal_males", "legal_weight")
    METHOD = "The catch has the mean weight of legal males."

    rate: float

    def _tac(self, now: Situation) -> float:
        if (ratio := now.mature_males / now.mature_males_ave) < 0.25:
            return 0.0
        crab = min(self.rate * min(ratio, 1) * now.mature_males, 0.25 * now.legal_males)
        return crab * now.legal_weight


class StMatthew(StateRule):
    NEEDS, IN_UNITS = ("mature_males", "mature_males_ave", "legal_males"), True
    METHOD = "Mature males weigh 1.730 kg and legal ones 1.931 kg, as in GMACS's projections."

    def _tac(self, now: Situation) -> float:
        if (ratio := now.mature_males / now.mature_males_ave) < 0.5:
            return 0.0
        kg = min(0.1 * min(ratio, 1) * now.mature_males * 1.730, 0.25 * now.legal_males * 1.931)
        return kg * now.crab / 1000 / now.tonnes


class BristolBay(StateRule):
    NEEDS = ("mature_males", "legal_males", "mature_females", "esb", "legal_weight")
    IN_UNITS = True
    METHOD = "The catch has the mean weight of legal males."

    def _tac(self, now: Situation) -> float:
        # A threshold that was given in other units must still be met after converting it.
        million_lb = round(now.esb * now.tonnes * POUNDS_PER_TONNE / 1e6, 9)
        if round(now.mature_females * now.crab / 1e6, 9) < 8.4 or million_lb < 14.5:
            return 0.0
        rate = 0.15 if million_lb >= 55 else 0.125 if million_lb >= 34.75 else 0.10
        return min(rate * now.mature_males, 0.5 * now.legal_males) * now.legal_weight


class Snow(StateRule):
    NEEDS = ("survey_mmb", "survey_mature", "legal_males", "legal_old", "legal_weight")
    METHOD = (
        "The model's mature biomass then stands in for the survey's, with no catchability, and "
        "is compared with its own average."
    )

    def _tac(self, now: Situation) -> float:
        average = now.survey_mature_ave
        if math.isnan(average):  # the survey's, for 1983 to 1997
            average = 921.6e6 / POUNDS_PER_TONNE / now.tonnes
        if (ratio := now.survey_mature / average) <= 0.25:
            return 0.0
        rate = 0.1 + 0.125 * (min(ratio, 1) - 0.25) / 0.75
        exploitable = now.legal_males - 0.75 * now.legal_old
        return min(rate * now.survey_mmb, 0.58 * exploitable * now.legal_weight)


STATE_RULES: dict[str, StateRule] = {
    "aleutian-east": Aleutian(rate=0.15, mature=116, legal=136, years="1985:2017"),
    "aleutian-west": Aleutian(rate=0.20, mature=116, legal=136, years="1985:2017"),
    "st-matthew": StMatthew(mature=105, legal=120, years="1978:2012"),
    "bristol-bay": BristolBay(mature=120, legal=135, mature_female=90),
    "snow": Snow(legal=101, years="1983:1997"),
}
