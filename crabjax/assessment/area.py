"""One area's result, from wherever it is kept, and the year ahead when areas share a status."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.assessment.advice import advice_from
from crabjax.assessment.assess import Assessment
from crabjax.assessment.evidence import Author
from crabjax.errors import InputError
from crabjax.formats.saved import is_result
from crabjax.futures.outlook import Frame
from crabjax.futures.start import Origin
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Progress, run_task, silent
from crabjax.inference.execution.points import DERIVED, at_points, on_device
from crabjax.inference.execution.programs import compiled_function
from crabjax.management.advice import Advice
from crabjax.management.control_rule import solve_control_rule
from crabjax.management.tier4 import YearAhead
from crabjax.model.tiers.stocks import Tier4Model
from crabjax.results import fit as fitting
from crabjax.results.fit import Evaluation
from crabjax.results.loading import AnyModel, load
from crabjax.results.posterior import Posterior
from crabjax.smoother.tier4_problem import year_ahead

Given = Evaluation | Posterior | Assessment | AnyModel | str | Path
Stock = dict[str, Any]
"""One draw of an area: its `b_msy`, its `f_msy`, and the arrays of the year `ahead`."""
After = Callable[[Any, Array], tuple[Array, Array]]
"""MMB at mating and catch mortality, given those arrays and a directed F."""
_DRAWS_AT_ONCE = 250


class Drawn(NamedTuple):
    points: Float[np.ndarray, "draw parameter"]
    ofl: Float[np.ndarray, " draw"]
    checks: tuple[Check, ...]


@dataclass(frozen=True, eq=False)
class Area:
    label: str
    result: Evaluation
    buffer: float | None
    draws: Drawn | None = None

    @classmethod
    def of(cls, label: str, given: Given, corrected: bool, progress: Progress) -> "Area":
        """A model is fitted as `assess` fits it: from its author's estimates, if those verify."""
        draws, buffer = None, None
        if isinstance(given, Assessment) and given.fit is not None:
            given, buffer = given.posterior or given.fit, given.summary()["buffer"]
        if isinstance(given, Posterior):
            draws = Drawn(given.points, given.draws.derived["ofl"].ravel(), given.checks)
            result: Evaluation = given.fit
            buffer = given.buffer if buffer is None else buffer
        elif isinstance(given, Evaluation):
            result = given
        elif isinstance(given, str | Path) and is_result(Path(given)):
            result = fitting.open(given)
            draws, buffer = _saved_draws(Path(given) / "sample", result)
        else:
            model = load(given)  # type: ignore[arg-type]
            result = fitting.fit(
                model, Author.of(model).start, corrected=corrected, progress=progress
            )
        if corrected and result.model.faults():
            result = fitting.fit(result.model, result.parameters, corrected=True, progress=progress)
            draws = None
        if isinstance(result.model, Tier4Model) and result.model.settings.average_catch:
            raise InputError(f"{label}: an OFL that may be an average catch cannot be combined.")
        buffer = result.model.reference_points.buffer if buffer is None else buffer
        return cls(label, result, buffer, draws)

    @cached_property
    def advice(self) -> Advice:
        return advice_from(self.result)

    def corrected(self) -> "Area":
        return replace(self, result=self.result._corrected(), draws=None)

    @cached_property
    def ahead(self) -> tuple[After, Callable[[np.ndarray], list[Stock]]]:
        """The second gives a stock for each row of stored values."""
        if isinstance(self.result.model, Tier4Model):
            return _after_survey, self._from_survey
        origin = Origin(self.result, "a pooled status")

        def stocks(points: np.ndarray) -> list[Stock]:
            return [
                {"b_msy": one.b_msy, "f_msy": one.f_msy, "ahead": (one.rates, one.numbers)}
                for one in origin.at(points)
            ]

        return partial(_after_sizes, origin.outlooks.frame), stocks

    def _from_survey(self, points: np.ndarray) -> list[Stock]:
        problem = self.result.point.problem
        problem = replace(problem, key=f"year ahead of {problem.key}", derived=year_ahead)
        found = run_task(partial(at_points, DERIVED, problem, points, on_device(problem.data)))
        return [jax.tree.map(itemgetter(row), found) for row in range(len(points))]


def _saved_draws(place: Path, result: Evaluation) -> tuple[Drawn | None, float | None]:
    """And the buffer that they were drawn with. The summary shows that a run was finished."""
    import xarray

    if not (place / "summary.json").is_file():
        return None, None
    try:
        summary = json.loads((place / "summary.json").read_text(encoding="utf-8"))
        with xarray.open_dataset(place / "draws.nc", group="posterior") as saved:
            index = result.estimates.index.get_indexer(saved.indexes["parameter"])
            values, ofl = saved["parameters"].to_numpy(), saved["ofl"].to_numpy().ravel()
        checks = tuple(Check(**one) for one in summary["checks"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The draws in {place} cannot be read ({error}).") from None
    if (index < 0).any():
        raise InputError(f"The draws in {place} are of another model, with other parameters.")
    return Drawn(result.point.moved(index, values), ofl, checks), summary["buffer"]


def _after_sizes(frame: Frame, arrays: Any, f: Array) -> tuple[Array, Array]:
    future = frame.future(arrays[0])
    outcome = future.pass_year(arrays[1], future.scaling(f))
    return outcome.mature_biomass, outcome.killed.sum()


def _after_survey(arrays: Any, f: Array) -> tuple[Array, Array]:
    ahead = YearAhead(*arrays)
    return ahead.mmb(f), jnp.add(*ahead.catch(f))


def pooled(
    areas: Sequence[Area], points: Sequence[np.ndarray], progress: Progress = silent
) -> Float[np.ndarray, "draw area 3"]:
    """F_OFL, projected MMB and the OFL, when every area fishes at one share of its own F_MSY."""
    rule = areas[0].advice
    function = partial(_shared_status, tuple(one.ahead[0] for one in areas), rule.alpha, rule.beta)
    rows, program, count = list[Any](), None, len(points[0])
    for first in range(0, count, _DRAWS_AT_ONCE):
        pairs = zip(areas, points, strict=True)
        each = [one.ahead[1](own[first : first + _DRAWS_AT_ONCE]) for one, own in pairs]
        for stocks in zip(*each, strict=True):
            stocks = jax.tree.map(np.asarray, stocks)
            program = program or compiled_function(function, (stocks,))
            rows.append(np.asarray(program(stocks)))
        progress("Pooling the draws", len(rows), count)
    return np.array(rows)


def _shared_status(
    after: Sequence[After], alpha: float, beta: float, stocks: Sequence[Stock]
) -> Float[Array, "area 3"]:
    def outcomes(share: Array) -> Array:
        rates = [share * one["f_msy"] for one in stocks]
        each = zip(after, stocks, rates, strict=True)
        return jnp.array([(f, *passed(one["ahead"], f)) for passed, one, f in each])

    b_msy = sum(one["b_msy"] for one in stocks)
    return outcomes(solve_control_rule(lambda k: outcomes(k)[:, 1].sum() / b_msy, alpha, beta))
