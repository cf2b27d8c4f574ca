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
    Within,
    Years,
    require_only,
)


class Season(Settings):
    """One step of the year: mortality, then the molt, then recruitment, where flagged."""

    name: str
    mortality_share: Annotated[Value, SHARE] = 0.0
    """The share of the year's natural mortality that falls in this season."""
    mating: bool = False
    """Whether mature biomass is taken at the start of this season."""
    molt: bool = False
    """Whether crab molt in this season, after its mortality."""
    recruit: bool = False
    """Whether recruits enter in this season, after any molt."""
    recapture: bool = True
    """Whether a discarded crab can be caught again in this season."""


# A year from 1 July, with the fishery, mating and the molt on 15 February.
USUAL_SEASONS = (
    Season(name="before_fishery", mortality_share=0.625),
    Season(name="fishery"),
    Season(name="mating", mating=True, molt=True),
    Season(name="rest_of_year", mortality_share=0.375, recruit=True),
)


class SexRule(Settings):
    years: Years = "all"
    """The years in which the rule applies."""
    sex: Sex | None = None
    """The sex that it applies to."""


class RecruitSizes(SexRule):
    """The share of recruits in each size bin."""

    form: Literal["gamma", "gamma_density", "by_size"] = "gamma"
    """How the shares are found: from a gamma distribution, or given by size."""
    shape: Annotated[Value | None, POSITIVE] = None
    """The gamma's shape."""
    scale: Annotated[Value | None, POSITIVE] = None
    """The gamma's scale, so that its mean is shape times scale. [size]"""
    shares: Annotated[Value | None, NOT_NEGATIVE] = None
    """The share of each bin. They are rescaled to sum to 1."""
    last_bin: int | None = Field(default=None, ge=1)
    """The number of the last bin that recruits enter."""

    @model_validator(mode="after")
    def _has_its_fields(self) -> Self:
        gamma = ("shape", "scale")
        needs = {"gamma": gamma, "gamma_density": gamma, "by_size": ("shares",)}
        require_only(self, self.form, needs)
        return self


class StockRecruit(Settings):
    """A curve from mature biomass to recruits. Unfished biomass is at the first year's rates."""

    form: Literal["beverton-holt", "ricker"]
    """The curve's shape."""
    unfished: Annotated[Value, POSITIVE]
    """The recruits of an unfished stock, both sexes together. [numbers]"""
    steepness: Annotated[Value, Within(0.2, may_be_low=False)]
    """The share of those that a fifth of unfished mature biomass gives."""
    lag: int = Field(default=1, ge=1, le=30)
    """The time from mating to the model year of the recruits. [years]"""
    sd: Annotated[Value | None, POSITIVE] = None
    """Makes the curve a lognormal density on the recruits, with this SD of their logarithms."""
    years: Years = "all"
    """The years in which that density applies."""
    autocorrelation: Value = 0.0
    """The correlation of one year's departure from the curve with the next's, in that density."""
    bias_correction: Annotated[Value, SHARE] = 1.0
    """With 1 the curve is that density's mean, and with 0 its median."""
    component: str = "stock_recruit"
    """The component of the objective under which that density is reported."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        of_density = (self.years, self.autocorrelation, self.bias_correction)
        if self.sd is None and of_density != ("all", 0.0, 1.0):
            raise ValueError("'years', 'autocorrelation' and 'bias_correction' need 'sd'")
        return self


class Recruitment(Settings):
    numbers: Annotated[Value, NOT_NEGATIVE]
    """The recruits of each year, both sexes together; or what multiplies a curve's. [numbers]"""
    male_share: Annotated[Value, SHARE] = 0.5
    """The share of recruits that are male. A model of one sex does not use it."""
    sizes: Rules[RecruitSizes] = ()
    stock_recruit: StockRecruit | None = None


class NaturalMortality(Rule):
    rate: Annotated[Value, MORTALITY]
    """The instantaneous rate of natural mortality, M. [per year]"""


class Weight(Rule):
    """The weight of a crab, which turns numbers into biomass."""

    weight: Annotated[Value, NOT_NEGATIVE]
    """The weight of one unit of numbers. [biomass per unit of numbers]"""


class SmallIncrementPenalty(Settings):
    """A penalty that keeps the mean increment from falling too low."""

    name: str
    """The component of the objective under which it is reported."""
    weight: Annotated[float, NOT_NEGATIVE]
    """The penalty is 0.01 times this times the sum of the squared shortfalls."""
    threshold: float
    """The mean increment below which the penalty starts. [size]"""
    sizes: tuple[float, ...] = ()
    """Sizes at which it applies, besides the bins' midpoints. [size]"""


GROWTH_FORMS: dict[str, tuple[str, ...]] = {
    "linear": ("intercept", "slope", "scale"),
    "power": ("coefficient", "exponent", "reference_size?", "scale"),
    "two_sizes": ("pre_molt", "post_molt", "scale"),
    "von_bertalanffy": ("asymptote", "k", "scale?", "asymptote_sd?", "k_sd?"),
    "by_size": ("increment", "scale"),
    "matrix": ("matrix",),
}


