"""Series of observations: what each one samples, and how it is fitted."""

import math
from collections.abc import Iterator
from itertools import pairwise, takewhile
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from crabjax.model.extension.functions import Function
from crabjax.model.settings import (
    NOT_NEGATIVE,
    POSITIVE,
    Maturity,
    Settings,
    Sex,
    Shell,
    Value,
    require_only,
)

Fate = Literal["total", "retained", "discarded"]
Form = Literal["independent", "random_walk", "ar1"]  # of a random process


REQUIRED: Any = object()
_SERIES = {"series": REQUIRED, "year": REQUIRED}
_TOTALS = {**_SERIES, "season": "", "value": REQUIRED, "cv": REQUIRED, "use": 1.0}
_MOST_YEARS_AT_LIBERTY = 50

KINDS: dict[str, type["Series"]] = {}
"""Each kind of data, by the name of its table, in the order of the objective's terms."""

YEARLY = ("catch", "indices", "size_compositions")  # what a fishery or a survey gives each year

Faults = Iterator[tuple[pd.Series | None, str]]
"""Which of a series' rows are at fault, or None if its settings are; and the cause."""


class Series(Settings):
    """Its rows are those of a table whose `series` column holds its name."""

    table: ClassVar[str]
    columns: ClassVar[dict[str, Any]]  # with their defaults
    unique: ClassVar[tuple[str, ...]] = ()  # no two rows may agree in all of these
    name: str
    weight: float = Field(default=1.0, ge=0)
    """Multiplies its likelihood. With 0 it is predicted but not fitted."""
    component: str | None = None
    """The component of the objective under which its term is reported."""

    def __init_subclass__(cls) -> None:
        KINDS.update({cls.table: cls} if "table" in vars(cls) else {})

    def faults(self, model: Any, rows: pd.DataFrame) -> Faults:
        """What this kind of data cannot fit, beyond numbers that are missing or negative."""
        return iter(())

    @property
    def term(self) -> str:
        return self.component or f"{self.table}/{self.name}"


class TotalSeries(Series):
    fleet: str
    """The fleet that made the observations."""
    season: str | None = None
    """The season of rows that name none."""
    fate: Fate = "total"
    """Which captured crab are counted. Discards count live and dead."""
    measure: Literal["biomass", "numbers"] = "biomass"
    """Whether the values are in the model's unit of biomass or of numbers."""
    sex: Sex | None = None
    """The sex that is counted."""
    maturity: Maturity | None = None
    """The maturity class that is counted."""
    shell: Shell | None = None
    """The shell condition that is counted."""
    likelihood: Literal["lognormal", "normal", "squares"] = "lognormal"
    """The distribution of the errors."""
    offset: float = Field(default=0.0, ge=0)
    """Added to observed and predicted before their logs are taken. [as the values]"""
    constant: bool = False
    """Whether each row's term includes half of ln(2 pi)."""

    def faults(self, model: Any, rows: pd.DataFrame) -> Faults:
        modelled = rows["year"].between(model.first_year, model.last_year + (self.table != "catch"))
        used = modelled & (rows["use"] > 0) & (self.weight > 0)
        if self.likelihood != "squares" and getattr(self, "extra_cv", 0.0) == 0.0:
            yield used & (rows["cv"] == 0), "the cv is 0"
        may_be_zero = self.offset > 0 or getattr(self, "zero_catch", "fit") == "effort"
        if self.likelihood != "squares" and not (may_be_zero and self.likelihood != "normal"):
            cause = f"a value of 0 cannot be fitted as {self.likelihood} with a cv"
            yield used & (rows["value"] == 0), cause
        fleets = [fleet for fleet in model.fleets if fleet.name == self.fleet]
        for fleet in fleets if self.likelihood == "lognormal" and not self.offset else ():
            for needed in ("gear", "fishing")[: 1 + (self.table == "catch")]:
                years = [y for rule in getattr(fleet, needed) for y in model.years_in(rule.years)]
                idle = used & (rows["value"] > 0) & ~rows["year"].isin(years)
                yield idle, f"no {needed} rule of {self.fleet} covers this year"


class CatchSeries(TotalSeries):
    table = "catch"
    columns = {**_TOTALS, "effort": 0.0}
    unique = ("series", "year", "season")
    zero_catch: Literal["fit", "effort"] = "fit"
    """With `effort`, a catch of 0 ties F to the row's effort, or adds only its constant."""


