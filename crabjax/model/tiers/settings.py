"""The settings of stocks that are assessed from a survey (Tier 4) or from catch alone (Tier 5)."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from crabjax.model.settings import Ranges, Settings
from crabjax.model.survey.options import SmootherOptions, Year

Share = Annotated[float, Field(ge=0, le=1)]


class CatchComponent(Settings):
    factor: float = Field(default=1.0, gt=0, allow_inf_nan=False)
    """Multiplies the column's mean, to turn it into mortality."""
    years: Ranges | None = None
    """The years over which this column is averaged."""


class AverageCatch(Settings):
    """An OFL that is the sum of the means of some columns of the catch table."""

    years: Ranges = "first:last"
    """The years that are averaged, for columns that name none."""
    columns: dict[str, CatchComponent] = Field(min_length=1)
    """The columns of the catch table that count, by name."""
    resample: Literal["years", "columns"] = "years"
    """Whether the bootstrap draws whole years, or each column apart."""


class Discards(Settings):
    """How a column of discards, before handling mortality, counts."""

    handling_mortality: Share
    """The share of these discards that die."""
    mature_male_share: Share
    """The share of these discards that are mature males."""


class Correction(Settings):
    """A fault in the published catch table, and the table without it."""

    fault: str
    """A name for the fault."""
    description: str
    """What the fault does, for results to show."""
    catch: str
    """The file of the catch table that `--corrected` uses."""


class TierSettings(Settings):
    """Biomass and catch are in tonnes. In sets of years, "last" is the completed year."""

    format_version: Literal[1]
    """The version of the file's format."""
    name: str | None = None
    """The model's name, shown in the report."""
    source: str = ""
    """Where its data and settings come from, shown in the report."""
    notes: tuple[str, ...] = ()
    """Remarks to show in the report."""
    assessment_year: Year
    """The year that the OFL is for."""
    calendar_years: bool = False
    """Whether the report writes 2021, rather than the crab year 2021/22."""
    catch: str = "catch.csv"
    """The file of the catch table. [t]"""
    history: str | None = None
    """The file of earlier years' rows of the standard tables. [t]"""
    buffer: float | None = Field(default=None, ge=0, lt=1)
    """The ABC is (1 - buffer) times the OFL."""


class Tier5Settings(TierSettings):
    kind: Literal["tier5"]
    """Marks the file as a Tier 5 model."""
    natural_mortality: float | None = Field(default=None, gt=0, le=5)
    """M, which is only shown in the tables. [per year]"""
    average_catch: AverageCatch


class Tier4Settings(TierSettings):
    kind: Literal["tier4"]
    """Marks the file as a Tier 4 model from a survey."""
    survey: str = "survey.csv"
    """The file of the survey's mature male biomass. [t]"""
    cpue: str | None = None
    """The file of a second index, for the smoother."""
    smoother: SmootherOptions = SmootherOptions()
    """The options of the survey smoother."""
    natural_mortality: float = Field(gt=0, le=5)
    """The rate of natural mortality, M. [per year]"""
    survey_to_fishery: Share
    """The time from the survey to the fishery. [years]"""
    fishery_to_mating: Share
    """The time from the fishery to mating. [years]"""
    recruits_before_mating: bool
    """Whether new mature males join the stock before mating."""
    gamma: float = Field(default=1.0, gt=0, le=10)
    """F_MSY is this times M."""
    alpha: float = 0.1
    """The share of B_MSY at which the control rule's sloping line would reach F = 0."""
    beta: float = 0.25
    """The share of B_MSY at or below which the directed fishery is closed."""
    msst_share: float = Field(default=0.5, gt=0, le=1)
    """The minimum stock size threshold, as a share of B_MSY."""
    b_msy_years: Ranges = "first:last"
    """The years whose means give B_MSY and recruitment."""
    discard_years: Ranges = "last-2:last"
    """The years whose means give the discard rate and its mature-male share."""
    discards: dict[str, Discards] | None = None
    mature_male_share: float | None = Field(default=None, gt=0, le=1)
    """The share of dead discards that are mature males."""
    overfished_by: Literal["completed_year", "projection"] = "completed_year"
    """Which mature male biomass is compared with the minimum stock size threshold."""
    average_catch: AverageCatch | None = None
    """The OFL while the directed fishery is closed, as in Tier 5."""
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
