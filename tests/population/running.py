"""Evaluates a model once, compiling as little as possible."""

from typing import NamedTuple

import jax
import numpy as np

from crabjax.inference.execution.xla_cpu import OLDER_EMITTERS
from crabjax.population.problem import build_problem

# A single evaluation is not worth optimised machine code.
QUICK = {"xla_backend_optimization_level": 0, **OLDER_EMITTERS}


@jax.enable_x64(True)
def once(function, *arguments):
    return jax.device_get(jax.jit(function).lower(*arguments).compile(QUICK)(*arguments))


class Evaluation(NamedTuple):
    objective: float
    components: dict
    gradient: dict  # of the estimated parameters
    derived: dict


def evaluate(model, stored=None, peel=0, with_derived=True):
    problem = build_problem(model, stored)
    problem = problem.peel(problem, peel)
    reported = np.array([name not in problem.anchors for name in problem.term_names])

    def everything(x, data):
        terms, pull_back = jax.vjp(lambda x: problem.terms(x, data), x)
        return terms, pull_back(1.0 * reported)[0], problem.derived(x, data) if with_derived else {}

    table = problem.parameters
    terms, gradient, derived = once(everything, table.start, problem.data)
    return Evaluation(
        terms[reported].sum(),
        {n: v for n, v, kept in zip(problem.term_names, terms, reported, strict=True) if kept},
        {n: g for n, g, free in zip(table.names, gradient, table.free, strict=True) if free},
        {k: v[: len(problem.years)] if v.ndim else float(v) for k, v in derived.items()},
    )
