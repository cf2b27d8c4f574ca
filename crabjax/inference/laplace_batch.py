"""Many small Laplace fits, such as those of simulated data, as the parts of one large one."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from crabjax.inference.laplace import Band
from crabjax.inference.laplace_fit import LaplaceFit, fit_laplace
from crabjax.inference.problem import Data, ParameterTable, Problem

_MOST_PROBLEMS = 50
_MOST_PARAMETERS = 20_000


def fit_many(problems: Sequence[Problem]) -> list[LaplaceFit]:
    """Fits without standard errors, of banded problems that differ only in data and start.

    The large fit only finds the start values. Each problem is then finished and judged alone,
    so one that fails cannot spoil another.
    """
    problems = list(problems)
    width = min(_MOST_PROBLEMS, _MOST_PARAMETERS // len(problems[0].parameters.names))
    for first in range(0, len(problems) - width + 1, width) if width > 1 else ():
        own = problems[first : first + width]
        starts = fit_laplace(_stacked(own), standard_errors=False).x.reshape(width, -1)
        problems[first : first + width] = map(Problem.starting_at, own, starts)
    return [fit_laplace(problem, standard_errors=False) for problem in problems]


def _stacked(problems: Sequence[Problem]) -> Problem:
    one, count = problems[0], len(problems)
    table, band = one.parameters, one.structure["band"]
    offsets = len(table.names) * np.arange(count)
    chains = np.where(band.chains < 0, -1, band.chains + offsets[:, None, None])
    part = one.structure.get("part", np.zeros(len(table.names), int))
    return replace(
        one,
        key=f"{count} of {one.key}",
        parameters=ParameterTable(
            table.names * count,
            np.concatenate([problem.parameters.start for problem in problems]),
            *(np.tile(a, count) for a in (table.lower, table.upper, table.phase, table.random)),
        ),
        data=jax.tree.map(lambda *leaves: np.stack(leaves), *(p.data for p in problems)),
        terms=functools.partial(_summed, one.terms, count),
        structure={
            "band": Band(np.concatenate(chains), band.width),
            "part": (part + offsets[:, None]).ravel(),
        },
    )


def _summed(terms: Callable[[Array, Data], Array], count: int, x: Array, data: Data) -> Array:
    return jax.vmap(terms)(x.reshape(count, -1), data).sum(0)
