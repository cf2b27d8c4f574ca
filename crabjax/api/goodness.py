"""How well a fit matches its data, and the sample sizes that would agree with that."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.api.calls import public
from crabjax.api.fitting import Evaluation, Fit
from crabjax.api.study import Study, failures, outcome, running, size_structured
from crabjax.counts import MOST_REFITS, require_count, require_seed
from crabjax.errors import InputError
from crabjax.inference.batch import Progress
from crabjax.inference.checks import Check, listing
from crabjax.inference.solution import Solution
from crabjax.population.predictions import Predictions
from crabjax.store.folder import ResultFolder
from crabjax.studies import residuals as patterns
from crabjax.studies.reweighting import METHODS, sample_sizes, with_sample_sizes

_SETTLED = 0.01  # no multiplier changes by more than this share


@dataclass(frozen=True, eq=False)
class Residuals(Study[Evaluation]):
    TABLES = ("statistics", "sample_sizes", "totals", "compositions", "mean_sizes")

    totals: pd.DataFrame = field(repr=False)  # catches and indices
    compositions: pd.DataFrame = field(repr=False)

    @cached_property
    def mean_sizes(self) -> pd.DataFrame:
        return patterns.mean_sizes(self.compositions)

    @cached_property
    def sample_sizes(self) -> pd.DataFrame:
        return sample_sizes(self.compositions[self.compositions["fitted"]])

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """For each fitted series. Those of compositions use the one-step-ahead residuals."""
        cells = self.compositions
        cells = cells.assign(
            kind="size_compositions",
            residual=cells["observed"] - cells["predicted"],
            standardised=cells["osa"],
        )
        tables = (self.totals, cells, self.mean_sizes.assign(kind="mean_size"))
        return patterns.statistics(pd.concat([t[t["fitted"]] for t in tables], ignore_index=True))

    def _checks(self) -> Iterator[Check]:
        yield from large_residuals(self.totals[self.totals["fitted"]])
        yield from pattern_checks(self.statistics)

    def _findings(self) -> dict[str, Any]:
        return {"statistics": self.statistics, "sample_sizes": self.sample_sizes}


def large_residuals(rows: pd.DataFrame) -> Iterator[Check]:
    """Of catches and indices."""
    large = rows[rows["standardised"].abs() > patterns.OUTLIER]
    large = large.sort_values("standardised", key=abs, ascending=False)
    if len(large):
        facts = large[["series", "kind", "year", "standardised"]].to_numpy()
        named = listing(("{} ({}) in {}, {:+.1f}".format(*row) for row in facts), 3)
        finding = f"Residuals are over {patterns.OUTLIER:g} standard deviations for {named}."
        advice = "Check these rows, and whether the model can follow them."
        yield Check("large_residual", True, finding, advice, warning=True)


def pattern_checks(table: pd.DataFrame) -> Iterator[Check]:
    """Warnings from a table of residuals' statistics."""
    for name, flagged, finding, advice in (
        (
            "runs",
            (table["runs_p"] < 0.05) & (table["kind"] != "catch"),
            "Residuals run in streaks of one sign for",
            "The model misses a change over time in these data.",
        ),
        (
            "sdnr",
            table["sdnr"] > table["sdnr_limit"],
            "Residuals are more spread than their stated errors allow for",
            "These data may have too much weight.",
        ),
    ):
        if flagged.any():
            names = listing((table["series"] + " (" + table["kind"] + ")")[flagged])
            yield Check(name, True, f"{finding} {names}.", advice, warning=True)


@public
def residuals(
    fit: Evaluation, *, seed: int = 0, device: str | None = None, out: str | Path | None = None
) -> Residuals:
    """Residuals of catches, indices and size compositions, with tests of their pattern."""
    require_seed(seed)
    model = size_structured(fit.model, "this analysis of residuals")
    with running(fit, "residuals", device, None, out, False, seed=seed) as run:
        predictions = Predictions(model, fit.setup.start, every_series=True)
        totals, cells = predictions.totals(fit.point.x), predictions.compositions(fit.point.x)
    totals = totals.assign(standardised=totals["residual"] / totals["sd"]).drop(columns="position")
    osa = patterns.one_step_ahead(cells, np.random.default_rng(seed))
    cells = cells.assign(pearson=patterns.pearson(cells), osa=osa)
    return run.finish(Residuals(fit, totals, cells))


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
        predictions = Predictions(model, setup.start)
        cells = predictions.compositions(fit.point.x)
        groups = cells.loc[~cells["group"].isin(predictions.self_weighted), "group"].unique()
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
            scaled = with_sample_sizes(model, current.to_dict())  # type: ignore[arg-type]
            setup = replace(setup, model=scaled)
            start = setup.problem().starting_at(solutions[-1].x)
            solutions += run.solve([start], f"Re-weighting {len(solutions)}")
            cells = Predictions(scaled, setup.start).compositions(solutions[-1].x)
        refit = fit
        if len(solutions) > 1:
            problem = setup.problem()
            end = problem.starting_at(solutions[-1].x)
            (found,) = run.solve([end], "Standard errors", standard_errors=True)
            solutions[-1] = replace(found, problem=problem)
            refit = Fit.of(setup, solutions[-1])
    weights = pd.concat(tables, ignore_index=True)
    return run.finish(Reweighting(fit, method, refit, settled, weights, tuple(solutions)))
