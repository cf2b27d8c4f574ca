"""The settings of stocks that are assessed from a survey (Tier 4) or from catch alone (Tier 5)."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from crabjax.model.settings import Ranges, Settings
from crabjax.model.survey.options import SmootherOptions, Year

Share = Annotated[float, Field(ge=0, le=1)]


class CatchComponent(Settings):
    factor: float = Field(default=1.0, gt=0, allow_inf_nan=False)  # turns the column into mortality
    years: Ranges | None = None


class AverageCatch(Settings):
    """An OFL that is the sum of the means of some columns of the catch table."""

    years: Ranges = "first:last"  # for the columns that name none
    columns: dict[str, CatchComponent] = Field(min_length=1)
    resample: Literal["years", "columns"] = "years"


class Discards(Settings):
    """How a column of discards, before handling mortality, counts."""

    handling_mortality: Share
    mature_male_share: Share


class Correction(Settings):
    """A fault in the published catch table, and the table without it."""

    fault: str
    description: str
    catch: str


class TierSettings(Settings):
    """Biomass and catch are in tonnes. In sets of years, "last" is the completed year."""

    format_version: Literal[1]
    name: str | None = None
    source: str = ""
    notes: tuple[str, ...] = ()
    assessment_year: Year
    calendar_years: bool = False  # rather than crab years, such as 2021/22
    catch: str = "catch.csv"
    history: str | None = None
    buffer: float | None = Field(default=None, ge=0, lt=1)


class Tier5Settings(TierSettings):
    kind: Literal["tier5"]
    natural_mortality: float | None = Field(default=None, gt=0, le=5)  # only shown in the tables
    average_catch: AverageCatch


class Tier4Settings(TierSettings):
    kind: Literal["tier4"]
    survey: str = "survey.csv"
    cpue: str | None = None
    smoother: SmootherOptions = SmootherOptions()
    natural_mortality: float = Field(gt=0, le=5)
    survey_to_fishery: Share
    fishery_to_mating: Share
    recruits_before_mating: bool
    gamma: float = Field(default=1.0, gt=0, le=10)
    alpha: float = 0.1
    beta: float = 0.25
    b_msy_years: Ranges = "first:last"
    discard_years: Ranges = "last-2:last"
    discards: dict[str, Discards] | None = None
    mature_male_share: float | None = Field(
        default=None, gt=0, le=1
    )  # of discards; else from the data
    overfished_by: Literal["completed_year", "projection"] = "completed_year"
    average_catch: AverageCatch | None = None  # the OFL while the directed fishery is closed
    correction: Correction | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not 0 <= self.alpha <= self.beta < 1:
            raise ValueError("the control rule needs 0 <= alpha <= beta < 1")
        if self.survey_to_fishery + self.fishery_to_mating > 1:
            raise ValueError("survey_to_fishery and fishery_to_mating add up to more than a year")
        if self.smoother.end_year not in (None, self.assessment_year):
            raise ValueError("the smoother ends in assessment_year; leave out its end_year")
        return self
