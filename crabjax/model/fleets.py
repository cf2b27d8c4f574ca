"""Fisheries and surveys: what their gear catches, and how hard they fish."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from crabjax.model.curves import CurveChoice
from crabjax.model.settings import NOT_NEGATIVE, SHARE, Rule, Rules, Settings, Value, Years


class Gear(Rule):
    """What a fleet catches and keeps. Where no rule applies it catches nothing."""

    selectivity: Annotated[CurveChoice, NOT_NEGATIVE] = 1.0
    availability: Annotated[CurveChoice, NOT_NEGATIVE] = 1.0  # multiplies selectivity
    retention: Annotated[CurveChoice, SHARE] = 0.0
    max_retention: Annotated[Value, SHARE] = 1.0
    lands: bool = True  # False if retention only splits the data, and all crab are returned
    handling_mortality: Annotated[Value, SHARE] = 1.0
    catchability: Annotated[Value, NOT_NEGATIVE] = (
        1.0  # for samples of the stock; it plays no part in fishing
    )


class FromEffort(Settings):
    """A capture rate proportional to effort, calibrated on years that have their own rate."""

    years: Years
    multiplier: Annotated[Value, NOT_NEGATIVE] = 1.0
    weight: Annotated[float, NOT_NEGATIVE] = 0.0  # of the fit to effort in those years
    component: str | None = None
    offset: float = 1e-3


class Fishing(Rule):
    """A fleet's fully selected capture rate. Where no rule applies the fishery is closed."""

    season: str = "fishery"
    rate: Annotated[Value | None, NOT_NEGATIVE] = None
    from_effort: FromEffort | None = None

    @model_validator(mode="after")
    def _has_one_rate(self) -> Self:
        if (self.rate is None) == (self.from_effort is None):
            raise ValueError("give either 'rate' or 'from_effort'")
        return self


class Average(Settings):
    """How a fishery's recent years are averaged for reference points.

    Windows that count from "last" move with a retrospective peel.
    """

    years: Years = "last-4:last"  # of the capture rate
    curve_years: Years | None = None  # `years` unless given
    handling_years: Years | None = None  # `curve_years` unless given
    handling_mortality: Annotated[Value | None, SHARE] = None  # averaged in place of the gear's
    over: Literal["open_years", "all_years"] = "open_years"
    # "parts" averages rate, selectivity, retention and handling mortality one by one.
    # "rate_at_size" multiplies the first two before averaging; "vulnerability" the last three.
    of: Literal["parts", "rate_at_size", "vulnerability"] = "parts"
    female_ratio: Annotated[Value | None, NOT_NEGATIVE] = (
        None  # if given, the female rate is this times the male mean
    )
    # The seasons fished, each at the whole year's mean rate. Unless they are given,
    # every season has its own mean.
    equilibrium_seasons: tuple[str, ...] | None = None
    projection_seasons: tuple[str, ...] | None = None


class Fleet(Settings):
    """A fishery, or a survey if it has no `fishing`."""

    name: str
    directed: bool = False  # the control rule sets its rate
    gear: Rules[Gear] = ()
    fishing: Rules[Fishing] = ()
    average: Average = Average()
