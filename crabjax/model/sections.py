"""The sections of a size-structured model's settings, and what can be read from them."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, ConfigDict, Field, InstanceOf, field_validator

from crabjax.errors import InputError
from crabjax.model import biology, observations
from crabjax.model import conventions as known
from crabjax.model.curves import Curve
from crabjax.model.data_tables import Tables, complete_tables
from crabjax.model.editing.blocks import Blocks, catch_rows
from crabjax.model.editing.estimates import Earlier
from crabjax.model.fleets import Fleet
from crabjax.model.parameters import Parameter, Penalty
from crabjax.model.ranges import check_ranges, expand, is_plain
from crabjax.model.reference_points import Fallback, ReferencePoints
from crabjax.model.settings import Named, Rules, Settings, Sex, as_text

MOST_YEARS = 1000
MOST_BINS = 400
MOST_FLEETS = 50
MOST_SEASONS = 24
MOST_PARAMETERS = 20_000
MOST_PHASES = 99

_EVIDENCE = {
    "option": "as was asked",
    "objective": "which gives the author's objective",
    "stamp": "which wrote the results in its folder",
    "comment": "which a comment in its files names",
    "grammar": "the only version that fits its files",
    "assumption": "by assumption: the layout of its files fits other versions too",
    "conversion": "and then converted",
}


class Units(Settings):
    biomass: str = "t"
    """The label of biomass, which is numbers times `weight`."""
    numbers: str = "crab"
    """The label of numbers of crab."""
    size: str = "mm"
    """The label of sizes."""


class Slot(Settings):
    """One position in an original program's parameter file."""

    label: str
    element: str | None = None  # None where the position is only a placeholder
    placeholder: float = 0.0


class Origin(Settings):
    """The program that a model was imported from, and the order of its parameter file."""

    program: str
    slots: tuple[Slot, ...] = ()
    version: str | None = None  # whose arithmetic the model has
    evidence: str = "conversion"  # for that version: one of `_EVIDENCE`
    possible: tuple[str, ...] = ()  # a release of each version whose files look like these
    settled: bool = Field(default=False, exclude=True)  # whether the objective has been consulted
    file: Path | None = Field(default=None, exclude=True)  # the main one
    varied: tuple[str, ...] = Field(default=(), exclude=True)  # parameters that a variation fixed

    def sentence(self) -> str:
        if self.version is None:
            return f"The model was converted from {self.program}."
        return f"The model was read as {self.program} {self.version}, {_EVIDENCE[self.evidence]}."

    def summary(self) -> dict[str, Any]:
        told = self.model_dump(include={"program", "version", "evidence", "possible"})
        return {**told, "sentence": self.sentence()}


