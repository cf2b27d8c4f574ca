"""Settles which version of its program a model was written for, by the author's own objective."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from crabjax import runtime
from crabjax.errors import InputError, InputWarning
from crabjax.formats.admb.printed import Printed
from crabjax.formats.load import load_model
from crabjax.formats.published import Published, find_published, read_estimates, stored_values
from crabjax.inference.execution.batch import Runner
from crabjax.inference.execution.calls import Kernel
from crabjax.inference.execution.points import TERMS, at_points, on_device
from crabjax.inference.problem import Problem
from crabjax.model.editing.carry import carried_over, same
from crabjax.model.stock import Model
from crabjax.population.problem import build_problem
from crabjax.store.cache import cache_folder
from crabjax.store.files import digest, keep_if_possible, source_digest

OBJECTIVE_TOLERANCE = 1e-5
_ROUNDINGS = 8
_NOT_ARITHMETIC = ("origin", "notes", "units", "calendar_years")


def settled(model: Model, parameters: Path | None = None) -> Model:
    """The model with the arithmetic of the version that gives its author's objective.

    That is decided on the files as they are, so it holds for a model edited since it was read.
    """
    origin = model.origin
    if origin is None or origin.settled or len(origin.possible) < 2:
        return model
    model = model.but(origin=origin.but(settled=True))
    assumed = as_read(model, origin.version)
    if assumed is None:
        return model
    published = None
    with contextlib.suppress(InputError):  # results that cannot be read are no evidence
        published = find_published(assumed, parameters)
    chosen = _matching(assumed, model, published)
    if chosen is None:
        _warn_of_rivals(assumed, model, published)
        return model
    assert chosen.origin is not None
    told = {"version": chosen.origin.version, "evidence": "objective", "settled": True}
    if chosen is not assumed:
        model = carried_over(model, assumed, chosen)
        for note in chosen.notes:
            warnings.warn(f"{origin.file}: {note}", InputWarning, stacklevel=2)
    return model.but(origin=origin.but(slots=chosen.origin.slots, **told))


def as_read(model: Model, version: str | None) -> Model | None:
    """The model's files, read again as one version. None if they have changed or gone since."""
    if model.origin is None or model.origin.file is None:
        return None
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", InputWarning)  # they were given when it was loaded
        again = load_model(model.origin.file, version)
        return again if again.sources == model.sources else None
    return None


def at_estimates(model: Model, estimates: Mapping[str, Printed]) -> Problem:
    return build_problem(model, stored_values(model, estimates), roomy=True)


def with_rounding(kernel: Kernel, problem: Problem, estimates: Mapping[str, Printed]) -> Any:
    """Its results at the estimates, and then at other values that would be printed the same."""
    table = problem.parameters
    rounding = np.array([estimates[n].rounding if n in estimates else 0 for n in table.names])
    moves = np.random.default_rng(0).choice([-1.0, 1.0], (_ROUNDINGS, len(rounding))) * rounding
    points = np.vstack([table.start, table.start + moves * table.free])
    with runtime.on_device(None):
        return Runner().run([partial(at_points, kernel, problem, points, on_device(problem.data))])[
            0
        ]


def allowance(
    values: Float[np.ndarray, " point"], theirs: Printed, tolerance: float = OBJECTIVE_TOLERANCE
) -> float:
    """How far a result may be from the author's, given the digits that they printed."""
    return tolerance + theirs.rounding + 3 * float(np.abs(values[1:] - values[0]).max())


def _matching(assumed: Model, model: Model, published: Published | None) -> Model | None:
    if published is None or published.objective is None:
        return None
    objective = published.objective
    for candidate in chain([assumed], _rivals(assumed, model)):
        with contextlib.suppress(InputError):  # the estimates may be those of another model
            estimates = read_estimates(candidate, published.file)
            if _gives(candidate, estimates, objective):
                return candidate
    return None


def _gives(model: Model, estimates: Mapping[str, Printed], objective: Printed) -> bool:
    """The answer is kept, since each later command on these files would compile it again."""
    assert model.origin is not None
    key = (
        sorted(model.sources.items()),
        model.origin.version,
        sorted(estimates.items()),
        objective,
    )
    file = cache_folder() / "versions" / digest(*key, source_digest())
    with contextlib.suppress(OSError):
        return file.read_bytes() == b"yes"
    problem = at_estimates(model, estimates)
    reported = [name not in problem.anchors for name in problem.term_names]
    totals = with_rounding(TERMS, problem, estimates)[:, reported].sum(1)
    gives = bool(abs(totals[0] - objective.value) <= allowance(totals, objective))
    keep_if_possible(file, b"yes" if gives else b"no")
    return gives


def _rivals(assumed: Model, model: Model) -> Iterator[Model]:
    """The possible versions whose arithmetic differs for this model, each once."""
    assert model.origin is not None
    seen = [assumed]
    for version in (v for v in model.origin.possible if v != model.origin.version):
        rival = as_read(model, version)
        if rival is not None and not any(same_arithmetic(rival, s) for s in seen):
            seen.append(rival)
            yield rival


def same_arithmetic(one: Model, other: Model) -> bool:
    return all(
        same(value, getattr(other, name)) for name, value in one if name not in _NOT_ARITHMETIC
    )


def _warn_of_rivals(assumed: Model, model: Model, published: Published | None) -> None:
    origin = model.origin
    assert origin is not None
    if published is None and origin.evidence == "stamp":
        return
    if rivals := [str(rival.origin.version) for rival in _rivals(assumed, model) if rival.origin]:
        cause = "there is no objective of the author's to choose by"
        if published is not None:
            cause = f"none gives the objective in {published.file.name}"
        warnings.warn(
            f"{origin.file}: {origin.sentence()} The files also fit {' and '.join(rivals)}, whose "
            f"results differ, and {cause}. Name the version with --program-version.",
            InputWarning,
            stacklevel=2,
        )
