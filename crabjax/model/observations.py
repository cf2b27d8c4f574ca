"""Series of observations: what each one samples, and how it is fitted."""

from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from crabjax.model.settings import NOT_NEGATIVE, POSITIVE, Maturity, Settings, Sex, Shell, Value

Fate = Literal["total", "retained", "discarded"]  # discards count live and dead
Form = Literal["independent", "random_walk", "ar1"]  # of a random process


class Series(Settings):
    """Its rows are those of a table whose `series` column holds its name."""

    table: ClassVar[str]
    name: str
    weight: float = Field(default=1.0, ge=0)  # with weight 0 it is predicted but not fitted
    component: str | None = None  # the term of the objective that it joins

    @property
    def term(self) -> str:
        return self.component or f"{self.table}/{self.name}"


class TotalSeries(Series):
    fleet: str
    season: str | None = None  # for rows that name none; see `Model.season_of`
    fate: Fate = "total"
    measure: Literal["biomass", "numbers"] = "biomass"
    sex: Sex | None = None
    maturity: Maturity | None = None
    shell: Shell | None = None
    likelihood: Literal["lognormal", "normal", "squares"] = "lognormal"
    offset: float = Field(default=0.0, ge=0)  # added inside both logarithms
    constant: bool = False  # whether the term includes half of ln(2 pi)


class CatchSeries(TotalSeries):
    table = "catch"
    # With "effort", a row whose catch is 0 ties F to its effort, or adds only its constant.
    zero_catch: Literal["fit", "effort"] = "fit"


class IndexSeries(TotalSeries):
    table = "indices"
    catchability: Annotated[Value, NOT_NEGATIVE] = 1.0  # multiplies the gear's
    extra_cv: Value = 0.0
    # The lognormal's variance is ln(1 + cv^2) + ln(1 + extra^2), or ln(1 + cv^2 + extra^2).
    extra_cv_adds_to: Literal["log_variance", "cv"] = "log_variance"
    precision: float = Field(default=1.0, gt=0)  # divides the variance that the rows' CVs give


class CompositionSeries(Series):
    """Size compositions. A year's rows are pooled, and so are the classes that they name.

    A series that is `joined_to` an earlier one is laid end to end with it, year by year,
    and takes its likelihood, offset, sample-size scale and dispersion.
    """

    table = "size_compositions"
    fleet: str
    season: str | None = None
    fate: Fate = "total"
    # "catch" samples the season's catch; "catch_per_f" does so without the capture rate;
    # "stock" samples the crab present at its start. By default "catch" for a fishery.
    samples: Literal["catch", "catch_per_f", "stock"] | None = None
    catchability: Annotated[Value, NOT_NEGATIVE] = 1.0  # matters only between joined series
    edges: tuple[float, ...] | None = None  # the model's unless given
    plus_group: bool = False  # the last bin takes all larger predicted crab
    fold_observed: bool = False  # observed crab above the sex's last bin are moved into it
    tails: tuple[float, float] | None = None  # shares compressed at each end
    joined_to: str | None = None
    # Joined parts count as written; times their sample sizes; or as shares of their sample sizes.
    join_by: Literal["counts", "sample_size", "shares"] = "counts"
    likelihood: Literal[
        "multinomial", "multinomial_full", "robust_normal", "dirichlet", "dirichlet_multinomial"
    ] = "multinomial"
    offset: float = Field(1e-8, ge=0)  # keeps proportions away from zero
    sample_size_scale: Annotated[Value, NOT_NEGATIVE] = 1.0
    dispersion: Annotated[Value | None, POSITIVE] = None  # the Dirichlet-multinomial's theta

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.likelihood == "dirichlet_multinomial" and self.dispersion is None:
            raise ValueError("the Dirichlet-multinomial needs 'dispersion'")
        check_edges(self.edges)
        return self


class IncrementSeries(Series):
    """Molt increments of single crab."""

    table = "increments"
    sex: Sex = "male"
    # "gamma_relative" subtracts the gamma term at the mean that fits each crab best.
    likelihood: Literal["gamma", "gamma_relative", "lognormal"] = "gamma"
    offset: float = Field(default=0.0, ge=0)  # added to each increment


class MaturitySeries(Series):
    """The mature share of new-shell crab in a survey, by size."""

    table = "maturity"
    fleet: str
    season: str | None = None
    sex: Sex = "male"
    edges: tuple[float, ...] | None = None  # the model's unless given
    offset: float = Field(default=0.0, ge=0)  # added to the predicted total
    catchability: Annotated[Value, NOT_NEGATIVE] = 1.0  # matters only beside the offset

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        check_edges(self.edges)
        return self


class TagSeries(Series):
    """Sizes at release and recapture of tagged crab."""

    table = "tags"
    offset: float = Field(default=1e-5, ge=0)  # added to each probability


class CovariateSeries(Series):
    """An indicator such as bottom temperature: a random process, seen with normal error."""

    table = "covariates"
    affects: str | None = None  # "recruitment" or "natural_mortality", as `random` names them
    lag: int = Field(default=0, ge=0, le=30)  # years from the indicator to its effect
    form: Form = "ar1"


def check_edges(edges: tuple[float, ...] | None) -> None:
    if edges is None:
        return
    if len(edges) < 2 or not all(a < b for a, b in pairwise(edges)):
        raise ValueError("bin edges must be two or more increasing numbers")


def observed_from(year: int, season: int, samples: str, lead: int) -> int:
    """The earliest last year that keeps a sample. With a lead, a first-season survey follows it."""
    return year - lead * (season == 0 and samples == "stock")