class Sections(Settings):
    """`check_model` finds what single settings cannot show, such as an unknown name."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    name: str
    """The model's name, shown in results."""
    source: str = ""
    """Where its data and settings come from, shown in results."""
    notes: tuple[str, ...] = ()
    """Remarks to show in results."""
    units: Units = Units()
    """The labels of the model's units. Nothing is converted."""
    calendar_years: bool = False
    """Whether the report writes 2021, rather than the crab year 2021/22."""
    first_year: int = Field(ge=1, le=9000)
    """The first year of the model."""
    last_year: int = Field(ge=1, le=9000)
    """The last year with fishing. A survey may follow it."""
    size_edges: tuple[float, ...] = Field(max_length=MOST_BINS + 1)
    """The edges of the size bins, as a list or as `from`, `to` and `by`. [size]"""
    sexes: tuple[Sex, ...] = ("male",)
    """The sexes in the model: males alone, or males and then females."""
    last_bin: dict[Sex, int] = {}
    """For each sex, the number of the size bin in which its growth stops."""
    tracks_maturity: bool = False
    """Whether immature and mature crab are kept apart."""
    tracks_shell: bool = False
    """Whether new-shell and old-shell crab are kept apart."""
    blocks: dict[str, Annotated[str, BeforeValidator(as_text)]] = {}
    """Names for sets of years, to use wherever years are asked for."""
    seasons: Named[biology.Season] = Field(default=biology.USUAL_SEASONS, max_length=MOST_SEASONS)
    parameters: dict[str, Parameter] = {}
    curves: dict[str, Curve] = {}
    recruitment: biology.Recruitment
    """How many crab enter the stock each year, and at which sizes."""
    natural_mortality: Rules[biology.NaturalMortality]
    """The rate at which crab die of causes other than fishing."""
    growth: Rules[biology.Growth]
    molting: biology.Molting = biology.Molting()
    """Which crab molt, and which of them mature."""
    weights: Rules[biology.Weight]
    mature_biomass: biology.MatureBiomass = biology.MatureBiomass()
    initial: biology.FirstYear = biology.FirstYear()
    fleets: Named[Fleet] = Field(max_length=MOST_FLEETS)
    reference_points: ReferencePoints = ReferencePoints()
    fallback: Fallback | None = None
    catch: Named[observations.CatchSeries] = ()
    """Series of catch, in biomass or numbers."""
    indices: Named[observations.IndexSeries] = ()
    """Series of abundance, from surveys or from catch per unit of effort."""
    size_compositions: Named[observations.CompositionSeries] = ()
    increments: Named[observations.IncrementSeries] = ()
    maturity: Named[observations.MaturitySeries] = ()
    tags: Named[observations.TagSeries] = ()
    covariates: Named[observations.CovariateSeries] = ()
    custom: Named[observations.CustomSeries] = ()
    tables: Mapping[str, pd.DataFrame] = Field(default={}, validate_default=True, repr=False)
    penalties: Named[Penalty] = ()
    random: dict[str, observations.Form] = {}
    """The form of each random process, by its name, such as `recruitment`."""
    conventions: tuple[str, ...] = ()
    """The faults and habits of an original program that the model keeps."""
    corrections: dict[str, Any] = {}
    """The corrected form of sections that have a fault written into them."""
    origin: Origin | None = Field(default=None, repr=False)
    sources: dict[str, str] = {}  # the SHA-256 of each input file
    earlier: InstanceOf[Earlier] | None = Field(default=None, exclude=True, repr=False)
    # Puts a setting's file and line before a message that starts with its path.
    locate: Callable[[str], str] | None = Field(default=None, exclude=True, repr=False)

    @field_validator("parameters", mode="before")
    @classmethod
    def _numbers_are_fixed(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        fixed = {k: {"start": v, "phase": 0} for k, v in given.items() if type(v) in (int, float)}
        return {**given, **fixed}

    @field_validator("size_edges", mode="before")
    @classmethod
    def _edges_may_be_regular(cls, given: Any) -> Any:
        return regular_edges(given)

    @field_validator("size_edges")
    @classmethod
    def _edges_increase(cls, edges: tuple[float, ...]) -> tuple[float, ...]:
        observations.check_edges(edges)
        if edges[0] < 0 or not np.isfinite(edges[-1]):
            raise ValueError("bin edges must be finite and not negative")
        return edges

    @field_validator("sexes")
    @classmethod
    def _males_come_first(cls, sexes: tuple[Sex, ...]) -> tuple[Sex, ...]:
        if sexes not in (("male",), ("male", "female")):
            raise ValueError("the sexes must be ['male'] or ['male', 'female']")
        return sexes

    @field_validator("tables", mode="wrap")
    @classmethod
    def _tables_are_whole(cls, tables: Any, validated: Callable[[Any], Any]) -> Tables:
        return tables if isinstance(tables, Tables) else complete_tables(validated(tables))

    @cached_property
    def _blocks(self) -> Blocks:
        series = {one.name: {"fleet": one.fleet, "season": one.season or ""} for one in self.catch}
        catch = catch_rows(self.tables["catch"], series)
        return Blocks(self.blocks, catch, self.first_year, self.last_year)

    def plain(self, years: str) -> str:
        """A set of years without the names of blocks or catch(FLEET), as the data now stand."""
        try:
            return years if is_plain(years) else check_ranges(self._blocks(years))
        except ValueError as error:
            raise InputError(f"{self.name}: in the years '{years}', {error}") from None

    @field_validator("conventions")
    @classmethod
    def _conventions_exist(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        choices = [*known.FAULTS, *known.HABITS]
        for name in names:
            if name not in choices:
                raise ValueError(f"'{name}' is not a convention; choose from {', '.join(choices)}")
        return names

    @property
    def n_bins(self) -> int:
        return len(self.size_edges) - 1

    @property
    def midpoints(self) -> np.ndarray:
        edges = np.asarray(self.size_edges)
        return (edges[:-1] + edges[1:]) / 2

    def years_in(self, ranges: str) -> tuple[int, ...]:
        """An open-ended range includes the year after the last, which can have a survey."""
        return expand(self.plain(ranges), self.first_year, self.last_year, self.last_year + 1)

    def bins_in(self, ranges: str) -> tuple[int, ...]:
        return expand(ranges, 1, self.n_bins)

    def fleet(self, name: str) -> Fleet:
        return next(fleet for fleet in self.fleets if fleet.name == name)

    def season_of(self, fleet: str, named: str | None, year: int) -> int:
        """The position of a named season; else of the one that the fleet fishes; else the first."""
        fishing = self.fleet(fleet).fishing
        rules = [rule for rule in fishing if year in self.years_in(rule.years)] or fishing
        name = named or (rules[0].season if rules else self.seasons[0].name)
        return [season.name for season in self.seasons].index(name)

    def survey_lead(self) -> int:
        """1 if a survey follows the last year, so that one follows each peel's too; else 0."""
        surveys = (
            self.tables[kind]["year"] for kind in ("indices", "size_compositions", "maturity")
        )
        follows = any((years == self.last_year + 1).any() for years in surveys)
        return int(follows or "peel_keeps_next_survey" in self.conventions)

    def labels_of(self, parameter: Parameter) -> tuple[int, ...] | None:
        """A vector's years, bins or positions. An open-ended one stops at the last year."""
        if parameter.years is not None:
            return expand(self.plain(parameter.years), self.first_year, self.last_year)
        if parameter.bins is not None:
            return self.bins_in(parameter.bins)
        return None if parameter.length is None else tuple(range(1, parameter.length + 1))

    def elements(self) -> pd.DataFrame:
        """A row for each stored value, in order. `start`, `lower` and `upper` are natural."""
        slots = self.origin.slots if self.origin else ()
        original = {slot.element: slot.label for slot in slots}
        rows = []
        for name, p in self.parameters.items():
            labels: tuple[int | None, ...] | None = self.labels_of(p)
            labels = (None,) if labels is None else labels
            starts, phases = one_each(p.start, len(labels), 0.0), one_each(p.phase, len(labels))
            for label, start, phase in zip(labels, starts, phases, strict=True):
                element = name if label is None else f"{name}[{label}]"
                year, size_bin = (label if p.years else None), (label if p.bins else None)
                facts = (p.scale, start, p.lower, p.upper, phase, original.get(element, ""))
                rows.append((element, name, year, size_bin, *facts, p.jitter))
        columns = "name parameter year bin scale start lower upper phase original jitter"
        return pd.DataFrame(rows, columns=columns.split()).astype({"year": "Int64", "bin": "Int64"})

    def natural(self, stored: Mapping[str, float]) -> dict[str, float]:
        """Values on the scale of estimation as natural ones, with rounding kept within bounds."""
        values = {}
        for element, value in stored.items():
            p = self.parameters[element.partition("[")[0]]
            natural = float(p.natural(np.asarray(value)))
            within = min(max(natural, p.lower), p.upper)
            values[element] = within if math.isclose(within, natural) else natural
        return values

    def faults(self) -> dict[str, str]:
        """The faults of an original program that this model keeps, with what each does."""
        return {name: known.FAULTS[name] for name in self.conventions if name in known.FAULTS}


def one_each(given: Any, count: int, filler: float | None = None) -> list[Any]:
    """A list may fall short of an open-ended vector: new years take `filler`, or the last."""
    if not isinstance(given, tuple):
        return [given] * count
    rest = given[-1] if filler is None or min(given) > 0 else filler
    return [*given, *[rest] * count][:count]


def regular_edges(given: Any) -> Any:
    """Expands a table of `from`, `to` and `by`, and leaves a list of edges as it is."""
    if not isinstance(given, Mapping):
        return given
    if set(given) != {"from", "to", "by"} or {*map(type, given.values())} - {int, float}:
        raise ValueError("give a list of edges, or the numbers 'from', 'to' and 'by'")
    count = (given["to"] - given["from"]) / given["by"] if given["by"] else 0
    if not 1 <= count <= MOST_BINS or abs(count - round(count)) > 1e-9:
        raise ValueError(f"that must make a whole number of bins, from 1 to {MOST_BINS}")
    return [given["from"] + given["by"] * step for step in range(round(count) + 1)]
