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
    numbers: Literal["crab", "thousands", "millions"] = "millions"


class Weight(Part):
    """Grams per crab are a * size^b. A later rule overrides an earlier one."""

    sex: Sex | None = None
    maturity: Maturity | None = None
    a: Positive
    b: Annotated[float, Field(gt=0, le=5)]

    @model_validator(mode="after")
    def _only_females_by_maturity(self) -> Self:
        if self.maturity and self.sex != "female":
            raise ValueError("only females' weights can depend on maturity")
        return self


class Selection(Part):
    """A class of crab; all of them where nothing is named."""

    sex: Sex | None = None
    maturity: Maturity | None = None
    shell: Shell | None = None
    from_size: Positive | None = None  # the first size edge unless given
    below_size: Positive | None = None


class Total(Selection):
    measure: Measure = "biomass"


class Sizes(Selection):
    """A size composition, whose classes `by` are laid end to end."""

    by: tuple[Literal["sex", "maturity", "shell"], ...] = ()


class SurveySizes(Sizes):
    sample_size: Positive | Literal["effective"] = 100.0


class Catch(Total):
    fate: Literal["total", "retained"] = "total"
    cv: Positive | None = None  # 0.2 for total catch and 0.05 for retained, unless given

    @model_validator(mode="after")
    def _landings_are_whole(self) -> Self:
        if self.fate == "retained" and self.model_fields_set & {*Selection.model_fields}:
            raise ValueError("retained catch is that of the landings table, and names no class")
        return self


class CatchSizes(Sizes):
    fate: Literal["total", "retained"] = "total"


class CutLine(Part):
    """Mature males have ln(chela height) above intercept + slope * ln(size)."""

    intercept: float
    slope: float


class Chelae(Part):
    """With no cut line and no ratio, a mixture of two regressions finds the line."""

    series: Name = "male"
    edges: Edges | None = None  # every 10 mm unless given
    cut_line: CutLine | None = None
    ratio: Positive | tuple[Positive, ...] | None = None  # of height to size; or one for each bin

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
    specimens: Table
    knots: int = Field(default=4, ge=2, le=12)
    from_size: Positive = 135.0  # of the crab in the single catchability


class Survey(Part):
    hauls: Table
    specimens: Table
    strata: Table | None = None
    years: Ranges = "all"
    districts: tuple[str, ...] | None = None
    retows: Literal["females", "average", "ignore"] = "females"
    replicates: int = Field(default=5000, ge=100, le=MOST_REPLICATES)
    level: float = Field(default=0.95, gt=0, lt=1)
    indices: dict[Name, Total] = {}
    size_compositions: dict[Name, SurveySizes] = {}
    maturity: Chelae | None = None
    side_by_side: SideBySide | None = None

    @model_validator(mode="after")
    def _makes_something(self) -> Self:
        if not (self.indices or self.size_compositions or self.maturity or self.side_by_side):
            raise ValueError("name some 'indices', 'size_compositions' or other product to make")
        return self


class Fishery(Part):
    pots: Table | None = None
    totals: Table | None = None  # instead of pots, where the total catch is known
    specimens: Table | None = None
    landings: Table | None = None
    dockside: Table | None = None
    effort: Table | None = None
    handling_mortality: float | None = Field(default=None, ge=0, le=1)
    largest_sample_size: Positive = 200.0
    measured_for_largest: Positive = 27217.4  # that of the 2018 Tanner crab assessment
    catch: dict[Name, Catch] = {}
    size_compositions: dict[Name, CatchSizes] = {}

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
    sizes: tuple[Positive, Positive] = (25.0, 80.0)  # where the mean is reported

    @model_validator(mode="after")
    def _sizes_differ(self) -> Self:
        if self.sizes[0] >= self.sizes[1]:
            raise ValueError("the second of 'sizes' must be the larger")
        return self


class Cpue(Part):
    table: Table
    factors: tuple[str, ...] = ()
    smooth: tuple[str, ...] = ()  # numeric columns, each a natural cubic spline
    knots: int = Field(default=4, ge=2, le=12)


class ModelIndex(Part):
    table: Table
    unit: BiomassUnit | Literal["crab"] | None = None
    category: str | None = None
    stratum: str | None = None
    years: Ranges = "all"


class Recipe(Part):
    format_version: Literal[1] = 1
    units: Units = Units()
    size_edges: Edges = tuple(np.arange(25.0, 186.0, 5.0).tolist())
    weights: Rules[Weight] = ()
    mature_males: Positive | Literal["ogive"] | None = None  # or the size from which they are
    surveys: dict[Name, Survey] = {}
    fisheries: dict[Name, Fishery] = {}
    growth: Growth | None = None
    cpue: dict[Name, Cpue] = {}
    model_indices: dict[Name, ModelIndex] = {}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.surveys or self.fisheries or self.growth or self.cpue or self.model_indices):
            raise ValueError("give some surveys, fisheries, growth, cpue or model_indices")
        surveys, fisheries = self.surveys.values(), self.fisheries.values()
        if self.mature_males == "ogive" and sum(bool(one.maturity) for one in surveys) != 1:
            raise ValueError("mature_males = 'ogive' needs 'maturity' in exactly one survey")
        series: dict[str, list[Any]] = {
            "indices": [*(one.indices for one in surveys), self.cpue, self.model_indices],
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
