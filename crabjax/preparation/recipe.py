"""The settings of a `prepare.toml`: where the raw tables are, and which series to make."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from crabjax.model.observations import check_edges
from crabjax.model.sections import regular_edges
from crabjax.model.settings import Maturity, Ranges, Rules, Settings, Sex, Shell
from crabjax.model.survey.hauls import FieldSettings

MOST_BINS = 300
MOST_REPLICATES = 20_000


def _file_or_frame(given: Any) -> Any:
    if not isinstance(given, str | Path | pd.DataFrame) or (
        isinstance(given, str) and "\0" in given
    ):
        raise ValueError("give the name of a file")
    return given


def _increasing(edges: tuple[float, ...]) -> tuple[float, ...]:
    check_edges(edges)
    return edges


def _fit_for_a_file(name: str) -> str:
    if not (name[:1].isalnum() and all(c.isalnum() or c in "_-. " for c in name)):
        raise ValueError("a name holds only letters, digits, spaces and _ - . ")
    return name


Table = Annotated[Any, AfterValidator(_file_or_frame)]
Name = Annotated[str, Field(max_length=60), AfterValidator(_fit_for_a_file)]
Positive = Annotated[float, Field(gt=0)]
Edges = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...],
    Field(max_length=MOST_BINS + 1),
    BeforeValidator(regular_edges),
    AfterValidator(_increasing),
]
BiomassUnit = Literal["t", "1000 t", "kg", "lb", "1000 lb", "million lb"]
Measure = Literal["biomass", "numbers"]


class Part(Settings):
    model_config = ConfigDict(allow_inf_nan=False)


class Units(Part):
    biomass: BiomassUnit = "t"
    """The unit of biomass in the model's tables."""
    numbers: Literal["crab", "thousands", "millions"] = "millions"
    """The unit of numbers in the model's tables."""


class Weight(Part):
    """Grams per crab are a * size^b. A later rule overrides an earlier one."""

    sex: Sex | None = None
    """The sex that the rule applies to."""
    maturity: Maturity | None = None
    """The maturity class that it applies to, for females only."""
    a: Positive
    """The weight of a crab of 1 mm. [g]"""
    b: Annotated[float, Field(gt=0, le=5)]
    """The power of size."""

    @model_validator(mode="after")
    def _only_females_by_maturity(self) -> Self:
        if self.maturity and self.sex != "female":
            raise ValueError("only females' weights can depend on maturity")
        return self


class Selection(Part):
    sex: Sex | None = None
    """The sex that is counted."""
    maturity: Maturity | None = None
    """The maturity class that is counted."""
    shell: Shell | None = None
    """The shell condition that is counted."""
    from_size: Positive | None = None
    """The smallest size that is counted. [mm]"""
    below_size: Positive | None = None
    """Only crab below this size are counted. [mm]"""


class Total(Selection):
    measure: Measure = "biomass"
    """Whether crab are weighed or counted."""


class SpatialIndex(FieldSettings, Total):
    """A total by a spatio-temporal model. The hauls' areas must be in square nautical miles."""

    grid: Table | None = None
    """A table of the cells to sum. By default they lie near the stations."""


class Sizes(Selection):
    by: tuple[Literal["sex", "maturity", "shell"], ...] = ()
    """Classes that get rows of their own, and share the sample size."""


class SurveySizes(Sizes):
    sample_size: Positive | Literal["effective"] = 100.0
    """The input sample size, or `effective` for the bootstrap's estimate of it."""


class Catch(Total):
    fate: Literal["total", "retained"] = "total"
    """All crab captured, from the observers, or the landings."""
    cv: Positive | None = None
    """The CV that every year is given."""

    @model_validator(mode="after")
    def _landings_are_whole(self) -> Self:
        if self.fate == "retained" and self.model_fields_set & {*Selection.model_fields}:
            raise ValueError("retained catch is that of the landings table, and names no class")
        return self


class CatchSizes(Sizes):
    fate: Literal["total", "retained"] = "total"
    """The observers' crab, or those measured at the dock."""


