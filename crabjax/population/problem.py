"""A size-structured model as a `Problem`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.errors import InputError, unknown
from crabjax.inference.problem import (
    Data,
    ParameterTable,
    Problem,
    RandomEffects,
    SamplerHints,
    Widths,
)
from crabjax.model.checking.whole import check_model
from crabjax.model.editing.faults import IN_SETTINGS
from crabjax.model.editing.random import spelt_out
from crabjax.model.extension.functions import require_supplied
from crabjax.model.extension.hashing import fingerprint
from crabjax.model.formula import names_in, parse_formula
from crabjax.model.settings import formulas_in
from crabjax.model.stock import Model
from crabjax.population.indexing.curves import CurveTable
from crabjax.population.indexing.formulas import Program, add_by
from crabjax.population.indexing.lifetimes import NEVER, Lifetimes
from crabjax.population.indexing.room import Room
from crabjax.population.indexing.rules import Scope
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.increments import SmallIncrements
from crabjax.population.likelihoods.penalties import Penalties
from crabjax.population.likelihoods.python import PythonPenalties, StockView
from crabjax.population.likelihoods.random import Deviations, processes
from crabjax.population.likelihoods.samples import Seen, Views
from crabjax.population.likelihoods.source import Source, sources
from crabjax.population.likelihoods.stock_recruit import AboutTheCurve
from crabjax.population.predictions import Predictions
from crabjax.population.reference.points import SWITCHED_FAULTS, ReferencePoints

_FAULTS_IN_PROGRAM = {"capture_rate_shared_by_shells", "effort_left_out_of_mean_f"}
_FAULTS_IN_PROGRAM |= {"whole_f_for_each_fleet", "initial_fishing_ignored"}
_FAULTS_IN_PROGRAM |= {"rough_spawners_per_recruit"}
Parameters = Float[Array, " parameter"]


def build_problem(
    model: Model,
    start: Mapping[str, float] | None = None,
    every_series: bool = False,
    roomy: bool = False,
) -> Problem:
    """`start` replaces start values, fixed ones included, on the scale of estimation.

    A `roomy` problem shares its compiled programs with those of ordinary edits of the model.
    """
    scope = build_scope(model, start, roomy)
    engine, data, rows = build_engine(scope, every_series)
    key, names = fingerprint(engine), engine.term_names
    problem = Problem(key, scope.parameters, data, names, engine.terms, engine.derived)
    if roomy:
        counts = {"parameters": len(scope.parameters.names), "free": scope.parameters.free.sum()}
        problem = replace(problem, room=Widths(*(scope.room(k, int(n)) for k, n in counts.items())))
    counted = {names[t] for p in engine.likelihoods.values() for t in p.term[p.kept_from < NEVER]}
    predicting = replace(problem, key=f"predictions-{key}", derived=engine.predictions)
    surveys = [fleet.name for fleet in model.fleets if not fleet.fishing]
    return replace(
        problem,
        years=tuple(range(model.first_year, model.last_year + 1)),
        anchors=frozenset(names) - (counted - {p.name for p in model.penalties if not p.reported}),
        peel=engine.peel,
        random=RandomEffects(processes(scope)),
        hints=_sampler_hints(scope.model, engine),
        observations=Predictions(predicting, engine.likelihoods, rows, surveys),
        quadrature=engine.stock.growth.points,
    )


def predictions_of(model: Model, start: Mapping[str, float] | None) -> Predictions:
    """Of every series, even those of weight zero."""
    return cast(Predictions, build_problem(model, start, every_series=True).observations)


def for_corrected_ofl(model: Model, problem: Problem) -> Problem | None:
    """The model's problem with corrected reference points, if that needs only other data."""
    if model.corrections or set(model.conventions) & (_FAULTS_IN_PROGRAM | IN_SETTINGS):
        return None
    return replace(problem, data={**problem.data, "faults": np.zeros_like(problem.data["faults"])})


def build_scope(
    model: Model, start: Mapping[str, float] | None = None, roomy: bool = False
) -> Scope:
    require_supplied(model)
    model = check_model(spelt_out(model)).resolved()
    elements = model.elements()
    names = tuple(elements["name"])
    stored = elements[["start", "lower", "upper"]].to_numpy(float, copy=True)
    for name, rows in elements.groupby("parameter").indices.items():
        stored[rows] = model.parameters[str(name)].stored(stored[rows])
    positions = {name: position for position, name in enumerate(names)}
    for name, value in (start or {}).items():
        if name not in positions:
            raise InputError(f"{model.name}: {unknown('parameter', name, names)}")
        stored[positions[name], 0] = value
    phase = elements["phase"].to_numpy(int)
    random = np.array(
        [model.parameters[p].process is not None for p in elements["parameter"]], bool
    )
    table = ParameterTable(names, *stored.T.copy(), phase, random & (phase > 0))  # type: ignore[call-arg]
    return Scope(model, table, Lifetimes(model, elements), Room(model if roomy else None))


