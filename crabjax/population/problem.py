"""A size-structured model as a `Problem`."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crabjax.errors import InputError
from crabjax.inference.problem import ParameterTable, Problem
from crabjax.model.checks import check_model, unknown
from crabjax.model.mending import IN_SETTINGS
from crabjax.model.random import spelt_out
from crabjax.model.stock import Model
from crabjax.population.engine import build_engine
from crabjax.population.peel import Lifetimes
from crabjax.population.random import processes
from crabjax.population.sampler_hints import sampler_hints
from crabjax.population.scope import Scope

_FAULTS_IN_AVERAGES = {
    "capture_rate_shared_by_shells",
    "effort_left_out_of_mean_f",
    "whole_f_for_each_fleet",
}


def build_problem(model: Model, start: Mapping[str, float] | None = None) -> Problem:
    """`start` replaces start values, fixed ones included, on the scale of estimation."""
    scope = build_scope(model, start)
    engine, data, _ = build_engine(scope)
    return Problem(
        key=fingerprint(engine),
        parameters=scope.parameters,
        data=data,
        term_names=engine.term_names,
        terms=engine.terms,
        derived=engine.derived,
        years=tuple(range(model.first_year, model.last_year + 1)),
        anchors=frozenset(p.name for p in model.penalties if not p.reported)
        & set(engine.term_names),
        peel=engine.peel,
        structure={
            "processes": processes(scope),
            "quadrature": engine.stock.growth.points,
            **sampler_hints(scope.model, engine),
        },
    )


def for_corrected_ofl(model: Model, problem: Problem) -> Problem | None:
    """The model's problem with corrected reference points, if that needs only other data."""
    if model.corrections or set(model.conventions) & (_FAULTS_IN_AVERAGES | IN_SETTINGS):
        return None
    return replace(problem, data={**problem.data, "faults": np.zeros_like(problem.data["faults"])})


def build_scope(model: Model, start: Mapping[str, float] | None = None) -> Scope:
    model = check_model(spelt_out(model))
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
    return Scope(model, table, Lifetimes(model, elements))


def fingerprint(structure: Any) -> str:
    """A hash of everything in an object, which is the same in every process."""
    digest = hashlib.sha256()

    def add(item: Any) -> None:
        digest.update(type(item).__name__.encode())
        if isinstance(item, np.ndarray):
            digest.update(f"{item.shape}{item.dtype}".encode() + item.tobytes())
        elif isinstance(item, list | tuple):
            digest.update(f"{len(item)}".encode())
            for part in item:
                add(part)
        elif isinstance(item, dict):
            add(list(item.items()))
        elif hasattr(item, "__dict__"):
            add(vars(item))
        else:
            digest.update(repr(item).encode())

    add(structure)
    return digest.hexdigest()
