"""A simulation check of the Laplace approximation."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from crabjax.errors import InputError, require_count, require_seed
from crabjax.inference.checks import Check, listing
from crabjax.inference.execution.batch import Progress
from crabjax.inference.laplace.differences import marginal_gradient
from crabjax.inference.problem import Problem
from crabjax.model.stock import Model
from crabjax.population.problem import build_problem
from crabjax.population.simulation import Simulator
from crabjax.results.calls import public
from crabjax.results.fit import Fit, require_processes
from crabjax.results.study import Study, running

_FEWEST, _MOST = 10, 10_000
_SIGNIFICANT = 0.01  # over all the parameters together


@dataclass(frozen=True, eq=False)
class LaplaceCheck(Study[Fit]):
    """A true likelihood's gradient averages zero over data drawn from its own model."""

    TABLES = ("parameters", "gradients")

    gradients: pd.DataFrame = field(repr=False)  # a row for each replicate; NaN if it failed

    @property
    def parameters(self) -> pd.DataFrame:
        """`bias` is of the stored value, with the other parameters known; `error` is its own."""
        scores = self.gradients.dropna()
        mean, spread, n = scores.mean(), scores.std(), len(scores)
        table = {
            "bias": -mean / spread**2,
            "error": 1 / (spread * np.sqrt(n)),
            "se": self.fit.estimates["stored_se"][scores.columns],
            "p_value": 2 * stdtr(n - 1, -np.abs(mean) / spread * np.sqrt(n)),
        }
        return pd.DataFrame(table).rename_axis("name").reset_index()

    def _checks(self) -> Iterator[Check]:
        total, found, table = len(self.gradients), len(self.gradients.dropna()), self.parameters
        finding = f"The mode of the random effects was found in {found} of {total} replicates."
        advice = "The others are left out, which may hide a bias."
        yield Check("replicates", found >= 0.9 * total, finding, advice, found < total)
        biased = table.loc[table["p_value"] < _SIGNIFICANT / len(table), "name"]
        if len(biased):
            finding = f"The simulations show a bias in {listing(biased)}."
            advice = (
                "Either the approximation is poor, or weights, penalties or robust likelihoods "
                "make the objective differ from the density of the data. Compare with `sample`."
            )
            yield Check("laplace_bias", True, finding, advice, warning=True)

    def _findings(self) -> dict[str, Any]:
        return {"replicates": len(self.gradients), "parameters": self.parameters}


def require_replicates(model: Any, replicates: int, seed: int) -> Model:
    require_count("replicates", replicates, _FEWEST, _MOST)
    require_seed(seed)
    return require_processes(model, "a check of the Laplace approximation")


@public
def laplace_check(
    fit: Fit,
    replicates: int = 100,
    *,
    seed: int = 0,
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> LaplaceCheck:
    """Draw new deviations and data at the estimates, and test the mean marginal gradient."""
    model = require_replicates(fit.model, replicates, seed)
    if not fit.converged:
        raise InputError("The check starts from a fit that converged, and this one did not.")
    names = fit.processes.query("se > 0")["name"].tolist()
    if not names:
        raise InputError("No process has an SD, correlation or effect with a standard error.")
    positions, done = [fit.point.problem.parameters.names.index(name) for name in names], count(1)
    settings: dict[str, Any] = {"replicates": replicates, "seed": seed}
    with running(fit, "laplace-check", device, None, out, progress, **settings) as run:
        tasks = []
        for replicate in range(replicates):
            run.progress("Simulating", replicate, replicates)
            problem = replicated(model, fit.point.problem, fit.point.x, seed, replicate)
            counted = ~np.isin(problem.term_names, [f"prior/{name}" for name in names])
            data = {**problem.data, "term_weights": problem.data["term_weights"] * counted}
            tasks.append(partial(marginal_gradient, replace(problem, data=data)))
        run.progress("Simulating", replicates, replicates)
        found = run.runner.run(tasks, lambda *_: run.progress("Checking", next(done), replicates))
    return run.finish(LaplaceCheck(fit, pd.DataFrame(np.array(found)[:, positions], columns=names)))


def replicated(model: Model, problem: Problem, x: np.ndarray, seed: int, number: int) -> Problem:
    """The problem with new deviations, which it starts at, and new data drawn about them."""
    rng = np.random.default_rng([seed, number])
    for process in problem.random.processes:
        x = process.drawn(x, rng)
    truth = dict(zip(problem.parameters.names, x.tolist(), strict=True))
    return build_problem(Simulator(model, truth).draw(int(rng.integers(2**63))), truth, roomy=True)