class CutLine(Part):
    """Mature males have ln(chela height) above intercept + slope * ln(size)."""

    intercept: float
    """The line's intercept. [ln mm]"""
    slope: float
    """The line's slope."""


class Chelae(Part):
    """The mature share of new-shell males, from the heights of their chelae."""

    series: Name = "male"
    """The name of the series in the `maturity` table."""
    edges: Edges | None = None
    """The edges of the size bins in which the share is found. [mm]"""
    cut_line: CutLine | None = None
    ratio: Positive | tuple[Positive, ...] | None = None
    """A male is mature if height over size is at least this; or one for each bin."""

    @model_validator(mode="after")
    def _has_one_cut(self) -> Self:
        if self.cut_line and self.ratio:
            raise ValueError("give 'cut_line' or 'ratio', not both")
        if isinstance(self.ratio, tuple) and len(self.ratio) + 1 != len(self.edges or ()):
            raise ValueError("a list of ratios needs 'edges', and one ratio for each bin")
        return self


class SideBySide(Part):
    """The tows of a net that catches everything, made beside the survey's."""

    hauls: Table
    """The table of that net's tows."""
    specimens: Table
    """The table of the crab in them."""
    knots: int = Field(default=4, ge=2, le=12)
    """The number of knots in the spline of log catchability on size."""
    from_size: Positive = 135.0
    """The smallest size in the single catchability of large crab. [mm]"""


class Survey(Part):
    hauls: Table
    """The table of every haul, with or without crab."""
    specimens: Table
    """The table of the crab that were measured."""
    strata: Table | None = None
    """A table of the strata's areas, to use instead of the hauls' own."""
    years: Ranges = "all"
    """The years to use."""
    districts: tuple[str, ...] | None = None
    """The districts to use."""
    retows: Literal["females", "average", "ignore"] = "females"
    """Whether a retow replaces the first tow for females, is averaged in, or is ignored."""
    replicates: int = Field(default=5000, ge=100, le=MOST_REPLICATES)
    """The number of bootstrap replicates."""
    level: float = Field(default=0.95, gt=0, lt=1)
    """The coverage of the bootstrap's intervals."""
    indices: dict[Name, Total] = {}
    """The totals to estimate, by the name of each series."""
    spatial_indices: dict[Name, SpatialIndex] = {}
    """The totals to estimate by a spatio-temporal model, by the name of each series."""
    size_compositions: dict[Name, SurveySizes] = {}
    """The size compositions to estimate, by the name of each series."""
    maturity: Chelae | None = None
    side_by_side: SideBySide | None = None

    @model_validator(mode="after")
    def _makes_something(self) -> Self:
        totals = self.indices or self.spatial_indices
        if not (totals or self.size_compositions or self.maturity or self.side_by_side):
            raise ValueError("name some 'indices', 'size_compositions' or other product to make")
        return self


class Fishery(Part):
    pots: Table | None = None
    """The table of potlifts, and of the pots that observers measured."""
    totals: Table | None = None
    """Instead of `pots`, a table of total catch where that is known."""
    specimens: Table | None = None
    """The table of the observers' crab."""
    landings: Table | None = None
    """The table of retained catch."""
    dockside: Table | None = None
    """The table of the crab measured from the landings."""
    effort: Table | None = None
    """The table of effort, and perhaps of capture rates."""
    handling_mortality: float | None = Field(default=None, ge=0, le=1)
    """The share of discarded crab that die."""
    largest_sample_size: Positive = 200.0
    """The cap on a composition's input sample size."""
    measured_for_largest: Positive = 27217.4
    """The number measured at which the sample size reaches its cap. [crab]"""
    catch: dict[Name, Catch] = {}
    """The catches to estimate, by the name of each series."""
    size_compositions: dict[Name, CatchSizes] = {}
    """The size compositions to estimate, by the name of each series."""

    @model_validator(mode="after")
    def _has_its_tables(self) -> Self:
        has = {name for name, value in self if value is not None}
        if len(has & {"pots", "totals"}) != ("specimens" in has):
            raise ValueError("'specimens' goes with one of 'pots' and 'totals'")
        needs = {"total": "specimens", "retained": "landings"}
        wanted = {needs[one.fate] for one in self.catch.values()}
        needs["retained"] = "dockside"
        wanted |= {needs[one.fate] for one in self.size_compositions.values()}
        wanted |= {"landings"} if "dockside" in has else set()
        wanted |= {"specimens"} if "handling_mortality" in has else set()
        if wanted - has:
            raise ValueError(f"these settings need the table '{min(wanted - has)}'")
        if not has & {"specimens", "landings", "effort"}:
            raise ValueError("name a table: 'specimens', 'landings' or 'effort'")
        return self


