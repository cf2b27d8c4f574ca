"""Turns `random` and `covariates` into the parameters and formulas that they stand for."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, get_args

from crabjax.errors import InputError, unknown
from crabjax.model.checking.usage import uses
from crabjax.model.checking.whole import check_model
from crabjax.model.editing.random_targets import Target, each_process, target_of
from crabjax.model.formula import names_in, parse_formula
from crabjax.model.observations import CovariateSeries, Form
from crabjax.model.parameters import Parameter
from crabjax.model.settings import formulas_in
from crabjax.model.stock import Model

SD_LIMITS = (1e-3, 10.0)
LARGEST_CORRELATION = 0.99
_FEWEST_YEARS = 3


def with_random(model: Model, options: Iterable[str]) -> Model:
    """The model with more random processes, each written as PROCESS or PROCESS=FORM."""
    random: dict[str, str] = dict(model.random)
    for option in (part for text in options for part in text.split(",")):
        name, _, form = (part.strip() for part in option.partition("="))
        random[name] = form or random.get(name, "independent")
        if random[name] not in get_args(Form):
            raise InputError(f"'{form}' is not a form; choose from {', '.join(get_args(Form))}.")
    return model.but(random=random)


def parameter_name(process: str, role: str) -> str:
    """The role is a word such as "devs", "process_sd" or "effect"."""
    return re.sub(r"\W+", "_", process) + f"_{role}"


def forms_of(model: Model) -> dict[str, Form]:
    """Every process of a model that has been spelt out."""
    return {**model.random, **{series.name: series.form for series in model.covariates}}


def process_parameters(model: Model) -> set[str]:
    """The names that the processes' densities use, though no formula may."""
    roles = ("process_sd", "process_correlation", "process_mean")
    return {parameter_name(name, role) for name in forms_of(model) for role in roles}


def spelt_out(model: Model) -> Model:
    """The model with each process's deviations marked, and its other parameters added.

    What is already there is kept, so a model may define a process's SD itself.
    """
    if not (model.random or model.covariates):
        if marked := [name for name, p in model.parameters.items() if p.process]:
            raise InputError(f"{model.name}: {marked[0]} has a process that `random` lacks.")
        return model
    check_model(model)
    try:
        return _spelt_out(model)
    except ValueError as error:
        raise InputError(f"{model.name}: {str(error).rstrip('.')}.".replace("?.", "?")) from None


def _spelt_out(model: Model) -> Model:
    random = {one: form for name, form in model.random.items() for one in each_process(model, name)}
    if shared := set(random) & {series.name for series in model.covariates}:
        raise ValueError(f"'{shared.pop()}' names both a random process and a covariate")
    original, model = model, model.but(random=random)
    done = {parameter.process for parameter in model.parameters.values()} - {None}
    if strays := done - set(forms_of(model)):
        raise ValueError(unknown("random process", str(strays.pop()), forms_of(model)))
    for name, form in random.items():
        if name not in done:
            model = _with_deviations(model, name, target_of(model, name))
        model = _with_variance(model, name, form, _first_sd(name))
    for series in model.covariates:
        model = _with_covariate(model, series, series.name in done)
    for name in forms_of(model):
        own = [key for key, p in model.parameters.items() if p.process == name]
        _require_series(model, name, own)
    return _without_penalties(model, original)


def _first_sd(process: str) -> float:
    starts = {"recruitment": 0.7, "fishing": 1.0, "selectivity": 0.05}
    return starts.get(process.partition("/")[0], 0.2)


def _added(model: Model, name: str, **settings: Any) -> Model:
    if name in model.parameters:
        return model
    phases = (
        p.phase if isinstance(p.phase, tuple) else (p.phase,) for p in model.parameters.values()
    )
    last_phase = max([1, *(phase for own in phases for phase in own)])
    return model.but(parameters={**model.parameters, name: Parameter(**settings, phase=last_phase)})


def _with_deviations(model: Model, process: str, target: Target) -> Model:
    if not target.vectors:
        name = parameter_name(process, "devs")
        while name in model.parameters:
            name = f"random_{name}"
        model = _added(model, name, years=target.years, process=process)
        return target.scaled(model, f"exp({name})")

    elements, parameters = model.elements(), dict(model.parameters)
    for name in target.vectors:
        if parameters[name].process is not None:
            raise ValueError(
                f"{name} cannot be part of both {parameters[name].process} and {process}"
            )
        if parameters[name].scale == "logit":
            raise ValueError(f"{name} is on the logit scale; random deviations are linear or log")
        parameters[name] = parameters[name].but(process=process)
    model = model.but(parameters=parameters)
    if levels := [name for name in target.vectors if _stands_alone(model, name)]:
        starts = elements.loc[elements["parameter"] == levels[0], "start"].to_numpy()
        start = float(parameters[levels[0]].stored(starts).mean())
        model = _added(model, parameter_name(process, "process_mean"), start=start)
    return model


