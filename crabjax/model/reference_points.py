"""How reference points and the overfishing level are defined."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from crabjax.model.settings import MORTALITY, Settings, Value, Years


class ReferencePoints(Settings):
    """Windows that count from "last" move with a retrospective peel."""

    tier: Literal[3, 4] = 3
    recruitment_years: Years = "first:last-1"  # in Tier 4, also the years of mean biomass
    mortality_years: Years = "last"
    season_years: Years = "last"
    growth_year: Years = "last"  # also of molting, weights and recruit sizes
    target: float = Field(default=0.35, gt=0, lt=1)  # Tier 3: B_MSY as a share of unfished biomass
    natural_mortality: Annotated[Value | None, MORTALITY] = (
        None  # Tier 4: F_MSY is gamma times this
    )
    gamma: float = Field(default=1.0, gt=0)
    alpha: float = 0.1
    beta: float = 0.25
    buffer: float | None = Field(default=None, ge=0, lt=1)  # ABC = (1 - buffer) * OFL
    # F is the directed fleets' fully selected male rate, or their largest at any size.
    f_is: Literal["fully_selected", "largest"] = "fully_selected"
    spin_up: int | None = Field(
        default=None, ge=1
    )  # years from empty, instead of the exact equilibrium

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not 0 <= self.alpha <= self.beta < 1:
            raise ValueError("the control rule needs 0 <= alpha <= beta < 1")
        if self.tier == 4 and self.natural_mortality is None:
            raise ValueError("Tier 4 needs 'natural_mortality', which sets F_MSY")
        return self
