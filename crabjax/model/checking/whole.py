"""Checks of a whole model, made once before anything is compiled."""

import keyword
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from crabjax.errors import InputError, unknown
from crabjax.model.checking.tables import table_problems
from crabjax.model.checking.usage import uses
from crabjax.model.formula import FUNCTIONS, VARIABLES, names_in, parse_formula
from crabjax.model.observations import KINDS
from crabjax.model.sections import MOST_PARAMETERS, MOST_PHASES, MOST_YEARS, Sections
from crabjax.model.settings import formulas_in

_MOST_SHOWN = 50
M = TypeVar("M", bound=Sections)
_last_sound: list[Any] = [None, None]  # one command checks its model at several doors


def check_model(model: M, source: str | None = None) -> M:
    """Return the model, or raise one error that lists every problem."""
    mappings = [dict(value) for _, value in model if isinstance(value, dict)]  # these can change
    last, its_mappings = _last_sound
    if last is model and its_mappings == mappings:
        return model
    problems = model_problems(model)
    if not problems:
        _last_sound[:] = model, mappings
        return model
    source = source or model.name
    raise refusal(source, [p if ", line " in p else f"{source}: {p}" for p in problems])


def refusal(source: str, problems: list[str]) -> InputError:
    """One error for problems that each say where they are."""
    shown = [problem.rstrip(".") + "." * (problem[-1] != "?") for problem in problems[:_MOST_SHOWN]]
    if len(problems) == 1:
        return InputError(shown[0])
    if len(problems) > _MOST_SHOWN:
        shown.append(f"and {len(problems) - _MOST_SHOWN} more.")
    return InputError(f"{source} has {len(problems)} problems:\n  " + "\n  ".join(shown))


def model_problems(model: Sections) -> list[str]:
    n_years = model.last_year - model.first_year + 1
    if not 1 <= n_years <= MOST_YEARS:
        return [f"the model has {n_years} years; it must have between 1 and {MOST_YEARS}"]
    checks: tuple[Any, ...] = (
        _calendar,
        _parameters,
        _names,
        _classes,
        _growth,
        _fleets,
        _windows,
        _first_year,
        _advice,
    )
    checks = (*checks, table_problems)
    return list(dict.fromkeys(problem for check in checks for problem in check(model)))


def _calendar(model: Sections) -> Iterator[str]:
    for event in ("mating", "molt", "recruit"):
        count = sum(getattr(season, event) for season in model.seasons)
        if count != 1:
            yield f"seasons: exactly one must have '{event} = true', but {count} do"
    for section in ("seasons", "fleets", *KINDS):
        for name, count in Counter(item.name for item in getattr(model, section)).items():
            if count > 1:
                yield f"the name '{name}' is used {count} times"


def _parameters(model: Sections) -> Iterator[str]:
    total = 0
    for name, p in model.parameters.items():
        where = f"parameters.{name}"
        if not name.isidentifier() or keyword.iskeyword(name) or name in (*FUNCTIONS, *VARIABLES):
            yield f"{where}: a name has letters, digits and _, and is no word of a formula"
        if p.length is not None and not 1 <= p.length <= MOST_PARAMETERS:
            yield f"{where}: the length must be between 1 and {MOST_PARAMETERS}"
            continue
        labels = model.labels_of(p)
        count = 1 if labels is None else len(labels)
        total += count
        open_ended = p.years is not None and model.plain(p.years).strip().endswith(
            (":", "all", "last")
        )
        sized = True
        for field in ("start", "phase"):
            given = getattr(p, field)
            if isinstance(given, tuple) and len(given) != count:
                if not (open_ended and 0 < len(given) < count):
                    yield f"{where}: '{field}' has {len(given)} values for {count} elements"
                sized = False
        if np.max(p.phase, initial=0) > MOST_PHASES:
            yield f"{where}: the phase may be at most {MOST_PHASES}"
        if sized:
            start = np.asarray(p.start)
            if ((np.asarray(p.phase) > 0) & ((start < p.lower) | (start > p.upper))).any():
                yield f"{where}: the start value is outside the bounds, {p.lower} to {p.upper}"
    if total > MOST_PARAMETERS:
        yield f"the model has {total} parameters; the limit is {MOST_PARAMETERS}"


def _names(model: Sections) -> Iterator[str]:
    for use in uses(model):
        if use.curve is not None and use.curve not in model.curves:
            yield f"{use.where}: {unknown('curve', use.curve, model.curves)}"
        periods = use.value.values() if isinstance(use.value, Mapping) else [use.value]
        for value in periods:
            if isinstance(value, tuple) and len(value) != model.n_bins:
                yield f"{use.where}: {len(value)} values are given for {model.n_bins} size bins"
        for text in formulas_in(use.value):
            for name, element in names_in(parse_formula(text)):
                parameter = model.parameters.get(name)
                if parameter is None:
                    if name not in VARIABLES or element is not None:
                        yield f"{use.where}: {unknown('parameter', name, model.parameters)}"
                elif element is None:
                    if parameter.length is not None:
                        yield f"{use.where}: say which element of '{name}', as in {name}[1]"
                elif element not in (model.labels_of(parameter) or ()):
                    yield f"{use.where}: '{name}' has no element {element}"


