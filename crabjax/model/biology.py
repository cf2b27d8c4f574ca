"""The calendar, recruitment, natural mortality, growth and first-year numbers."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from crabjax.model.curves import CurveChoice
from crabjax.model.settings import (
    MORTALITY,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Rule,
    Rules,
    Settings,
    Sex,
    Value,
    Years,
    require_only,
)


class Season(Settings):
    """One step of the year: mortality, then the molt, then recruitment, where flagged."""

    name: str
    mortality_share: Annotated[Value, SHARE] = 0.0  # of the year's natural mortality
    mating: bool = False  # mature biomass is taken at its start
    molt: bool = False
    recruit: bool = False
    recapture: bool = True  # False if a discarded crab cannot be caught again this season


# A year from 1 July, with the fishery, mating and the molt on 15 February.
USUAL_SEASONS = (
    Season(name="before_fishery", mortality_share=0.625),
    Season(name="fishery"),
    Season(name="mating", mating=True, molt=True),
    Season(name="rest_of_year", mortality_share=0.375, recruit=True),
)


class SexRule(Settings):
    """A rule that cannot depend on maturity or shell condition."""

    years: Years = "all"
    sex: Sex | None = None


class RecruitSizes(SexRule):
    """The share of recruits in each size bin.

    "gamma" integrates a gamma distribution of size over the bins up to `last_bin`.
    "gamma_density" takes the density of size above the first edge at the midpoints,
    and adds the bins above `last_bin` into it.
    """

    form: Literal["gamma", "gamma_density", "by_size"] = "gamma"
    shape: Annotated[Value | None, POSITIVE] = None
    scale: Annotated[Value | None, POSITIVE] = None
    shares: Annotated[Value | None, NOT_NEGATIVE] = None
    last_bin: int | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _has_its_fields(self) -> Self:
        gamma = ("shape", "scale")
        needs = {"gamma": gamma, "gamma_density": gamma, "by_size": ("shares",)}
        require_only(self, self.form, needs)
        return self


class Recruitment(Settings):
    numbers: Annotated[Value, NOT_NEGATIVE]  # both sexes together
    male_share: Annotated[Value, SHARE] = 0.5  # unused in a model of one sex
    sizes: Rules[RecruitSizes] = ()  # the first bin where no rule applies


class NaturalMortality(Rule):
    rate: Annotated[Value, MORTALITY]


class Weight(Rule):
    """Biomass units per unit of numbers."""

    weight: Annotated[Value, NOT_NEGATIVE]


class SmallIncrementPenalty(Settings):
    """Keeps the mean increment above `threshold` at the midpoints and at `sizes`."""

    name: str
    weight: Annotated[float, NOT_NEGATIVE]
    threshold: float
    sizes: tuple[float, ...] = ()


GROWTH_FORMS: dict[str, tuple[str, ...]] = {
    "linear": ("intercept", "slope", "scale"),
    "power": ("coefficient", "exponent", "reference_size?", "scale"),
    "two_sizes": ("pre_molt", "post_molt", "scale"),
    "by_size": ("increment", "scale"),
    "matrix": ("matrix",),
}


class Growth(SexRule):
    """Where a molting crab ends up: a form for the mean, and a distribution about it."""

    form: Literal["linear", "power", "two_sizes", "by_size", "matrix"]
    intercept: Value | None = None  # increment = intercept + slope * size
    slope: Value | None = None
    coefficient: Annotated[Value | None, POSITIVE] = (
        None  # post-molt size = coefficient * (size / reference)^exponent
    )
    exponent: Value | None = None
    reference_size: float | None = Field(default=None, gt=0)
    pre_molt: tuple[Value, Value] | None = None  # a power curve through two points
    post_molt: tuple[Value, Value] | None = None
    increment: Value | None = None
    matrix: tuple[tuple[float, ...], ...] | None = None  # a row for each pre-molt bin

    distribution: Literal["gamma_increment", "gamma_density", "gamma_size", "normal_increment"] = (
        "gamma_increment"
    )
    scale: Annotated[Value | None, POSITIVE] = (
        None  # of the gamma, or the normal's standard deviation
    )
    reach: int | None = Field(default=None, ge=1)  # bins that a molt can end in, its own included
    # The chance of going further is "dropped" or "gathered" in the last bin within reach, once
    # the sex's last bin has taken all beyond it. Unless this is given, it is dropped before that.
    beyond_reach: Literal["dropped", "gathered"] | None = None
    small_increment_penalty: SmallIncrementPenalty | None = None

    @model_validator(mode="after")
    def _has_its_fields(self) -> Self:
        require_only(self, self.form, GROWTH_FORMS)
        return self


class Probability(SexRule):
    probability: Annotated[CurveChoice, SHARE]


class Molting(Settings):
    probability: Rules[Probability] = ()  # by pre-molt size; 1 where no rule applies
    maturing: Rules[Probability] = ()  # 0 where no rule applies
    terminal: bool = False  # mature crab never molt again
    maturing_size: Literal["after", "before"] = "after"  # the molt; the size that `maturing` takes


class MatureBiomass(Settings):
    """What counts as mature, and the weight of each sex in the biomass that is managed."""

    ogive: Rules[Probability] = ()  # multiplies the mature class, or the only class
    male_weight: float = Field(default=1.0, ge=0, le=1)
    female_weight: float | None = Field(default=None, ge=0, le=1)  # the rest unless given


class InitialNumbers(Rule):
    numbers: Annotated[Value, NOT_NEGATIVE]


class FirstYear(Settings):
    """Numbers at the start of the first year.

    "equilibrium" is unfished, with `recruitment` entering every year at the first year's
    rates. "given" uses `numbers`, rescaled to sum to `total` if there is one.
    """

    form: Literal["empty", "equilibrium", "given"] = "empty"
    recruitment: Annotated[Value | None, NOT_NEGATIVE] = None
    male_share: Annotated[Value | None, SHARE] = None  # the first year's unless given
    spin_up: int | None = Field(
        default=None, ge=1
    )  # years from empty, instead of the exact equilibrium
    numbers: Rules[InitialNumbers] | None = None
    total: Annotated[Value | None, NOT_NEGATIVE] = None

    @model_validator(mode="after")
    def _has_its_fields(self) -> Self:
        needs = {
            "empty": (),
            "equilibrium": ("recruitment", "male_share?", "spin_up?"),
            "given": ("numbers", "total?"),
        }
        require_only(self, self.form, needs)
        return self
