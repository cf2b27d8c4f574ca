"""Simulate surveys from a fitted smoother and fit them again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from crabjax.inference.laplace.small_fit import fit_many
from crabjax.inference.problem import Data, Problem
from crabjax.model.survey.parameters import NO_EXTRA_CV, Parameter, natural

_AT_ONCE = 1000


def simulate(problem: Problem, x: np.ndarray, rng: np.random.Generator) -> Problem:
    """New walks from the fitted first year, seen in the same years with the same CVs."""
    data = dict(problem.data)
    years, strata = data["biomass"]["value"].shape
    steps = rng.normal(size=(years, strata)) * np.exp(x[data["process_error"]])
    steps[0] = x[-years * strata :][:strata]
    state = steps.cumsum(0)
    data["biomass"] = _observed(np.exp(state), x, data["biomass"], rng)
    if cpue := data.get("cpue"):
        summed = (np.exp(state)[:, cpue["members"]] * (cpue["members"] >= 0)).sum(2)
        data["cpue"] = _observed(np.exp(x[cpue["q"]]) * summed, x, cpue, rng)
    start = np.concatenate([x[: -years * strata], state.ravel()])
    return replace(problem, data=data).starting_at(start)


def refit_simulated(
    problem: Problem, fixed: Sequence[Parameter], x: np.ndarray, replicates: int, seed: int
) -> pd.DataFrame:
    """A row for each replicate: whether it converged, and its parameter estimates."""
    rng, rows = np.random.default_rng(seed), []
    for first in range(0, replicates, _AT_ONCE):
        batch = [simulate(problem, x, rng) for _ in range(min(_AT_ONCE, replicates - first))]
        for fit in fit_many(batch):
            values = zip(fixed, fit.x, fit.at_zero, strict=False)
            estimates = [0.0 if zero else natural(p.kind, link) for p, link, zero in values]
            rows.append([fit.converged, fit.nll, *estimates])
    return pd.DataFrame(rows, columns=["converged", "nll", *(p.name for p in fixed)])


def _observed(mean: np.ndarray, x: np.ndarray, index: Data, rng: np.random.Generator) -> Data:
    cv = index["cv"]
    if "power" in index:
        power = natural("tweedie_p", x[index["power"]])
        count = rng.poisson(1 / (cv**2 * (2 - power)))
        value = rng.gamma(count * (2 - power) / (power - 1), mean * cv**2 * (power - 1))
    else:
        extra = np.exp(x[index["extra_cv"]]) if "extra_cv" in index else NO_EXTRA_CV
        value = mean * np.exp(rng.normal(size=cv.shape) * np.sqrt(np.log1p((cv + extra) ** 2)))
    return {**index, "value": value}