def _stands_alone(model: Model, vector: str) -> bool:
    """Whether some formula has nothing but this vector to set its level."""
    texts = (
        text
        for use in uses(model)
        if use.path[0] not in ("penalties", "parameters")
        for text in formulas_in(use.value)
    )
    return any(text.strip() in (vector, f"exp({vector})", f"logistic({vector})") for text in texts)


def _with_variance(model: Model, process: str, form: Form, sd: float, unit: float = 1.0) -> Model:
    name = parameter_name(process, "process_sd")
    lower, upper = (unit * limit for limit in SD_LIMITS)
    model = _added(model, name, start=sd * unit, lower=lower, upper=upper, scale="log")
    own = model.parameters[name]
    if own.is_vector or not min(_listed(own.start)) > 0 or (_is_free(own) and own.lower <= 0):
        raise ValueError(
            f"{name} must be one positive number, and if estimated have 'lower' above 0"
        )
    model = model.but(parameters={**model.parameters, name: own.but(scale="log")})
    if form != "ar1":
        return model
    name = parameter_name(process, "process_correlation")
    model = _added(model, name, lower=-LARGEST_CORRELATION, upper=LARGEST_CORRELATION)
    own = model.parameters[name]
    values = [*_listed(own.start), *((own.lower, own.upper) if _is_free(own) else ())]
    if own.is_vector or own.scale != "linear" or max(map(abs, values)) >= 1:
        raise ValueError(f"{name} must be one linear parameter, kept strictly between -1 and 1")
    return model


def _is_free(parameter: Parameter) -> bool:
    return max(_listed(parameter.phase)) > 0


def _listed(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _with_covariate(model: Model, series: CovariateSeries, done: bool) -> Model:
    name, table = series.name, model.tables["covariates"]
    rows = table[(table["series"] == name) & (table["year"] <= model.last_year)].dropna()
    if rows["value"].nunique() < _FEWEST_YEARS:
        raise ValueError(f"covariates.{name}: it needs {_FEWEST_YEARS} or more different values")
    centre, spread = float(rows["value"].mean()), float(rows["value"].std())
    model = _with_variance(model, name, series.form, 0.7, spread)
    limits = {"lower": centre - 10 * spread, "upper": centre + 10 * spread}
    mean, effect = parameter_name(name, "process_mean"), parameter_name(name, "effect")
    model = _added(model, mean, start=centre, **limits)
    if done:
        return model
    anomaly = parameter_name(name, "anomaly")
    if anomaly in model.parameters:
        raise ValueError(f"covariates.{name}: the parameter name {anomaly} is taken")
    first = min(model.first_year - series.lag, int(rows["year"].min()))
    model = _added(model, anomaly, years=f"{first}:last", process=name)
    if series.affects is None:
        return model
    if series.affects.partition("/")[0] not in ("recruitment", "natural_mortality"):
        raise ValueError(f"covariates.{name}: it can affect recruitment or natural_mortality")
    model = _added(model, effect, lower=-5 / spread, upper=5 / spread)
    lagged = "lag(" * series.lag + anomaly + ")" * series.lag
    return target_of(model, series.affects).scaled(model, f"exp({effect} * {lagged})")


def _require_series(model: Model, process: str, vectors: list[str]) -> None:
    elements = model.elements()
    own = elements[elements["parameter"].isin(vectors) & (elements["phase"] > 0)]
    if own["year"].isna().any() or len(own) < _FEWEST_YEARS:
        raise ValueError(f"{process} needs estimated deviations in {_FEWEST_YEARS} or more years")


def _named(value: Any) -> set[str]:
    return {name.name for text in formulas_in(value) for name in names_in(parse_formula(text))}


def _without_penalties(model: Model, original: Model) -> Model:
    """A process's own density takes the place of the bounds, priors and penalties on it.

    A penalty stays if it also involves another of the population's parameters. A parameter
    that only the others used is fixed.
    """
    random = {name for name, p in model.parameters.items() if p.process}
    population = {
        name
        for use in uses(model)
        if use.path[0] not in ("penalties", "parameters")
        for name in _named(use.value)
    }
    others = population & set(model.parameters) - random
    penalties = tuple(
        p for p in model.penalties if not _named(p.of) & random or _named(p.of) & others
    )
    parameters = dict(model.parameters)
    for name in random:
        parameters[name] = parameters[name].but(prior=None, lower=-float("inf"), upper=float("inf"))
    model = model.but(parameters=parameters, penalties=penalties)

    def used(own: Model) -> set[str]:
        return {name for use in uses(own) for name in _named(use.value)} & set(parameters)

    kept = random | process_parameters(model)
    idle: Mapping[str, Parameter] = {
        name: parameters[name].but(phase=0, prior=None)
        for name in used(original) - used(model) - kept
    }
    return model.but(parameters={**parameters, **idle})
