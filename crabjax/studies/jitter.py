"""Refit from scattered start values, to find out whether a fit is the best of several optima."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from crabjax.inference.optimise import estimated
from crabjax.inference.problem import Problem
from crabjax.inference.solution import Solution

SAME_OPTIMUM = 1e-4  # fits whose objectives differ by less are taken to be one


def jittered(
    problem: Problem, movable: Bool[np.ndarray, " parameter"], fraction: float, seed: int, run: int
) -> Problem:
    """The problem from other start values, which depend only on the seed and the run's number.

    As in Stock Synthesis, a normal deviate with sd `fraction` is added to the probit of a
    parameter's place between its bounds. Wide or absent bounds would scatter it absurdly, so
    they are first drawn in to within four times its size, or four, of its start.
    """
    table = problem.parameters
    index = estimated(table)
    index = index[movable[index] & ~table.random[index]]
    here = np.clip(table.start, table.lower, table.upper)[index]
    room = 4 * np.maximum(np.abs(here), 1)
    lower = np.maximum(table.lower[index], here - room)
    span = np.minimum(table.upper[index], here + room) - lower
    place = ndtri(np.clip((here - lower) / span, 0.01, 0.99))
    deviates = np.random.default_rng([seed, run]).normal(size=len(index))
    start = table.start.copy()
    start[index] = lower + span * ndtr(place + fraction * deviates)
    return problem.starting_at(start)


def group_optima(solutions: Sequence[Solution]) -> list[list[int]]:
    """The positions of the converged solutions, grouped by optimum, from the lowest up."""
    groups: list[list[int]] = []
    converged = (i for i, one in enumerate(solutions) if one.converged)
    for i in sorted(converged, key=lambda i: solutions[i].objective):
        if groups and solutions[i].objective - solutions[groups[-1][0]].objective < SAME_OPTIMUM:
            groups[-1].append(i)
        else:
            groups.append([i])
    return groups


def distances(best: Solution, other: Solution) -> Float[np.ndarray, " parameter"]:
    """How far each parameter lies from the best fit's, in the smaller of their standard errors.

    It is NaN where neither has a standard error, unless they lie on opposite bounds.
    """
    change, table = other.x - best.x, best.problem.parameters
    across = table.free & (change != 0) & (np.abs(change) == table.upper - table.lower)
    se = np.fmin(best.parameter_se, other.parameter_se)
    return np.where(across, np.copysign(np.inf, change), change / se)
