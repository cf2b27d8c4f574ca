"""Fisheries and surveys: what their gear catches, and how hard they fish."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from crabjax.model.curves import CurveChoice
from crabjax.model.settings import NOT_NEGATIVE, SHARE, Rule, Rules, Settings, Value, Years


class Gear(Rule):
    """What a fleet catches and keeps. Where no rule applies it catches nothing."""

    selectivity: Annotated[CurveChoice, NOT_NEGATIVE] = 1.0
    """The relative chance that a crab of each size is captured."""
    availability: Annotated[CurveChoice, NOT_NEGATIVE] = 1.0
    """The share of crab within the gear's reach. It multiplies selectivity."""
    retention: Annotated[CurveChoice, SHARE] = 0.0
    """The share of captured crab that are kept, by size."""
    max_retention: Annotated[Value, SHARE] = 1.0
    """A multiplier of `retention`: its level for fully retained sizes."""
    lands: bool = True
    """False if retention only splits the data, and all crab are returned to the sea."""
    handling_mortality: Annotated[Value, SHARE] = 1.0
    """The share of discarded crab that die."""
    catchability: Annotated[Value, NOT_NEGATIVE] = 1.0
    """Scales the fleet's samples of the stock. It plays no part in fishing."""


class FromEffort(Settings):
    """A capture rate proportional to effort, calibrated on years that have their own rate."""

    years: Years
    """The calibration years, which have both effort and a rate of their own."""
    multiplier: Annotated[Value, NOT_NEGATIVE] = 1.0
    """Multiplies the rate that effort gives."""
    weight: Annotated[float, NOT_NEGATIVE] = 0.0
    """The weight of a fit to log effort in the calibration years."""
    component: str | None = None
    """The component of the objective under which that fit is reported."""
    offset: float = 1e-3
    """Added to observed and implied effort before their logs are taken. [effort]"""


class Fishing(Rule):
    """A fleet's fully selected capture rate. Where no rule applies the fishery is closed."""

    season: str = "fishery"
    """The name of the season in which the fleet fishes."""
    rate: Annotated[Value | None, NOT_NEGATIVE] = None
    """The capture rate F of fully selected crab, over the whole season. [per season]"""
    from_effort: FromEffort | None = None

    @model_validator(mode="after")
    def _has_one_rate(self) -> Self:
        if (self.rate is None) == (self.from_effort is None):
            raise ValueError("give either 'rate' or 'from_effort'")
        return self


class Average(Settings):
    """How a fishery's recent years are averaged for reference points."""

    years: Years = "last-4:last"
    """The years over which the capture rate is averaged."""
    curve_years: Years | None = None
    """The years over which selectivity and retention are averaged."""
    handling_years: Years | None = None
    """The years over which handling mortality is averaged."""
    handling_mortality: Annotated[Value | None, SHARE] = None
    """A handling mortality to average in place of the gear's."""
    over: Literal["open_years", "all_years"] = "open_years"
    """Whether the means count only the years in which it fished, or all of them."""
    of: Literal["parts", "rate_at_size", "vulnerability"] = "parts"
    """Whether the parts of fishing are averaged one by one, or multiplied first."""
    female_ratio: Annotated[Value | None, NOT_NEGATIVE] = None
    """If given, the mean female rate is this times the mean male rate."""
    equilibrium_seasons: tuple[str, ...] | None = None
    """The seasons fished in equilibrium, each at the whole year's mean rate."""
    projection_seasons: tuple[str, ...] | None = None
    """The same, for the year of the OFL."""


class Fleet(Settings):
    """A fishery, or a survey if it has no `fishing`."""

    name: str
    directed: bool = False
    """Whether the control rule sets its rate. Other fleets stay at their averages."""
    gear: Rules[Gear] = ()
    fishing: Rules[Fishing] = ()
    average: Average = Average()
