"""How reference points and the overfishing level are defined."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from crabjax.model.settings import MORTALITY, Ranges, Settings, Value, Years


def _listed(given: object) -> object:
    return [given] if isinstance(given, str) else given


class WinterAndSummer(Settings):
    """Norton Sound's retained OFL, from the stock at the start of the year."""

    summer_fleet: str
    """The fishery whose selectivity and retention say which crab count."""
    winter_share: float = Field(default=0.16, ge=0, lt=1)
    """The winter fishery's share of the catch."""
    winter_to_summer: float = Field(default=0.42, ge=0, le=1)
    """The time between the two fisheries. [years]"""
    legal: tuple[Annotated[float, Field(ge=0, le=1)], ...] | None = None
    """The legal share of each size bin, in place of the fleet's retention."""


class FallbackRule(Settings):
    natural_mortality: float | None = Field(default=None, gt=0, le=5)
    """M, which is also F_MSY. [per year]"""
    b_msy_years: Ranges = "first:last-1"
    """The years whose mean is B_MSY. Here "first" and "last" are the survey's."""
    equation: Literal["linear", "exponential", "baranov"] = "linear"
    """How F_OFL and the biomass give a catch."""
    flat: bool = False
    """Whether F_OFL is M wherever status is above `beta`, with no slope."""
    running_mean: bool = False
    """Whether a three-year mean, weighted by inverse variance, replaces the random walk."""


class Fallback(FallbackRule):
    """The Tier 4 fallback, which `assess` gives beside the model's own result."""

    series: Annotated[tuple[str, ...], BeforeValidator(_listed), Field(min_length=1)]
    """The index of biomass to smooth, or several that follow one another in time."""


class ReferencePoints(Settings):
    """How B_MSY, F_MSY and the OFL are defined. Windows from "last" move with a peel."""

    tier: Literal[3, 4] = 3
    """3 takes B_MSY and F_MSY from an equilibrium, and 4 from mean biomass and M."""
    recruitment_years: Years = "first:last-1"
    """The years of mean recruitment, and in Tier 4 also of mean mature biomass."""
    mortality_years: Years = "last"
    """The years over which natural mortality is averaged."""
    season_years: Years = "last"
    """The years over which the seasons' shares of natural mortality are averaged."""
    growth_year: Years = "last"
    """The year whose growth, molting, weights and recruit sizes apply."""
    target: float = Field(default=0.35, gt=0, lt=1)
    """In Tier 3, B_MSY as a share of unfished mature biomass."""
    natural_mortality: Annotated[Value | None, MORTALITY] = None
    """The M that sets F_MSY in Tier 4, which needs it. [per year]"""
    gamma: float = Field(default=1.0, gt=0)
    """In Tier 4, F_MSY is this times `natural_mortality`."""
    b_msy_share: float = Field(default=1.0, gt=0, le=1)
    """In Tier 4, B_MSY is this share of mean mature biomass."""
    alpha: float = 0.1
    """The share of B_MSY at which the control rule's sloping line would reach F = 0."""
    beta: float = 0.25
    """The share of B_MSY at or below which the directed fishery is closed."""
    msst_share: float = Field(default=0.5, gt=0, le=1)
    """The minimum stock size threshold, as a share of B_MSY."""
    buffer: float | None = Field(default=None, ge=0, lt=1)
    """The ABC is (1 - buffer) times the OFL."""
    legal_size: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    """The size from which reports count males as legal, in place of their retention. [size]"""
    f_is: Literal["fully_selected", "largest"] = "fully_selected"
    """Whether F is the directed fleets' fully selected male rate, or their largest by size."""
    spin_up: int | None = Field(default=None, ge=1)
    """Run this long from empty, instead of solving for each equilibrium. [years]"""
    winter_and_summer: WinterAndSummer | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not 0 <= self.alpha <= self.beta < 1:
            raise ValueError("the control rule needs 0 <= alpha <= beta < 1")
        if self.tier == 4 and self.natural_mortality is None:
            raise ValueError("Tier 4 needs 'natural_mortality', which sets F_MSY")
        return self
