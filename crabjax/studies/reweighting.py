"""Sample sizes of compositions that agree with how well the model fits them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from crabjax.errors import MOST_REFITS, InputError, require_count
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Progress
from crabjax.inference.result import Solution
from crabjax.model.stock import Model
from crabjax.population.predictions import Predictions
from crabjax.population.problem import build_scope
from crabjax.results.calls import public
from crabjax.results.fit import Fit
from crabjax.results.study import (
    Study,
    failures,
    observations_of,
    outcome,
    running,
    size_structured,
)
from crabjax.store.folder import ResultFolder
from crabjax.studies.residuals import sample_sizes

METHODS = ("francis", "mcallister-ianelli")
_SETTLED = 0.01  # no multiplier changes by more than this share


def with_sample_sizes(model: Model, multipliers: Mapping[str, float]) -> Model:
    """The model with each group's input sample sizes multiplied."""
    table = model.tables["size_compositions"]
    of_series = {
        series.name: multipliers.get(series.joined_to or series.name, 1.0)
        for series in model.size_compositions
    }
    scaled = table.assign(sample_size=table["sample_size"] * table["series"].map(of_series))
    return model.but(tables={**model.tables, "size_compositions": scaled})


@dataclass(frozen=True, eq=False)
class Reweighting(Study[Fit]):
    TABLES = ("iterations", "weights")

    method: str
    refit: Fit  # `refit.model` has the new sample sizes
    settled: bool
    weights: pd.DataFrame = field(repr=False)  # each iteration's multipliers of the input sizes
    solutions: tuple[Solution, ...] = field(repr=False)  # the original fit's first

    @property
    def iterations(self) -> pd.DataFrame:
        return pd.DataFrame({"iteration": i, **outcome(s)} for i, s in enumerate(self.solutions))

    @property
    def multipliers(self) -> dict[str, float]:
        return self.weights.groupby("series", sort=False)["multiplier"].last().to_dict()  # type: ignore[return-value]

    def _checks(self) -> Iterator[Check]:
        refits = self.solutions[1:]
        yield from failures((f"Iteration {i + 1}" for i in range(len(refits))), refits)
        last = self.weights[self.weights["iteration"] == len(refits)]
        change = (last["suggested"] / last["multiplier"] - 1).abs()
        finding = (
            f"After {len(refits)} refits, the largest change still asked for is "
            f"{change.max():.1%}, in {last['series'].iloc[int(change.argmax())]}."
        )
        yield Check("settled", self.settled, finding, "Allow more iterations.")

    def _findings(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "settled": self.settled,
            "multipliers": self.multipliers,
            "reweighted_ofl": self.refit.point.derived["ofl"],
            "iterations": self.iterations,
        }

    def _write(self, folder: ResultFolder, command: str) -> None:
        self.refit._write(folder, f"{command}/fit")
        super()._write(folder, command)


def require_reweighting(method: str, iterations: int, largest: float) -> None:
    if method not in METHODS:
        raise InputError(f"There is no method called {method!r}. Choose {' or '.join(METHODS)}.")
    require_count("iterations", iterations, 1, MOST_REFITS)
    if not largest > 0:
        raise InputError(f"The largest weight must be above 0, not {largest}.")


@public
def reweight(
    fit: Fit,
    method: str = "francis",
    *,
    iterations: int = 25,
    largest: float = np.inf,
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Reweighting:
    """Multiply each composition's sample sizes and refit, until no multiplier changes by 1%.

    No multiplier exceeds `largest`. A Dirichlet likelihood that estimates its own weight would
    only undo a multiplier, so its series keep their sample sizes.
    """
    require_reweighting(method, iterations, largest)
    model = size_structured(fit.model, "re-weighting")
    settings: dict[str, Any] = {"iterations": iterations, "largest": largest}
    with running(fit, f"reweight/{method}", device, None, out, progress, **settings) as run:
        setup, solutions, tables = fit.setup, [fit.point], []
        seen = cast(Predictions, observations_of(fit.point.problem))
        cells = seen.predicted(fit.point.x, "compositions")
        groups = cells.loc[
            ~cells["group"].isin(_self_weighted(model, setup.start)), "group"
        ].unique()
        if not len(groups):
            raise InputError(f"{model.name} has no size compositions of fixed weight to re-weight.")
        current = pd.Series(1.0, index=pd.Index(groups, name="series"))
        while True:
            factors = sample_sizes(cells).set_index("series")[method.replace("-", "_")]
            factors = factors.reindex(current.index).replace(np.inf, np.nan).fillna(1.0)
            suggested = (current * factors).clip(upper=largest)
            table = pd.DataFrame({"multiplier": current, "suggested": suggested}).reset_index()
            tables.append(table.assign(iteration=len(solutions) - 1))
            settled = bool((suggested / current - 1).abs().max() <= _SETTLED)
            if settled or len(solutions) > iterations or not solutions[-1].converged:
                break
            current = suggested
            scaled = seen.with_sample_sizes(current.to_dict())  # type: ignore[arg-type]
            start = replace(fit.point.problem, data=scaled.problem.data, observations=scaled)
            solutions += run.solve([solutions[-1].starts(start)], f"Re-weighting {len(solutions)}")
            cells = scaled.predicted(solutions[-1].x, "compositions")
        refit = fit
        if len(solutions) > 1:
            setup = replace(setup, model=with_sample_sizes(model, current.to_dict()))  # type: ignore[arg-type]
            problem = setup.problem()
            end = solutions[-1].starts(problem)
            (found,) = run.solve([end], "Standard errors", standard_errors=True)
            solutions[-1] = replace(found, problem=problem)
            refit = Fit.of(setup, solutions[-1])
    weights = pd.concat(tables, ignore_index=True)
    return run.finish(Reweighting(fit, method, refit, settled, weights, tuple(solutions)))


def _self_weighted(model: Model, start: Mapping[str, float] | None) -> set[str]:
    """The compositions whose sample size is multiplied or dispersed by an estimated parameter."""
    scope = build_scope(model, start)
    return {
        series.name
        for series in model.size_compositions
        for value in (series.sample_size_scale, series.dispersion or 1.0)
        if scope.tape.moves[scope.term(value, model.last_year).node]
    }
