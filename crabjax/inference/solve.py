"""Evaluate or fit Problems, one or many, and say whether each result can be trusted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from crabjax import runtime
from crabjax.errors import InputError
from crabjax.inference import checks, delta
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Progress, Runner, Steps, silent
from crabjax.inference.execution.points import DERIVED, TERMS, at_point, on_device
from crabjax.inference.execution.programs import fingerprint
from crabjax.inference.laplace import differences, exact
from crabjax.inference.laplace.large_fit import minimise_marginal
from crabjax.inference.laplace.small_fit import fit_laplace
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.optimise.curvature import Curvature, analyse
from crabjax.inference.optimise.search import Optimum, estimated, minimise
from crabjax.inference.problem import Problem
from crabjax.inference.result import Marginal, Point, Solution, within_years
from crabjax.store.checkpoints import Checkpoints

MOST_ESTIMATED = 5_000  # the time for the Hessian's eigenvalues grows as the cube of this


def derive(problem: Problem, x: np.ndarray) -> dict[str, np.ndarray]:
    """The derived quantities alone, which spares compiling the objective."""
    task = partial(at_point, DERIVED, problem, x, on_device(problem.data))
    return within_years(problem, Runner().run([task])[0])


def evaluate(problem: Problem) -> Point:
    """The problem at its start values, with any random parameters integrated out."""
    x, marginal = np.array(problem.parameters.start, float), None
    if problem.integration is not None:
        marginal = Runner().run([partial(_marginal_at, problem, x)])[0]
        x = marginal.x
    terms = Runner().run([partial(at_point, TERMS, problem, x, on_device(problem.data))])[0]
    derived = derive(problem, x)
    found = (
        *_mode_found(marginal),
        checks.finite_terms(problem, terms),
        checks.finite_derived(derived),
    )
    return Point(problem, x, terms, derived, found, marginal=marginal)


def _marginal_at(problem: Problem, x: np.ndarray) -> Steps[Marginal]:
    if problem.integration == "exact":
        return exact.Marginal(problem)(x)
    return (yield from differences.marginal_at(problem, x))


def _mode_found(marginal: Marginal | None) -> tuple[Check, ...]:
    if marginal is None or np.isfinite(marginal.nll):
        return ()
    finding = "The mode of the random effects was not found."
    return (Check("laplace", False, finding, "Try other values."),)


def solve(
    problem: Problem,
    *,
    phased: bool = True,
    standard_errors: bool = True,
    checkpoints: Checkpoints | None = None,
    progress: Progress = silent,
) -> Solution:
    """Fit one problem. A failure is reported in the solution's checks, never raised."""
    settings = (phased, standard_errors, 0, progress)
    return _run([problem], settings, Runner(), checkpoints, lambda: None)[0]


def solve_all(
    problems: Sequence[Problem],
    *,
    phased: bool = True,
    standard_errors: bool = False,
    runner: Runner | None = None,
    checkpoints: Checkpoints | None = None,
    progress: Progress = silent,
    label: str = "Fitting",
) -> list[Solution]:
    """Fit a batch of problems. One that fails does not disturb the others."""
    width = max((len(estimated(problem.parameters)) for problem in problems), default=0)
    done = count(1)
    progress(label, 0, len(problems))
    return _run(
        problems,
        (phased, standard_errors, width, silent),
        runner or Runner(),
        checkpoints,
        lambda: progress(label, next(done), len(problems)),
    )


def _run(
    problems: Sequence[Problem],
    settings: tuple[bool, bool, int, Progress],
    runner: Runner,
    checkpoints: Checkpoints | None,
    tick: Callable[[], None],
) -> list[Solution]:
    """Checkpoints are read and written here, since a worker may be on another machine."""
    _require_room(problems)
    checkpoints = checkpoints or Checkpoints()
    names = [f"fit-{fingerprint(problem, *settings[:2])}" for problem in problems]
    saved = [checkpoints.load(name) for name in names]

    def keep(i: int, one: Solution) -> None:
        if saved[i] is None and one.problem.integration != "exact":
            end = (one.x, one.terms, one.gradient + one.pressure, one.hessian)
            checkpoints.save(names[i], Optimum(*end, np.asarray(one.evaluations))._asdict())
        tick()

    tasks = [partial(_fit, one, end, *settings) for one, end in zip(problems, saved, strict=True)]
    return runner.run(tasks, keep)


def _require_room(problems: Sequence[Problem]) -> None:
    """Each fit keeps two dense matrices, and works on about ten more while it runs."""
    sizes = [len(estimated(problem.parameters)) for problem in problems]
    if max(sizes, default=0) > MOST_ESTIMATED:
        raise InputError(
            f"The model estimates {max(sizes):,} parameters, and a fit takes at most "
            f"{MOST_ESTIMATED:,}. Fix some, or share them between years."
        )
    matrices = 2 * len(sizes) + 10 * min(len(sizes), runtime.cores())
    job = f"Making {len(sizes):,} fits of {max(sizes, default=0):,} parameters"
    runtime.require_memory(8 * matrices * max(sizes, default=0) ** 2, job, "Ask for fewer.")


