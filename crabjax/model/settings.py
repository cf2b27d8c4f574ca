"""The base of every group of settings, and the kinds of value that settings hold."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    AllowInfNan,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
)

from crabjax.model.formula import parse_formula
from crabjax.model.ranges import check_ranges


class Settings(BaseModel):
    """Immutable settings that refuse unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    def but(self, **changes: Any) -> Self:
        """A validated copy with some settings changed."""
        return type(self)(**{**dict(self), **changes})


class Holds(Enum):
    """Marks a setting, so that whatever walks through a model needs no list of names."""

    YEARS = auto()
    VALUE = auto()
    CURVE = auto()


Sex = Literal["male", "female"]
Maturity = Literal["immature", "mature"]
Shell = Literal["new", "old"]


def as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return ", ".join(str(item) for item in value)
    return str(value) if isinstance(value, int) else value


def _written_out(text: str, info: ValidationInfo) -> str:
    """A reader's context may hold "blocks", which replaces the names of sets of years."""
    return check_ranges(info.context["blocks"](text) if info.context else text)


def _as_written(text: str, info: ValidationInfo) -> str:
    """Without a reader's context only the form is checked, and the model checks the names."""
    if info.context:
        _written_out(text, info)
    return text if info.context else check_ranges(text, named=True)


Ranges = Annotated[str, BeforeValidator(as_text), AfterValidator(_written_out)]
"""Years or size bins, such as "1965:1984, 1987, 2005:last"."""
Years = Annotated[str, BeforeValidator(as_text), AfterValidator(_as_written), Holds.YEARS]
"""The same, or an expression such as "1990: & catch(pot)", which stays as it was written."""

Formula = Annotated[float, AllowInfNan(False)] | str
BySize = Formula | tuple[Formula, ...]


def formulas_in(value: Any) -> Iterator[str]:
    """The text of every formula in a value."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for item in value.values():
            yield from formulas_in(item)
    elif isinstance(value, tuple):
        for item in value:
            yield from formulas_in(item)


def _check_value(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, Mapping):
        value = {_as_written(years, info): v for years, v in value.items()}
    for text in formulas_in(value):
        parse_formula(text)
    return value


Value = Annotated[BySize | dict[str, BySize], AfterValidator(_check_value), Holds.VALUE]
"""A number or a formula; a list of them, one per size bin; or a table of either by years.
In a table by years, later entries override earlier ones, and other years are 0."""


@dataclass(frozen=True)
class Within:
    """A setting's range. It holds for a formula's values too, so `checking` applies it."""

    low: float = 0.0
    high: float = math.inf
    may_be_low: bool = True
    usual: tuple[float, float] | None = None  # for its median; outside this is only unlikely

    def __str__(self) -> str:
        if math.isfinite(self.high):
            return f"between {self.low:g} and {self.high:g}"
        return f"{self.low:g} or more" if self.may_be_low else f"above {self.low:g}"


SHARE, NOT_NEGATIVE, POSITIVE = Within(high=1), Within(), Within(may_be_low=False)
# Alaska's crab assessments use 0.18 to about 0.5 a year.
MORTALITY = Within(usual=(0.05, 1.0))


def _one_or_more(value: Any) -> Any:
    return [value] if isinstance(value, Mapping) else value


def _by_name(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    return [{"name": k, **v} if isinstance(v, Mapping) else v for k, v in value.items()]


T = TypeVar("T")
Rules = Annotated[tuple[T, ...], BeforeValidator(_one_or_more)]
"""A list of rules, or a single one."""
Named = Annotated[tuple[T, ...], BeforeValidator(_by_name)]
"""A list of things with names, or a table of them by name."""


class Rule(Settings):
    """Settings for some years and kinds of crab, or all if none are named. Later rules win."""

    years: Years = "all"
    """The years in which the rule applies."""
    sex: Sex | None = None
    """The sex that it applies to."""
    maturity: Maturity | None = None
    """The maturity class that it applies to."""
    shell: Shell | None = None
    """The shell condition that it applies to."""


class Unused(ValueError):
    """Settings that belong to another form."""

    def __init__(self, form: str, names: list[str]) -> None:
        super().__init__(f"'{form}' does not use {', '.join(repr(name) for name in names)}")
        self.names = names


def require_only(settings: Settings, form: str, needs: Mapping[str, tuple[str, ...]]) -> None:
    """Check that the fields which `form` needs are set, and those of other forms are not.

    In `needs`, "a|b" asks for exactly one of two fields and "a?" marks an optional one.
    """

    def fields(entries: tuple[str, ...]) -> set[str]:
        return {name.rstrip("?") for entry in entries for name in entry.split("|")}

    for entry in needs[form]:
        if entry.endswith("?"):
            continue
        names = entry.split("|")
        if sum(getattr(settings, name) is not None for name in names) != 1:
            raise ValueError(f"'{form}' needs {' or '.join(repr(name) for name in names)}")
    others = {name for entries in needs.values() for name in fields(entries)} - fields(needs[form])
    unused = sorted(name for name in others if getattr(settings, name) is not None)
    if unused:
        raise Unused(form, unused)


class Marks(NamedTuple):
    holds: Holds | None
    limits: Within | None
    listed: bool  # a list of values, as a spline's knots are


@functools.cache
def marks_of(kind: Any) -> dict[str, Marks]:
    """What each field holds, and its range, from their declarations."""

    def inside(annotation: Any) -> list[Any]:
        return [annotation, *(part for one in get_args(annotation) for part in inside(one))]

    found = {}
    for name, field in kind.model_fields.items():
        parts = [*field.metadata, *inside(field.annotation)]
        holds = next((part for part in parts if isinstance(part, Holds)), None)
        limits = next((part for part in parts if isinstance(part, Within)), None)
        listed = any(get_origin(part) is tuple and holds in inside(part) for part in parts)
        found[name] = Marks(holds, limits, listed)
    return found


def settings_in(annotation: Any) -> Iterator[type[Settings]]:
    """The groups of settings that a field may hold."""
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        yield annotation
    for argument in get_args(annotation):
        yield from settings_in(argument)
