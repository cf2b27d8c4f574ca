"""The options of the survey smoother, under the names that `options.json` gives them."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from crabjax.model.settings import Settings, require_only

Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Year = Annotated[int, Field(ge=1000, le=2999)]
Group = Annotated[int, Field(ge=1)]
Groups = tuple[Group, ...] | dict[str, Group]
"""Each stratum's group, counted from 1: in the order of the strata, or by their names."""
FixedLogs = tuple[Annotated[float, Field(ge=-50, le=50)] | None, ...]


class ProcessPenalty(Settings):
    type: Literal["weight", "squared", "normal_prior"]
    """A weight on the process's likelihood, or a square or normal prior on each log SD."""
    value: Positive | None = None
    """The weight, which may be at most 1."""
    values: tuple[Finite, ...] | None = None
    """For each group, the number added to the log of its process error before squaring."""
    mean: tuple[Finite, ...] | None = None
    """For each group, the prior mean of the log of its process error."""
    sd: tuple[Positive, ...] | None = None
    """For each group, that prior's standard deviation."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needs = {"weight": ("value",), "squared": ("values",), "normal_prior": ("mean", "sd")}
        require_only(self, self.type, needs)
        return self


class NormalPrior(Settings):
    mean: tuple[Finite, ...]
    """For each group, the prior mean of log q."""
    sd: tuple[Positive, ...]
    """For each group, that prior's standard deviation."""


class Zeros(Settings):
    method: Literal["na", "small_constant", "tweedie"]
    """Leave zeros out, replace them by a small constant, or fit all data as Tweedie."""
    value: Positive | None = None
    """The small constant. [as the index]"""
    cv: Positive | None = None
    """The CV that a zero is given."""
    power: float | None = Field(default=None, gt=1.05, lt=2)
    """The Tweedie's power."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needs = {"na": (), "small_constant": ("value?", "cv?"), "tweedie": ("cv?", "power?")}
        require_only(self, self.method, needs)
        return self


class SmootherOptions(Settings):
    biomass_strata: tuple[str, ...] | None = None
    """The biomass strata, in the order that lists of groups follow."""
    cpue_strata: tuple[str, ...] | None = None
    """The CPUE strata, likewise."""
    start_year: Year | None = None
    """The first year to predict. Earlier rows are dropped."""
    end_year: Year | None = None
    """The last year to predict. Later rows are dropped."""
    ci_level: float = Field(default=0.95, gt=0, lt=1)
    """The coverage of the confidence intervals."""
    wt_biomass: Positive = 1.0
    """Multiplies the log-likelihood of the biomass survey."""
    wt_cpue: Positive = 1.0
    """Multiplies the log-likelihood of the CPUE index."""
    sum_cpue_index: bool = False
    """Whether total CPUE is reported too."""
    pe_groups: Groups | None = None
    """The biomass strata that share a process error."""
    pe_fixed_log: tuple[Annotated[float, Field(ge=-12, le=5)] | None, ...] | None = None
    """For each group, the log of a fixed process error, or null to estimate it."""
    pe_penalty: ProcessPenalty | None = None
    """A penalty or prior on the process errors."""
    q_groups: Groups | None = None
    """The CPUE strata that share a catchability q."""
    q_fixed_log: FixedLogs | None = None
    """For each group, the log of a fixed q, or null to estimate it."""
    q_prior: NormalPrior | None = None
    """A normal prior on each log q."""
    biomass_to_cpue: tuple[Group | None, ...] | dict[str, str] | None = None
    """The CPUE stratum that each biomass stratum feeds, if any."""
    extra_biomass_cv_groups: Groups | bool | None = None
    """The strata that share an estimated amount added to each CV; true for one in all."""
    extra_cpue_cv_groups: Groups | bool | None = None
    """The same, for the CPUE strata."""
    extra_biomass_cv_fixed_log: FixedLogs | None = None
    """For each group, the log of a fixed extra CV, or null to estimate it."""
    extra_cpue_cv_fixed_log: FixedLogs | None = None
    """The same, for the CPUE groups."""
    zeros: Zeros | None = None
    """How observations of zero are treated. The name of a method alone will do."""

    @field_validator("zeros", mode="before")
    @classmethod
    def _method_alone(cls, value: object) -> object:
        return {"method": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _extra_cv_has_an_effect(self) -> Self:
        if self.tweedie and (self.extra_biomass_cv_groups or self.extra_cpue_cv_groups):
            raise ValueError("an extra CV has no effect on Tweedie observations; choose one")
        return self

    @property
    def tweedie(self) -> bool:
        return self.zeros is not None and self.zeros.method == "tweedie"

    @property
    def process_weight(self) -> float:
        return (self.pe_penalty and self.pe_penalty.value) or 1.0
