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
from crabjax.inference.execution.batch import Progress, Runner, Steps, meanwhile, silent
from crabjax.inference.execution.points import DERIVED, GRADIENT, TERMS, at_point, on_device
from crabjax.inference.execution.programs import fingerprint
from crabjax.inference.laplace import differences, exact
from crabjax.inference.laplace.large_fit import minimise_marginal
from crabjax.inference.laplace.small_fit import fit_laplace
from crabjax.inference.optimise import curvature
from crabjax.inference.optimise.curvature import Curvature, analyse
from crabjax.inference.optimise.search import Optimum, estimated, minimise, prepare
from crabjax.inference.problem import Problem, within_years
from crabjax.inference.result import Marginal, Point, Solution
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
    point = Runner().run([partial(_point, problem, x, terms, marginal)])[0]
    return replace(point, checks=(*_mode_found(marginal), *point.checks))


def _point(
    problem: Problem, x: np.ndarray, terms: np.ndarray, marginal: Marginal | None = None
) -> Steps[Point]:
    """Its checks are that the terms are finite, and then that the derived quantities are."""
    derived = within_years(
        problem, (yield from at_point(DERIVED, problem, x, on_device(problem.data)))
    )
    found = (checks.finite_terms(problem, terms), checks.finite_derived(derived))
    unknown = {name: np.full(np.shape(value), np.nan) for name, value in derived.items()}
    return Point(problem, x, terms, derived, found, np.full(len(x), np.nan), unknown, marginal)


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
    with meanwhile(partial(prepare, problem), partial(derive, problem, problem.parameters.start)):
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


def restore(problem: Problem, x: np.ndarray, end: Mapping[str, np.ndarray]) -> Solution:
    """A fit that ended at `x`, examined again. Its gradient and Hessian are found if not given."""

    def task() -> Steps[Solution]:
        here, data = problem.starting_at(x), on_device(problem.data)
        if problem.integration == "exact" or (problem.integration and "hessian" not in end):
            return replace((yield from _fit(here, None, False, True, 0, silent)), problem=problem)
        terms, gradient = yield from at_point(GRADIENT, problem, x, data)
        index = estimated(problem.parameters)
        found = {"x": x, "terms": terms, "gradient": gradient[index], "evaluations": np.array(0)}
        if "hessian" not in end:
            place = (x, index, problem.parameters.box(x, index), gradient[index])
            found["hessian"] = yield from curvature.differences(problem, data, *place)
        return (yield from _fit(problem, {**found, **end}, False, True, 0, silent))

    with meanwhile(partial(derive, problem, x)):
        return Runner().run([task])[0]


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
    index, point = estimated(table), (yield from _point(problem, x, optimum.terms))
    names, box = [table.names[i] for i in index], table.box(x, index)
    on_bound = box.pressed(x[index], optimum.gradient) & np.isfinite(optimum.gradient)
    gradient, pressure = (np.where(part, optimum.gradient, 0) for part in (~on_bound, on_bound))

    found, shape = [point.checks[0], checks.small_gradient(names, gradient)], None
    if np.isfinite(optimum.hessian).all():
        shape = analyse(optimum.hessian, box.reach, on_bound)
        found.append(checks.positive_definite(names, shape, box.reach))
    elif checks.all_passed(found):
        found += [Check("hessian", False, "The Hessian is not finite.", "Try other start values.")]
    found.append(point.checks[1])

    affected = []
    if shape is not None and checks.all_passed(found):
        known = ~on_bound & ~shape.uninformed
        point.parameter_se[index[known]] = np.linalg.norm(shape.factor, axis=1)[known]
        if standard_errors:
            along = partial(delta.spread, problem, data, x, index, box)
            point.derived_se.update((yield from along(shape.factor)))
            drift = (yield from along(shape.flat)) if shape.flat.size else {}
            affected = [
                name
                for name, own in drift.items()
                if np.any(own > 0.01 * point.derived_se[name] + 1e-6 * np.abs(point.derived[name]))
            ]
    if shape is not None:
        found += checks.uninformed(names, shape, affected)
    found += checks.near_bounds(names, x[index], box.lower, box.upper, point.parameter_se[index])
    examined = vars(replace(point, checks=tuple(found))).values()
    return Solution(
        *examined, index, gradient, pressure, optimum.hessian, shape, int(optimum.evaluations)
    )  # type: ignore[call-arg]


def _fit_exactly(problem: Problem, start: np.ndarray, standard_errors: bool) -> Steps[Solution]:
    fit = fit_laplace(problem.starting_at(start))
    table, x, data = problem.parameters, fit.x, on_device(problem.data)
    index = np.union1d(fit.estimated, np.flatnonzero(table.random & table.free))
    point = yield from _point(problem, x, (yield from at_point(TERMS, problem, x, data)), fit)
    hessian, shape = np.full((len(index), len(index)), np.nan), None
    if fit.converged:
        covariance = fit.covariance_of(np.eye(len(x))[index])
        factor, none = np.linalg.cholesky(covariance), np.zeros((len(index), 0))
        hessian, held = np.linalg.inv(covariance), np.zeros(len(index), bool)
        shape = Curvature(factor, flat=none, falling=none, held=held, uninformed=held)
        point.parameter_se[index] = np.sqrt(np.diag(covariance))
        if standard_errors:
            spread = yield from delta.spread(problem, data, x, index, table.box(x, index), factor)
            point.derived_se.update(spread)
    examined = vars(
        replace(point, checks=(point.checks[0], *fit.verdicts, point.checks[1]))
    ).values()
    gradient = fit.point.gradient[index]
    return Solution(
        *examined, index, gradient, np.zeros(len(index)), hessian, shape, fit.marginal.evaluations
    )  # type: ignore[call-arg]
