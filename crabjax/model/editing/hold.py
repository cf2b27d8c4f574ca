"""Settings with their years written out, and settings held at one year's values."""

from collections.abc import Iterable, Mapping
from typing import Any

from crabjax.model.fleets import Average, Fishing, FromEffort
from crabjax.model.formula import Name, Tree, names_in, parse_formula
from crabjax.model.ranges import as_ranges
from crabjax.model.settings import Holds, Settings, formulas_in, marks_of
from crabjax.model.stock import Model


def pinned(model: Model, item: Any) -> Any:
    """The same settings, in years that stay put when the model's last year moves.

    The averaging windows of reference points are left to move.
    """
    if isinstance(item, tuple):
        return tuple(pinned(model, part) for part in item)
    if isinstance(item, Mapping):
        by_years: dict[str, Any] = {}
        for key, value in item.items():
            years = as_years(model.years_in(key))
            by_years.pop(years, None)  # later entries override earlier ones
            by_years[years] = value
        return by_years
    if not isinstance(item, Settings):
        return item
    changes = {field: pinned(model, value) for field, value in item}
    if changes.get("years") and not isinstance(item, Average):
        last = model.last_year + (not isinstance(item, Fishing | FromEffort))
        changes["years"] = as_years(y for y in model.years_in(changes["years"]) if y <= last)
    return item.model_copy(update=changes)


def as_years(years: Iterable[int]) -> str:
    return as_ranges(year for year in years if year > 0) or "1:0"


def frozen(model: Model, item: Any, year: int) -> Any:
    """A value, a curve or a rule that is in every year what `item` is in `year`."""
    if isinstance(item, Mapping):
        return frozen(model, in_force(model, item, year), year)
    if isinstance(item, tuple):
        return tuple(frozen(model, part, year) for part in item)
    if isinstance(item, str):
        return _text(model, parse_formula(item), year) if by_year(model, item) else item
    if not isinstance(item, Settings):
        return item
    holds = {field: marks.holds for field, marks in marks_of(type(item)).items()}
    changes = {k: frozen(model, value, year) for k, value in item if holds[k] is Holds.VALUE}
    for field in (field for field in holds if holds[field] is Holds.CURVE):
        curve = getattr(item, field)
        curve = model.curves[curve] if isinstance(curve, str) else curve
        if isinstance(curve, Settings):
            applies = year in model.years_in(dict(curve)["years"])
            changes[field] = frozen(model, curve, year) if applies else 0.0
    return item.model_copy(update={**changes, "years": "all"})


def by_year(model: Model, value: Any) -> tuple[str, ...]:
    """The names in a value's formulas that change with the year."""
    trees = map(parse_formula, formulas_in(value))
    names = {name for tree in trees for name in names_in(tree, within_sums=False)}
    return tuple(sorted(name.name for name in names if _changes(model, name)))


def _changes(model: Model, name: Name) -> bool:
    parameter = model.parameters.get(name.name)
    return name.element is None and bool(parameter.years if parameter else name.name == "year")


def _text(model: Model, tree: Tree, year: int | None) -> str:
    """Inside a sum or a mean, `year` is None, and names keep their meaning."""
    if isinstance(tree, float):
        return repr(tree)
    if isinstance(tree, Name):
        if year is None or not _changes(model, tree):
            return tree.name if tree.element is None else f"{tree.name}[{tree.element}]"
        if tree.name == "year":
            return str(year)
        has_year = year in (model.labels_of(model.parameters[tree.name]) or ())
        return f"{tree.name}[{year}]" if has_year else "0"
    if tree.function == "lag" and year is not None:
        return _text(model, tree.arguments[0], year - 1)
    inner = None if tree.function in ("sum", "mean") else year
    parts = [_text(model, argument, inner) for argument in tree.arguments]
    if tree.function.isalpha():
        return f"{tree.function}({', '.join(parts)})"
    return f"({tree.function.join(parts)})"


def in_force(model: Model, value: Any, year: int) -> Any:
    """The part of a value that applies in a year."""
    if not isinstance(value, Mapping):
        return value
    return next((value[key] for key in reversed(value) if year in model.years_in(key)), 0.0)
