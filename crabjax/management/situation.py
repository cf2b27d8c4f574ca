"""What a harvest rule is told."""

import math
from typing import NamedTuple


class Situation(NamedTuple):
    """What managers believe when they set a TAC. Biomass is in the model's own unit."""

    mmb: float  # mature male biomass at the last mating
    mmb_ave: float  # its long-term average
    mfb: float = math.nan  # the same for females; NaN in a model without them
    mfb_ave: float = math.nan
    large_new: float = math.nan  # large mature males at the start of the year, by shell
    large_old: float = math.nan
    ofl: float = math.nan
    ofl_large_male_share: float = math.nan
    c_msy: float = math.nan  # this year's retained catch at F_MSY
    closed_last_year: bool = False
    abc: float = math.nan
    ofl_retained: float = math.nan
    b_msy: float = math.nan
    last_tac: float = math.nan  # NaN in the first year
    year: int = 0
    mature_males: float = math.nan  # numbers at the start of the year, in the model's own unit
    mature_males_ave: float = math.nan
    legal_males: float = math.nan
    legal_old: float = math.nan  # those of them with old shells
    mature_females: float = math.nan
    legal_weight: float = math.nan  # the biomass of one unit of legal males
    esb: float = math.nan  # effective spawning biomass
    survey_mmb: float = math.nan  # at the start of the year
    survey_mature: float = math.nan  # the same for both sexes together
    survey_mature_ave: float = math.nan
    tonnes: float = 1.0  # in one unit of biomass
    crab: float = 1.0  # in one unit of numbers

    @property
    def males(self) -> float:
        """MMB as a share of its average."""
        return self.mmb / self.mmb_ave

    @property
    def females(self) -> float:
        """A model without females is taken to have them at their average."""
        return 1.0 if math.isnan(self.mfb_ave) else self.mfb / self.mfb_ave

    @property
    def elm(self) -> float:
        """Exploitable legal males. The fleet avoids old shells."""
        return self.large_new + 0.4 * self.large_old