class Growth(SexRule):
    """Where a molting crab ends up: a form for the mean, and a distribution about it."""

    form: Literal["linear", "power", "two_sizes", "von_bertalanffy", "by_size", "matrix"]
    """How mean growth depends on the size before the molt."""
    intercept: Value | None = None
    """The mean increment is `intercept + slope * size`. [size]"""
    slope: Value | None = None
    """The change in the mean increment for each unit of size."""
    coefficient: Annotated[Value | None, POSITIVE] = None
    """The mean size after a molt from `reference_size`, on a power curve. [size]"""
    exponent: Value | None = None
    """Mean size after a molt is `coefficient * (size / reference_size)^exponent`."""
    reference_size: float | None = Field(default=None, gt=0)
    """The size that the power curve is measured against. [size]"""
    pre_molt: tuple[Value, Value] | None = None
    """Two sizes before a molt, which with `post_molt` fix a power curve. [size]"""
    post_molt: tuple[Value, Value] | None = None
    """The mean sizes after a molt from those two sizes. [size]"""
    asymptote: Annotated[Value | None, POSITIVE] = None
    """The mean increment is `(asymptote - size) * (1 - exp(-k))`. [size]"""
    k: Annotated[Value | None, POSITIVE] = None
    """The rate at which crab near the asymptote. [per molt]"""
    asymptote_sd: Annotated[Value | None, POSITIVE] = None
    """Instead of `scale`: the asymptote is lognormal among crab, with this SD of its logarithm."""
    k_sd: Annotated[Value | None, POSITIVE] = None
    """Instead of `scale`: `k` is lognormal among crab, with this SD of its logarithm."""
    increment: Value | None = None
    """The mean increment of each bin. [size]"""
    matrix: tuple[tuple[float, ...], ...] | None = None
    """A row for each bin before the molt, with the chance of ending in each bin."""
    distribution: Literal["gamma_increment", "gamma_density", "gamma_size", "normal_increment"] = (
        "gamma_increment"
    )
    """How crab scatter about their mean growth."""
    scale: Annotated[Value | None, POSITIVE] = None
    """The gamma's scale, or the normal's standard deviation. [size]"""
    reach: int | None = Field(default=None, ge=1)
    """How many bins a molt can end in, the crab's own included."""
    beyond_reach: Literal["dropped", "gathered"] | None = None
    """Whether the chance of going further is dropped, or gathered in the last bin reached."""
    small_increment_penalty: SmallIncrementPenalty | None = None

    @model_validator(mode="after")
    def _has_its_fields(self) -> Self:
        require_only(self, self.form, GROWTH_FORMS)
        if self.form == "von_bertalanffy" and self.by_individual == (self.scale is not None):
            raise ValueError("give either 'scale', or else 'asymptote_sd', 'k_sd' or both")
        if self.by_individual and self.small_increment_penalty:
            raise ValueError("'small_increment_penalty' needs growth with a 'scale'")
        return self

    @property
    def by_individual(self) -> bool:
        return (self.asymptote_sd, self.k_sd) != (None, None)


class Probability(SexRule):
    probability: Annotated[CurveChoice, SHARE]
    """The probability at each size."""


class Molting(Settings):
    probability: Rules[Probability] = ()
    """The probability of molting, by the size before the molt."""
    maturing: Rules[Probability] = ()
    """The probability that an immature crab matures when it molts."""
    terminal: bool = False
    """Whether mature crab never molt again."""
    maturing_size: Literal["after", "before"] = "after"
    """Whether `maturing` takes the size after the molt or before it."""


class MatureBiomass(Settings):
    """What counts as mature, and the weight of each sex in the biomass that is managed."""

    ogive: Rules[Probability] = ()
    """The mature share by size. It multiplies the mature class, or the only class."""
    male_weight: float = Field(default=1.0, ge=0, le=1)
    """The weight of males in the biomass that is managed."""
    female_weight: float | None = Field(default=None, ge=0, le=1)
    """The weight of females in it."""


class InitialNumbers(Rule):
    numbers: Annotated[Value, NOT_NEGATIVE]
    """The crab in each size bin at the start of the first year. [numbers]"""


class InitialFishing(Rule):
    """A fishery in the equilibrium behind the first year. It has that year's gear."""

    fleet: str
    """The fleet that fishes."""
    rate: Annotated[Value, NOT_NEGATIVE]
    """The rate at which it captures fully selected crab. [per year]"""
    season: str | None = None
    """The season in which it fishes, if not the one of its first fishing rule."""


class FirstYear(Settings):
    """Numbers at the start of the first year."""

    form: Literal["empty", "equilibrium", "given"] = "empty"
    """Whether the stock starts empty, at an equilibrium, or as given."""
    recruitment: Annotated[Value | None, NOT_NEGATIVE] = None
    """The yearly recruits behind the equilibrium, both sexes together. [numbers]"""
    male_share: Annotated[Value | None, SHARE] = None
    """The share of those recruits that are male."""
    fishing: Rules[InitialFishing] | None = None
    spin_up: int | None = Field(default=None, ge=1)
    """Run this long from empty, instead of solving for the equilibrium. [years]"""
    numbers: Rules[InitialNumbers] | None = None
    """The numbers at size of each class of crab."""
    total: Annotated[Value | None, NOT_NEGATIVE] = None
    """A total to which `numbers` are rescaled. [numbers]"""

    @model_validator(mode="after")
    def _has_its_fields(self) -> Self:
        needs = {
            "empty": (),
            "equilibrium": ("recruitment?", "male_share?", "fishing?", "spin_up?"),
            "given": ("numbers", "total?"),
        }
        require_only(self, self.form, needs)
        return self