class IndexSeries(TotalSeries):
    table = "indices"
    columns = {**_TOTALS, "timing": 0.0}
    unique = ("series", "year", "season", "timing")
    catchability: Annotated[Value, NOT_NEGATIVE] = 1.0
    """The catchability q of this index. It multiplies the gear's."""
    extra_cv: Value = 0.0
    """Error beyond each row's own CV."""
    extra_cv_adds_to: Literal["log_variance", "cv"] = "log_variance"
    """Whether the extra CV adds its own log variance, or its square to the squared CV."""
    precision: float = Field(default=1.0, gt=0)
    """Divides the variance that the rows' CVs give."""


class CompositionSeries(Series):
    """Size compositions. A year's rows are pooled, and so are the classes that they name."""

    table = "size_compositions"
    columns = _SERIES | dict.fromkeys(("season", "sex", "maturity", "shell"), "")  # empty is all
    columns |= dict.fromkeys(("sample_size", "size", "value"), REQUIRED)
    unique = ("series", "year", "season", "sex", "maturity", "shell", "size")
    fleet: str
    """The fleet that took the samples."""
    season: str | None = None
    """The season of rows that name none."""
    fate: Fate = "total"
    """Which captured crab were measured. Discards count live and dead."""
    samples: Literal["catch", "catch_per_f", "stock"] | None = None
    """The season's catch, that catch without its rate, or the stock at the season's start."""
    catchability: Annotated[Value, NOT_NEGATIVE] = 1.0
    """Scales the prediction, which matters only between joined series."""
    edges: tuple[float, ...] | None = None
    """The edges of the data's own size bins. [size]"""
    plus_group: bool = False
    """Whether the last bin takes all larger predicted crab."""
    fold_observed: bool = False
    """Whether observed crab above their sex's last bin are moved into it."""
    tails: tuple[float, float] | None = None
    """The observed shares at which the lower and upper tails are compressed."""
    joined_to: str | None = None
    """An earlier series with which this one is laid end to end, year by year."""
    join_by: Literal["counts", "sample_size", "shares"] = "counts"
    """Joined parts count as written, times their sample sizes, or as shares of those sizes."""
    likelihood: Literal[
        "multinomial", "multinomial_full", "robust_normal", "dirichlet", "dirichlet_multinomial"
    ] = "multinomial"
    """The distribution of the proportions."""
    offset: float = Field(1e-8, ge=0)
    """Added to proportions to keep them away from zero."""
    sample_size_scale: Annotated[Value, NOT_NEGATIVE] = 1.0
    """Multiplies every sample size."""
    dispersion: Annotated[Value | None, POSITIVE] = None
    """The Dirichlet-multinomial's theta, which that likelihood needs."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.likelihood == "dirichlet_multinomial" and self.dispersion is None:
            raise ValueError("the Dirichlet-multinomial needs 'dispersion'")
        check_edges(self.edges)
        return self

    def faults(self, model: Any, rows: pd.DataFrame) -> Faults:
        earlier = takewhile(lambda one: one.name != self.name, model.size_compositions)
        if self.joined_to and self.joined_to not in {s.name for s in earlier if not s.joined_to}:
            yield None, "'joined_to' must name an earlier, unjoined series"
        samples = rows.groupby(["year", "season", "sex", "maturity", "shell"])["sample_size"]
        differs = rows["sample_size"] != samples.transform("first")
        yield differs, "the sample size differs from that of the first bin"
        low, *_, high = self.edges or model.size_edges
        yield (rows["size"] < low) | (rows["size"] >= high), f"the size is outside {low} to {high}"


class IncrementSeries(Series):
    """Molt increments of single crab."""

    table = "increments"
    columns = {**_SERIES, "size": REQUIRED, "increment": REQUIRED, "cv": math.nan}
    sex: Sex = "male"
    """The sex of the crab."""
    likelihood: Literal["gamma", "gamma_relative", "lognormal"] = "gamma"
    """With `gamma_relative`, the gamma term at each crab's best-fitting mean is subtracted."""
    offset: float = Field(default=0.0, ge=0)
    """Added to each observed increment. [size]"""

    def faults(self, model: Any, rows: pd.DataFrame) -> Faults:
        yield (rows["increment"] + self.offset == 0) & (self.weight > 0), "the increment is 0"
        if self.likelihood == "lognormal" and self.weight > 0:
            yield ~(rows["cv"] > 0), "a lognormal increment needs a positive cv"
        rules = [rule for rule in model.growth if rule.sex in (None, self.sex)]
        if any(rule.form in ("by_size", "matrix") or rule.by_individual for rule in rules):
            yield None, "increments need growth that is a formula in size, with a 'scale'"