class Growth(Part):
    increments: Table
    """The table of sizes before and after a molt."""
    sizes: tuple[Positive, Positive] = (25.0, 80.0)
    """Two sizes, the smaller first, from which mean growth is reported. [mm]"""

    @model_validator(mode="after")
    def _sizes_differ(self) -> Self:
        if self.sizes[0] >= self.sizes[1]:
            raise ValueError("the second of 'sizes' must be the larger")
        return self


class Cpue(Part):
    table: Table
    """The table of catch records."""
    factors: tuple[str, ...] = ()
    """The columns that enter the model as factors."""
    smooth: tuple[str, ...] = ()
    """The numeric columns that enter it, each as a natural cubic spline."""
    knots: int = Field(default=4, ge=2, le=12)
    """The number of knots in each spline."""


class ModelIndex(Part):
    table: Table
    """The file that VAST or sdmTMB wrote."""
    unit: BiomassUnit | Literal["crab"] | None = None
    """The unit of its estimates, for a file that does not say."""
    category: str | None = None
    """The category to use, if the file has several."""
    stratum: str | None = None
    """The stratum to use, if the file has several."""
    years: Ranges = "all"
    """The years to keep."""


class Recipe(Part):
    format_version: Literal[1] = 1
    """The version of the file's format."""
    units: Units = Units()
    """The units in which the model's tables are written."""
    size_edges: Edges = tuple(np.arange(25.0, 186.0, 5.0).tolist())
    """The edges of the size bins, as a list or as `from`, `to` and `by`. [mm]"""
    weights: Rules[Weight] = ()
    mature_males: Positive | Literal["ogive"] | None = None
    """The size from which males are mature, or `ogive` for the survey's fitted curve. [mm]"""
    surveys: dict[Name, Survey] = {}
    """Trawl surveys, by name."""
    fisheries: dict[Name, Fishery] = {}
    """Fisheries, by name."""
    growth: Growth | None = None
    """A growth curve to fit to molt increments."""
    cpue: dict[Name, Cpue] = {}
    """Indices to standardise from catch records, by name."""
    model_indices: dict[Name, ModelIndex] = {}
    """Indices to read from VAST or sdmTMB, by name."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.surveys or self.fisheries or self.growth or self.cpue or self.model_indices):
            raise ValueError("give some surveys, fisheries, growth, cpue or model_indices")
        surveys, fisheries = self.surveys.values(), self.fisheries.values()
        if self.mature_males == "ogive" and sum(bool(one.maturity) for one in surveys) != 1:
            raise ValueError("mature_males = 'ogive' needs 'maturity' in exactly one survey")
        series: dict[str, list[Any]] = {
            "indices": [
                *(one.indices for one in surveys),
                *(one.spatial_indices for one in surveys),
                self.cpue,
                self.model_indices,
            ],
            "catch": [one.catch for one in fisheries],
            "size_compositions": [
                *(one.size_compositions for one in surveys),
                *(one.size_compositions for one in fisheries),
            ],
            "maturity": [[one.maturity.series] for one in surveys if one.maturity],
        }
        for table, groups in series.items():
            counts = Counter(name.casefold() for names in groups for name in names)
            if repeated := [name for name, count in counts.items() if count > 1]:
                raise ValueError(f"two series of {table} are called '{repeated[0]}'")
        return self
