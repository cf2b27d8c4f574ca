"""Where a model's settings use formulas and curves."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from crabjax.model.formula import names_in, parse_formula
from crabjax.model.sections import Sections
from crabjax.model.settings import Holds, Settings, Within, formulas_in, marks_of

_NOT_SETTINGS = {"tables", "origin", "corrections", "sources", "units", "locate", "blocks"}
_NOT_SETTINGS |= {"earlier"}


class Use(NamedTuple):
    path: tuple[str, ...]  # such as ("fleets", "trawl", "gear", "1", "selectivity")
    years: tuple[int, ...]  # of the rule that holds it
    value: Any = None
    curve: str | None = None
    limits: Within | None = None
    choice: Any = None  # a curve, its name or a constant, where the setting is one of those

    @property
    def where(self) -> str:
        return ".".join(self.path)


def uses(model: Sections) -> Iterator[Use]:
    """Every value and every named curve in the settings."""
    every_year = model.years_in("all")
    for field, item in model:
        if field == "parameters":
            for name, parameter in item.items():
                yield from _within(model, parameter.prior, (field, name, "prior"), every_year)
        elif field not in _NOT_SETTINGS:
            yield from _within(model, item, (field,), every_year)


def parameter_years(model: Sections, use: Use) -> Iterator[tuple[str, int]]:
    """Each name in a value, with the first year in which it acts there."""
    periods = use.value if isinstance(use.value, Mapping) else {"all": use.value}
    for ranges, value in periods.items():
        years = set(use.years) & set(model.years_in(ranges))
        for text in formulas_in(value) if years else ():
            for name in names_in(parse_formula(text)):
                yield name.name, min(years)


def used_parameters(model: Sections) -> set[str]:
    return {name for use in uses(model) for name, _ in parameter_years(model, use)}


def _within(
    model: Sections, item: Any, path: tuple[str, ...], years: tuple[int, ...]
) -> Iterator[Use]:
    if isinstance(item, Settings):
        own = getattr(item, "years", None)
        if own and path[-1] not in ("average", "from_effort"):
            years = model.years_in(own)
        for field, value in item:
            here = (*path, field)
            if value is None:
                continue
            holds, limits, listed = marks_of(type(item))[field]
            if holds is Holds.CURVE:
                name = value if isinstance(value, str) else None
                yield Use(here, years, curve=name, limits=limits, choice=value)
            if _holds_settings(value):
                yield from _within(model, value, here, years)
            elif listed:
                yield from (Use(here, years, one) for one in value)
            elif holds is Holds.VALUE or (limits and not holds):
                yield Use(here, years, value, limits=limits)
    elif isinstance(item, Mapping):
        for name, value in item.items():
            yield from _within(model, value, (*path, name), years)
    elif isinstance(item, tuple):
        for position, value in enumerate(item, 1):
            yield from _within(model, value, (*path, getattr(value, "name", str(position))), years)


def _holds_settings(value: Any) -> bool:
    first = value[0] if isinstance(value, tuple) and value else value
    return isinstance(first, Settings)