class MaturitySeries(Series):
    """The mature share of new-shell crab in a survey, by size."""

    table = "maturity"
    columns = {**_SERIES, "size": REQUIRED, "sample_size": REQUIRED, "mature_share": REQUIRED}
    fleet: str
    """The survey that took the samples."""
    season: str | None = None
    """The season of the samples."""
    sex: Sex = "male"
    """The sex of the crab."""
    edges: tuple[float, ...] | None = None
    """The edges of the data's own size bins. [size]"""
    offset: float = Field(default=0.0, ge=0)
    """Added to the predicted total, which divides the mature crab. [numbers]"""
    catchability: Annotated[Value, NOT_NEGATIVE] = 1.0
    """Scales the predicted numbers, which matters only beside the offset."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        check_edges(self.edges)
        return self

    def faults(self, model: Any, rows: pd.DataFrame) -> Faults:
        yield (rows["mature_share"] > 1) & (self.weight > 0), "the mature share is above 1"
        if not model.tracks_maturity:
            yield None, "maturity data need 'tracks_maturity = true'"


class TagSeries(Series):
    """Sizes at release and recapture of tagged crab."""

    table = "tags"
    columns = {**_SERIES, "fleet": REQUIRED, "sex": "male"}  # the year is that of recapture
    columns |= dict.fromkeys(("release_size", "recapture_size", "years_at_liberty"), REQUIRED)
    columns |= {"growth_year": 0, "count": 1.0}  # a growth year of 0 is the first
    offset: float = Field(default=1e-5, ge=0)
    """Added to each probability before its log is taken."""

    def faults(self, model: Any, rows: pd.DataFrame) -> Faults:
        cause = f"a tag may be at liberty for at most {_MOST_YEARS_AT_LIBERTY} years"
        yield rows["years_at_liberty"] > _MOST_YEARS_AT_LIBERTY, cause


class CovariateSeries(Series):
    """An indicator such as bottom temperature: a random process, seen with normal error."""

    table = "covariates"
    columns = {**_SERIES, "value": math.nan, "sd": math.nan}  # no value: a missing year
    unique = ("series", "year")
    affects: str | None = None
    """What it multiplies: `recruitment` or `natural_mortality`, as `random` names them."""
    lag: int = Field(default=0, ge=0, le=30)
    """The time from the indicator to its effect. [years]"""
    form: Form = "ar1"
    """The random process that the indicator's true values follow."""


class CustomSeries(Series):
    """Data of any other kind, which a Python function predicts."""

    table = "custom"
    columns = {**_SERIES, "value": REQUIRED, "sd": 1.0, "x": 0.0}  # x is the function's own
    function: Function
    """A JAX function of the stock, the rows and `arguments`, which predicts each row."""
    arguments: tuple[Value, ...] = ()
    """The values that `function` takes after the rows, each in the rows' years."""
    likelihood: Literal["normal", "lognormal", "python"] = "normal"
    """The distribution of the errors. For the lognormal, `sd` is on the log scale."""
    nll: Function | None = None
    """For `python`, a JAX function of observed, predicted and sd, which gives each row's term."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require_only(self, self.likelihood, {"normal": (), "lognormal": (), "python": ("nll",)})
        return self

    def faults(self, model: Any, rows: pd.DataFrame) -> Faults:
        yield ~np.isfinite(rows["value"] + rows["x"]), "the value or x is not a number"
        yield ~(np.isfinite(rows["sd"]) & (rows["sd"] > 0)), "the sd must be positive"
        if self.likelihood == "lognormal":
            yield rows["value"] <= 0, "a lognormal value must be positive"


def check_edges(edges: tuple[float, ...] | None) -> None:
    if edges is None:
        return
    if len(edges) < 2 or not all(a < b for a, b in pairwise(edges)):
        raise ValueError("bin edges must be two or more increasing numbers")


def observed_from(year: int, season: int, samples: str, lead: int) -> int:
    """The earliest last year that keeps a sample. With a lead, a first-season survey follows it."""
    return year - lead * (season == 0 and samples == "stock")