def _classes(model: Sections) -> Iterator[str]:
    for sex, last in model.last_bin.items():
        if not 1 <= last <= model.n_bins:
            yield f"last_bin.{sex}: {last} is not one of the {model.n_bins} size bins"
    for name, curve in model.curves.items():
        if curve.one_at_bin is not None and not 1 <= curve.one_at_bin <= model.n_bins:
            yield f"curves.{name}: {curve.one_at_bin} is not one of the {model.n_bins} size bins"
    for penalty in model.penalties:
        if not set(model.bins_in(penalty.bins or "all")) <= set(model.bins_in("all")):
            yield f"penalties.{penalty.name}: the model has only {model.n_bins} size bins"
    if (model.molting.terminal or model.molting.maturing) and not model.tracks_maturity:
        yield "molting: maturing and the terminal molt need 'tracks_maturity = true'"
    groups = {
        "natural_mortality": model.natural_mortality,
        "weights": model.weights,
        "growth": model.growth,
        "initial.numbers": model.initial.numbers or (),
        "initial.fishing": model.initial.fishing or (),
        **{f"fleets.{fleet.name}": (*fleet.gear, *fleet.fishing) for fleet in model.fleets},
    }
    for where, rules in groups.items():
        for rule in rules:
            if getattr(rule, "sex", None) not in (None, *model.sexes):
                yield f"{where}: a rule is for females, but the model has only males"
            for axis in ("maturity", "shell"):
                if getattr(rule, axis, None) and not getattr(model, f"tracks_{axis}"):
                    yield f"{where}: a rule by {axis} needs 'tracks_{axis} = true'"


def _growth(model: Sections) -> Iterator[str]:
    for sex in model.sexes:
        rules = [rule for rule in model.growth if rule.sex in (None, sex)]
        covered = {year for rule in rules for year in model.years_in(rule.years)}
        missing = sorted(set(range(model.first_year, model.last_year + 1)) - covered)
        if missing:
            yield f"growth: no rule covers {sex}s in {missing[0]}"
        last = model.last_bin.get(sex, model.n_bins)
        for matrix in (rule.matrix for rule in rules if rule.matrix is not None):
            if len(matrix) not in (last, model.n_bins) or {len(r) for r in matrix} != {len(matrix)}:
                yield f"growth: the matrix for {sex}s must be square, with {last} rows"


def _fleets(model: Sections) -> Iterator[str]:
    seasons = [season.name for season in model.seasons]
    if not any(fleet.directed and fleet.fishing for fleet in model.fleets):
        yield "fleets: the overfishing level needs a fishery with 'directed = true'"
    for fleet in model.fleets:
        average = fleet.average
        named = [rule.season for rule in fleet.fishing]
        named += [*(average.equilibrium_seasons or ()), *(average.projection_seasons or ())]
        for season in set(named) - set(seasons):
            yield f"fleets.{fleet.name}: {unknown('season', season, seasons)}"
        effort = model.tables["effort"]
        effort = effort[(effort["fleet"] == fleet.name) & (effort["effort"] > 0)]
        for calibration in (rule.from_effort for rule in fleet.fishing if rule.from_effort):
            years = [y for y in model.years_in(calibration.years) if y <= model.last_year]
            if not effort["year"].isin(years).any():
                yield f"fleets.{fleet.name}: there is no effort in {calibration.years}"


def _first_year(model: Sections) -> Iterator[str]:
    initial, curve = model.initial, model.recruitment.stock_recruit
    if initial.form == "equilibrium" and initial.recruitment is None and curve is None:
        yield "initial: 'equilibrium' needs 'recruitment', unless there is a stock-recruit curve"
    if curve is not None and curve.sd is not None and "recruitment" in model.random:
        yield "recruitment.stock_recruit.sd: random recruitment has its own SD, so leave this out"
    if curve is not None and curve.sd is None and initial.form == "empty":
        yield "initial: a stock that starts empty has no spawners for its stock-recruit curve"
    fleets, seasons = {one.name: one for one in model.fleets}, [one.name for one in model.seasons]

    def opens(gear: Any) -> bool:
        return model.first_year in model.years_in(gear.years)

    for number, rule in enumerate(initial.fishing or (), 1):
        where = f"initial.fishing.{number}"
        if rule.fleet not in fleets:
            yield f"{where}: {unknown('fleet', rule.fleet, fleets)}"
        elif not (model.origin or any(map(opens, fleets[rule.fleet].gear))):
            yield f"{where}: no gear rule of {rule.fleet} covers the first year"
        if rule.season not in (None, *seasons):
            yield f"{where}: {unknown('season', str(rule.season), seasons)}"


def _windows(model: Sections) -> Iterator[str]:
    points = model.reference_points
    fields = ("recruitment_years", "mortality_years", "season_years", "growth_year")
    windows = {f"reference_points.{field}": getattr(points, field) for field in fields}
    for fleet in (fleet for fleet in model.fleets if fleet.fishing):
        for field in ("years", "curve_years", "handling_years"):
            windows[f"fleets.{fleet.name}.average.{field}"] = getattr(fleet.average, field)
    for where, ranges in windows.items():
        if ranges and not any(
            model.first_year <= year <= model.last_year for year in model.years_in(ranges)
        ):
            yield f"{where}: '{ranges}' holds none of the model's years"


def _advice(model: Sections) -> Iterator[str]:
    if split := model.reference_points.winter_and_summer:
        where = "reference_points.winter_and_summer"
        fisheries = [fleet.name for fleet in model.fleets if fleet.directed and fleet.fishing]
        if split.summer_fleet not in fisheries:
            yield f"{where}: {unknown('directed fishery', split.summer_fleet, fisheries)}"
        if split.legal is not None and len(split.legal) != model.n_bins:
            yield f"{where}.legal: {len(split.legal)} values are given for {model.n_bins} size bins"
    indices = {series.name: series for series in model.indices}
    for name in model.fallback.series if model.fallback else ():
        if name not in indices:
            yield f"fallback.series: {unknown('index', name, indices)}"
        elif indices[name].measure != "biomass":
            yield f"fallback.series: '{name}' is in numbers, and the fallback needs biomass"
