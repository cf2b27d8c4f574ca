"""Retrospective analysis: refit without the last years, and measure the drift."""

from collections.abc import Sequence

import numpy as np

from crabjax.errors import InputError
from crabjax.inference.problem import Problem
from crabjax.inference.solution import Point


def peel(problem: Problem, years: int) -> Problem:
    """The problem without its last years, at the same parameter values."""
    if years == 0:
        return problem
    if problem.peel is None:
        raise InputError("This kind of model cannot be peeled.")
    if not 0 < years < len(problem.years):
        raise InputError(f"A peel removes from 1 to {len(problem.years) - 1} years, not {years}.")
    return problem.peel(problem, years)


def peels_to_refit(problem: Problem, count: int, initial: np.ndarray) -> list[Problem]:
    """Peels of 1 to `count` years. None starts from the full fit, which has seen their future.

    Parameters that a peel fixes still count in zero-sum penalties. They take the model's
    `initial` values, in case the problem's start values are themselves estimates.
    """
    if count < 1:
        raise InputError(f"A retrospective needs at least 1 peel, not {count}.")
    table = problem.parameters
    longest_first = [peel(problem, years) for years in range(count, 0, -1)]
    return [
        one.starting_at(np.where(table.free & ~one.parameters.free, initial, table.start))
        for one in reversed(longest_first)
    ]


def relative_difference(full: Point, peeled: Point, series: str) -> float:
    """(peel - full) / full, in the peel's last year."""
    last = len(peeled.problem.years) - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(peeled.derived[series][last] / full.derived[series][last] - 1)


def mohns_rho(full: Point, peels: Sequence[Point], series: str) -> float:
    """The mean relative difference. It is positive if later data revise estimates downwards."""
    differences = [relative_difference(full, peeled, series) for peeled in peels]
    return float(np.mean(differences)) if differences else np.nan