class Engine:
    """Holds structure only: observed values and the last year arrive as `data`."""

    def __init__(self, builder: Builder, views: Views, likelihoods: dict[str, Any]) -> None:
        self.stock, self.views, self.likelihoods = builder.stock, views, likelihoods
        self.reference_points = ReferencePoints(builder, builder.stock)
        self.gear, self.rates = builder.gear, {n: own.rates for n, own in builder.rates.items()}
        named = builder.term_names  # spare terms stay at zero, and are never reported
        spare = range(len(named), builder.scope.room("terms", len(named)))
        self.term_names = (*named, *(f"spare term {n}" for n in spare))
        self.estimated_from = builder.scope.lifetimes.estimated_from
        # These come last, when every formula and curve has been asked for.
        builder.fates.finish(builder.scope.room)
        self.curves = CurveTable(builder.curves)
        self.program = Program(builder.tape, builder.scope.room)

    def state(self, x: Parameters, data: Data) -> State:
        values = self.program(jnp.asarray(x), data["phase"], data["last_year"])
        return self.stock(values, self.curves(values))

    def terms(self, x: Parameters, data: Data) -> Float[Array, " term"]:
        state, parts = self.state(x, data), self.likelihoods.values()
        rows = jnp.concatenate([part(state, *given) for _, part, given in self._given(state, data)])
        kept = np.concatenate([part.kept_from for part in parts]) <= data["last_year"]
        term = np.concatenate([part.term for part in parts])
        return add_by(jnp.where(kept, rows, 0.0), term, len(self.term_names)) * data["term_weights"]

    def predictions(self, x: Parameters, data: Data, state: State | None = None) -> dict[str, Any]:
        state = state or self.state(x, data)
        parts = (one for one in self._given(state, data) if isinstance(one[1], Source))
        return {name: source.predict(state, *given) for name, source, given in parts}

    def _given(self, state: State, data: Data) -> Iterator[tuple[str, Any, tuple[Seen, Data]]]:
        views = self.views(state, data["last_year"])
        stock = StockView(self.reference_points, state, data)
        for name, part in self.likelihoods.items():
            kept = part.kept_from <= data["last_year"]
            yield name, part, (views, {**data.get(name, {}), "kept": kept, "stock": stock})

    def derived(self, x: Parameters, data: Data) -> dict[str, Array]:
        return self.reference_points(self.state(x, data), data)

    def peel(self, problem: Problem, n: int) -> Problem:
        years = problem.years[: len(problem.years) - n]
        phase = np.where(self.estimated_from <= years[-1], problem.parameters.phase, 0)
        moved = {
            "last_year": np.array(years[-1]),
            "windows": self.reference_points.windows(years[-1]),
        }
        parameters = replace(problem.parameters, phase=phase)
        return replace(problem, years=years, parameters=parameters, data={**problem.data, **moved})


def build_engine(scope: Scope, every_series: bool = False) -> tuple[Engine, Data, dict[str, Any]]:
    """The engine, its data, and the table rows behind each likelihood.

    Series of weight zero are left out, unless `every_series` asks for their predictions.
    """
    builder, model = Builder(scope), scope.model
    views = Views(builder)
    rows: dict[str, Any] = {}
    likelihoods: dict[str, Any] = {}
    for source in sources():
        for name, own in source.rows_of(builder, every_series).items():
            if needed := len(own):
                spare = scope.room(name, needed) - needed
                rows[name] = source.padded(own, spare) if spare else own
                likelihoods[name] = one = source(builder, views, rows[name])
                one.kept_from = np.append(one.kept_from[:needed], np.full(spare, NEVER))
    data = {name: likelihoods[name].data(table) for name, table in rows.items()}
    for name, part in (
        ("penalties", Penalties(builder)),
        ("deviations", Deviations(builder)),
        ("small_increments", SmallIncrements(builder)),
        ("stock_recruit", AboutTheCurve(builder)),
        ("python", PythonPenalties(builder)),
    ):
        if len(part.term):
            likelihoods[name] = part
    if not likelihoods:
        raise InputError(f"{model.name}: there are no data in the model's years to fit.")

    engine = Engine(builder, views, likelihoods)
    data["phase"], data["last_year"] = np.array(scope.last_phase), np.array(model.last_year)
    data["windows"] = engine.reference_points.windows(model.last_year)
    data["faults"] = np.isin(SWITCHED_FAULTS, list(model.conventions))
    data["term_weights"] = np.ones(len(engine.term_names))
    data["constraint"] = np.zeros(3)  # a profile's, so that it can share the derived quantities
    return engine, data, rows


def reading(scope: Scope, engine: Engine, data: Data, reader: Callable[..., Any]) -> Problem:
    """A problem whose derived quantities are whatever `reader` takes from the engine."""
    key, years = f"reading-{fingerprint(reader)}", tuple(scope.years[:-1].tolist())
    problem = Problem(key, scope.parameters, data, engine.term_names, engine.terms, reader)
    return replace(problem, years=years, peel=engine.peel)


def _sampler_hints(model: Model, engine: Engine) -> SamplerHints:
    """Which parameters are of yearly recruitment or fishing, and which terms are not data."""
    elements = model.elements()
    amounts, levels = np.zeros(len(elements), bool), dict[int, int]()
    for text in formulas_in(model.recruitment.numbers):
        named = elements["parameter"].isin([name.name for name in names_in(parse_formula(text))])
        logged = (elements["scale"] == "log") | ("exp(" in text)
        yearly = (named & logged & elements["year"].notna()).to_numpy()
        amounts |= yearly
        for level in np.flatnonzero(named & logged & ~yearly & (elements["phase"] > 0))[:1]:
            levels |= dict.fromkeys(np.flatnonzero(yearly).tolist(), int(level))
    priors = getattr(engine.likelihoods.get("penalties"), "term", ())
    is_prior = np.isin(np.arange(len(engine.term_names)), priors)
    rates = formulas_in(tuple(rule.rate for fleet in model.fleets for rule in fleet.fishing))
    fishing = [name.name for text in rates for name in names_in(parse_formula(text))]
    pinned = np.flatnonzero(elements["parameter"].isin(fishing) & elements["year"].notna())
    return SamplerHints(np.flatnonzero(amounts), is_prior, tuple(levels.items()), pinned)
