"""Small Problems whose answers are known."""

import uuid
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from crabjax.inference.problem import ParameterTable, Problem


def total(x, data):
    return {"total": x.sum()}


def toy(terms, start, *, lower=-np.inf, upper=np.inf, phase=1, derived=total, data=None, **fields):
    """A Problem with parameters a, b, c, ... and, unless they are named, one term."""
    start = np.array(start, float)
    table = ParameterTable(
        names=tuple("abcdefghijklmnopqrstuvwxyz"[: len(start)]),
        start=start,
        lower=np.full(start.shape, lower, float),
        upper=np.full(start.shape, upper, float),
        phase=np.full(start.shape, phase, int),
        random=np.zeros(start.shape, bool),
    )
    if "term_names" not in fields:
        single, fields["term_names"] = terms, ("all",)
        terms = lambda x, data: jnp.atleast_1d(single(x, data))  # noqa: E731
    key = fields.pop("key", uuid.uuid4().hex)
    return Problem(key, table, data or {}, terms=terms, derived=derived, **fields)


def _level_terms(x, data):
    level, deviations = x[0], x[1:]
    misfit = data["used"] * (data["log_index"] - level - deviations) ** 2
    return jnp.array([misfit.sum() / 2, (deviations**2).sum() / 2, 1e4 * deviations.sum() ** 2])


def _level_derived(x, data):
    return {"mmb": jnp.exp(x[0] + x[1:]), "recruitment": jnp.exp(x[1:]), "ofl": 0.2 * jnp.exp(x[0])}


def _level_peel(problem, n):
    kept = np.arange(len(problem.years)) < len(problem.years) - n
    phase = problem.parameters.phase * np.append(True, kept)
    return replace(
        problem,
        parameters=replace(problem.parameters, phase=phase),
        data={**problem.data, "used": kept.astype(float)},
        years=problem.years[:-n],
    )


def level_model(log_index):
    """A level plus yearly deviations that sum to zero: linear, Gaussian, and able to be peeled."""
    n = len(log_index)
    return toy(
        _level_terms,
        np.zeros(n + 1),
        lower=-20,
        upper=20,
        phase=[1] + [2] * n,
        derived=_level_derived,
        data={"log_index": np.array(log_index, float), "used": np.ones(n)},
        key=f"level-{n}",
        term_names=("index", "deviations", "zero_sum"),
        years=tuple(range(2001, 2001 + n)),
        peel=_level_peel,
    )


def level_posterior(log_index):
    """The exact mean and covariance of `level_model`, by generalised least squares."""
    n = len(log_index)
    design = np.hstack([np.ones((n, 1)), np.eye(n)])
    precision = design.T @ design
    precision[1:, 1:] += np.eye(n) + 2e4
    covariance = np.linalg.inv(precision)
    return covariance @ design.T @ log_index, covariance