def _fit(
    problem: Problem,
    saved: Mapping[str, np.ndarray] | None,
    phased: bool,
    standard_errors: bool,
    width: int,
    progress: Progress,
) -> Steps[Solution]:
    if problem.integration == "exact" and not problem.random.processes:
        return (yield from _fit_exactly(problem, problem.parameters.start, standard_errors))
    if saved is not None:
        optimum = Optimum(**saved)
    elif problem.random.processes:
        optimum = yield from minimise_marginal(problem, phased, standard_errors, width, progress)
    else:
        optimum = yield from minimise(problem, phased=phased, width=width, progress=progress)
    if problem.integration == "exact":  # its search has no phases, so it only finishes the fit
        return (yield from _fit_exactly(problem, optimum.x, standard_errors))
    progress("Derived quantities", 0, 1)
    solution = yield from _examine(problem, optimum, standard_errors)
    if problem.integration == "differences":
        mode = yield from differences.marginal_at(problem, optimum.x, optimum.terms)
        found = (*_mode_found(mode), *solution.checks, *mode.doubts)
        solution = replace(solution, checks=found, marginal=mode)
    progress("Derived quantities", 1, 1)
    return solution


def _examine(problem: Problem, optimum: Optimum, standard_errors: bool) -> Steps[Solution]:
    table, data, x = problem.parameters, on_device(problem.data), optimum.x
    index = estimated(table)
    names = [table.names[i] for i in index]
    box = Box.around(x[index], table.lower[index], table.upper[index])
    on_bound = box.pressed(x[index], optimum.gradient) & np.isfinite(optimum.gradient)
    gradient = np.where(on_bound, 0, optimum.gradient)
    derived = within_years(problem, (yield from at_point(DERIVED, problem, x, data)))

    found = [checks.finite_terms(problem, optimum.terms), checks.small_gradient(names, gradient)]
    shape = None
    if np.isfinite(optimum.hessian).all():
        shape = analyse(optimum.hessian, box.reach, on_bound)
        found.append(checks.positive_definite(names, shape, box.reach))
    elif checks.all_passed(found):
        found.append(
            Check("hessian", False, "The Hessian is not finite.", "Try other start values.")
        )
    found.append(checks.finite_derived(derived))

    parameter_se = np.full(len(x), np.nan)
    derived_se = {name: np.full(np.shape(value), np.nan) for name, value in derived.items()}
    affected = []
    if shape is not None and checks.all_passed(found):
        known = ~on_bound & ~shape.uninformed
        parameter_se[index[known]] = np.linalg.norm(shape.factor, axis=1)[known]
        if standard_errors:
            along = partial(delta.spread, problem, data, x, index, box)
            derived_se = within_years(problem, (yield from along(shape.factor)))
            if shape.flat.size:
                drift = within_years(problem, (yield from along(shape.flat)))
                affected = [
                    name
                    for name, value in derived.items()
                    if np.any(drift[name] > 0.01 * derived_se[name] + 1e-6 * np.abs(value))
                ]
    if shape is not None:
        found += checks.uninformed(names, shape, affected)
    found += checks.near_bounds(names, x[index], box.lower, box.upper, parameter_se[index])
    return Solution(
        *(problem, x, optimum.terms, derived, tuple(found), index),
        gradient=gradient,
        pressure=np.where(on_bound, optimum.gradient, 0),
        hessian=optimum.hessian,
        curvature=shape,
        parameter_se=parameter_se,
        derived_se=derived_se,
        evaluations=int(optimum.evaluations),
    )


def _fit_exactly(problem: Problem, start: np.ndarray, standard_errors: bool) -> Steps[Solution]:
    fit = fit_laplace(problem.starting_at(start))
    table, x, data = problem.parameters, fit.x, on_device(problem.data)
    index = np.union1d(fit.estimated, np.flatnonzero(table.random & table.free))
    terms = yield from at_point(TERMS, problem, x, data)
    derived = within_years(problem, (yield from at_point(DERIVED, problem, x, data)))
    found = [checks.finite_terms(problem, terms), *fit.verdicts, checks.finite_derived(derived)]

    hessian, shape = np.full((len(index), len(index)), np.nan), None
    parameter_se = np.full(len(x), np.nan)
    derived_se = {name: np.full(np.shape(value), np.nan) for name, value in derived.items()}
    if fit.converged:
        covariance = fit.covariance_of(np.eye(len(x))[index])
        factor, none = np.linalg.cholesky(covariance), np.zeros((len(index), 0))
        hessian, held = np.linalg.inv(covariance), np.zeros(len(index), bool)
        shape = Curvature(factor, flat=none, falling=none, held=held, uninformed=held)
        parameter_se[index] = np.sqrt(np.diag(covariance))
        if standard_errors:
            box = Box.around(x[index], table.lower[index], table.upper[index])
            spread = yield from delta.spread(problem, data, x, index, box, factor)
            derived_se = within_years(problem, spread)
    return Solution(
        *(problem, x, terms, derived, tuple(found), index),
        gradient=fit.point.gradient[index],
        pressure=np.zeros(len(index)),
        hessian=hessian,
        curvature=shape,
        parameter_se=parameter_se,
        derived_se=derived_se,
        evaluations=fit.marginal.evaluations,
        marginal=fit,
    )
