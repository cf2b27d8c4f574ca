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
"""For each group, the log of a fixed value, or None to estimate it."""


class ProcessPenalty(Settings):
    type: Literal["weight", "squared", "normal_prior"]
    value: Positive | None = None
    values: tuple[Finite, ...] | None = None
    mean: tuple[Finite, ...] | None = None
    sd: tuple[Positive, ...] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needs = {"weight": ("value",), "squared": ("values",), "normal_prior": ("mean", "sd")}
        require_only(self, self.type, needs)
        return self


class NormalPrior(Settings):
    mean: tuple[Finite, ...]
    sd: tuple[Positive, ...]


class Zeros(Settings):
    method: Literal["na", "small_constant", "tweedie"]
    value: Positive | None = None
    cv: Positive | None = None
    power: float | None = Field(default=None, gt=1.05, lt=2)  # estimated unless given

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needs = {"na": (), "small_constant": ("value?", "cv?"), "tweedie": ("cv?", "power?")}
        require_only(self, self.method, needs)
        return self


class SmootherOptions(Settings):
    biomass_strata: tuple[str, ...] | None = None
    cpue_strata: tuple[str, ...] | None = None
    start_year: Year | None = None
    end_year: Year | None = None
    ci_level: float = Field(default=0.95, gt=0, lt=1)
    wt_biomass: Positive = 1.0
    wt_cpue: Positive = 1.0
    sum_cpue_index: bool = False
    pe_groups: Groups | None = None
    pe_fixed_log: tuple[Annotated[float, Field(ge=-12, le=5)] | None, ...] | None = None
    pe_penalty: ProcessPenalty | None = None
    q_groups: Groups | None = None
    q_fixed_log: FixedLogs | None = None
    q_prior: NormalPrior | None = None
    biomass_to_cpue: tuple[Group | None, ...] | dict[str, str] | None = None
    extra_biomass_cv_groups: Groups | bool | None = None  # True: one for all strata
    extra_cpue_cv_groups: Groups | bool | None = None
    extra_biomass_cv_fixed_log: FixedLogs | None = None
    extra_cpue_cv_fixed_log: FixedLogs | None = None
    zeros: Zeros | None = None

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
