"""What a name such as "natural_mortality/male" or "fishing/pot" refers to in a model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from crabjax.errors import unknown
from crabjax.model.checking.usage import uses
from crabjax.model.fleets import Fleet
from crabjax.model.formula import names_in, parse_formula
from crabjax.model.ranges import as_ranges
from crabjax.model.settings import Value, formulas_in
from crabjax.model.stock import Model

KINDS = ("recruitment", "natural_mortality", "fishing", "catchability", "selectivity")
_CURVE_SETTINGS: tuple[str, ...] = ("z50", "peak", "z95", "slope", "width")
_CURVE_SETTINGS += ("z50_down", "slope_down", "peak_down", "width_down")


class Target(NamedTuple):
    vectors: list[str]  # the estimated vectors by year that it already has
    years: str  # of new deviations, if it has none
    scaled: Callable[[Model, str], Model]  # multiplies it by a formula


def each_process(model: Model, name: str) -> list[str]:
    """Fishing, catchability or selectivity alone stands for each that the model has."""
    indexed = {series.fleet for series in model.indices if series.weight}
    in_curves = (use.value for use in uses(model) if use.path[0] == "curves")
    found = {
        "fishing": [f"fishing/{f.name}" for f in model.fleets if any(r.rate for r in f.fishing)],
        "catchability": [f"catchability/{f.name}" for f in model.fleets if f.name in indexed],
        "selectivity": _vectors(model, in_curves) if name == "selectivity" else [],
    }.get(name, [name])
    if not found:
        example = "selectivity/CURVE" if name == "selectivity" else f"{name}/FLEET"
        raise ValueError(f"the model has no deviations of {name}. Say where, as in {example}")
    return found


def target_of(model: Model, name: str) -> Target:
    kind, *rest = name.split("/")
    if kind == "recruitment" and not rest:
        return Target(_recruitment_vectors(model), "first:last", _recruitment)
    if kind == "natural_mortality":
        return _mortality(model, rest)
    if kind in ("fishing", "catchability") and rest:
        fleet = _chosen("fleet", "/".join(rest), [fleet.name for fleet in model.fleets])
        return (_fishing if kind == "fishing" else _catchability)(model, model.fleet(fleet))
    if kind == "selectivity" and len(rest) in (1, 2):
        return _selectivity(model, *rest)
    vectors = _vectors(model, list(model.parameters))
    if name not in vectors:
        cause = unknown("random process", name, [*KINDS, *vectors])
        choices = f"Choose from {', '.join(KINDS)}, or name an estimated vector by year"
        raise ValueError(cause if cause.endswith("?") else f"{cause}. {choices}")
    return Target([name], "", lambda model, _: model)


def _chosen(kind: str, name: str, choices: list[str]) -> str:
    if name not in choices:
        raise ValueError(f"there is no {kind} '{name}'; choose from {', '.join(choices)}")
    return name


def _vectors(model: Model, values: Iterable[Any]) -> list[str]:
    trees = (parse_formula(text) for value in values for text in formulas_in(value))
    names = dict.fromkeys(name.name for tree in trees for name in names_in(tree))
    found = ((name, model.parameters.get(name)) for name in names)
    return [name for name, p in found if p and p.years is not None and np.max(p.phase) > 0]


def _times(value: Value, factor: str) -> Any:
    if isinstance(value, Mapping):
        return {years: _times(own, factor) for years, own in value.items()}
    if isinstance(value, tuple):
        return tuple(_times(own, factor) for own in value)
    return f"({value}) * {factor}"


def _recruitment_vectors(model: Model) -> list[str]:
    """A vector that ends before the first index only builds the starting stock, and is left.

    The data see little but the sum of those recruits, so their density can have several modes.
    """
    vectors = _vectors(model, [model.recruitment.numbers])
    first = min(model.tables["indices"]["year"], default=model.first_year)
    seen = [v for v in vectors if max(model.labels_of(model.parameters[v]) or [0]) >= first]
    return seen or vectors


def _recruitment(model: Model, factor: str) -> Model:
    own = model.recruitment
    return model.but(recruitment=own.but(numbers=_times(own.numbers, factor)))


def _mortality(model: Model, words: list[str]) -> Target:
    axes: dict[str, str] = dict.fromkeys(model.sexes, "sex")
    axes |= dict.fromkeys(("immature", "mature") * model.tracks_maturity, "maturity")
    chosen = {axes[_chosen("class of crab", word, list(axes))]: word for word in words}
    if len(chosen) < len(words):
        raise ValueError("natural_mortality takes at most one sex and one maturity")

    def overlaps(rule: Any) -> bool:
        return all(getattr(rule, axis) in (None, word) for axis, word in chosen.items())

    def scaled(model: Model, factor: str) -> Model:
        """A rule that covers other crab too is followed by a narrower one."""
        rules = []
        for rule in model.natural_mortality:
            narrow = rule.but(**chosen)
            rules += [rule] * (narrow != rule)
            rules += [narrow.but(rate=_times(rule.rate, factor))] * overlaps(rule)
        return model.but(natural_mortality=tuple(rules))

    inside = [rule.rate for rule in model.natural_mortality if rule.but(**chosen) == rule]
    # A process of one class is added to any that the whole stock has.
    vectors = [name for name in _vectors(model, inside) if model.parameters[name].process is None]
    return Target(vectors, "first:last", scaled)


def _with_fleet(model: Model, fleet: Fleet) -> Model:
    return model.but(fleets=tuple(fleet if f.name == fleet.name else f for f in model.fleets))


def _fishing(model: Model, fleet: Fleet) -> Target:
    rules = [rule for rule in fleet.fishing if rule.rate is not None]
    if not rules:
        raise ValueError(f"{fleet.name} has no capture rate of its own to make random")

    def scaled(model: Model, factor: str) -> Model:
        new = (r if r.rate is None else r.but(rate=_times(r.rate, factor)) for r in fleet.fishing)
        return _with_fleet(model, fleet.but(fishing=tuple(new)))

    years = _within(model, (year for rule in rules for year in model.years_in(rule.years)), 0)
    return Target(_vectors(model, (rule.rate for rule in rules)), years, scaled)


def _catchability(model: Model, fleet: Fleet) -> Target:
    series, table = [s for s in model.indices if s.fleet == fleet.name], model.tables["indices"]
    rows = table[table["series"].isin([s.name for s in series]) & (table["use"] > 0)]
    if rows.empty:
        raise ValueError(f"{fleet.name} has no index, so it has no catchability to make random")

    def scaled(model: Model, factor: str) -> Model:
        gear = (rule.but(catchability=_times(rule.catchability, factor)) for rule in fleet.gear)
        return _with_fleet(model, fleet.but(gear=tuple(gear)))

    values = [*(rule.catchability for rule in fleet.gear), *(s.catchability for s in series)]
    return Target(_vectors(model, values), _within(model, rows["year"], 1), scaled)


def _selectivity(model: Model, name: str, setting: str | None = None) -> Target:
    curve = model.curves[_chosen("curve", name, list(model.curves))]
    settings = [field for field in _CURVE_SETTINGS if getattr(curve, field) is not None]
    if not settings:
        raise ValueError(f"the curve {name} has no z50, peak, slope or width to make random")
    field = _chosen(f"setting of {name} called", setting or settings[0], settings)

    def scaled(model: Model, factor: str) -> Model:
        new = curve.but(**{field: _times(getattr(curve, field), factor)})
        return model.but(curves={**model.curves, name: new})

    surveys = [("fleets", fleet.name) for fleet in model.fleets if not fleet.fishing]
    using = [use for use in uses(model) if use.curve == name]
    lead = model.survey_lead() * any(use.path[:2] in surveys for use in using)
    years = {year for use in using for year in use.years} & set(model.years_in(curve.years))
    return Target(_vectors(model, [getattr(curve, field)]), _within(model, years, lead), scaled)


def _within(model: Model, years: Iterable[int], lead: int) -> str:
    kept = sorted({int(y) for y in years if model.first_year <= y <= model.last_year + lead})
    return as_ranges(kept or [model.first_year])
