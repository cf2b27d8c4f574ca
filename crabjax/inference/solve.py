"""Evaluate or fit Problems, one or many, and say whether each result can be trusted."""

from collections.abc import Callable, Mapping, Sequence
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
from crabjax.inference.laplace.large_fit import minimise_marginal
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.optimise.curvature import analyse
from crabjax.inference.optimise.search import Optimum, estimated, minimise
from crabjax.inference.problem import Problem, processes_of
from crabjax.inference.result import Point, Solution, within_years
from crabjax.store.checkpoints import Checkpoints

MOST_ESTIMATED = 5_000  # the time for the Hessian's eigenvalues grows as the cube of this


def derive(problem: Problem, x: np.ndarray) -> dict[str, np.ndarray]:
    """The derived quantities alone, which spares compiling the objective."""
    task = partial(at_point, DERIVED, problem, x, on_device(problem.data))
    return within_years(problem, Runner().run([task])[0])


def evaluate(problem: Problem) -> Point:
    """The problem at its start values, with any random parameters integrated out."""
    if processes_of(problem):
        from crabjax.inference.laplace_integrated import evaluate_integrated

        return evaluate_integrated(problem)
    if _has_random(problem):
        from crabjax.inference.laplace_solution import evaluate_marginal

        return evaluate_marginal(problem)
    return evaluate_joint(problem)


def _has_random(problem: Problem) -> bool:
    """Of the kind that `laplace.py` integrates out. Processes go to `laplace_search.py`."""
    table = problem.parameters
    return bool((table.random & table.free).any()) and not processes_of(problem)


def evaluate_joint(problem: Problem) -> Point:
    x = np.array(problem.parameters.start, float)
    terms = Runner().run([partial(at_point, TERMS, problem, x, on_device(problem.data))])[0]
    derived = derive(problem, x)
    found = (checks.finite_terms(problem, terms), checks.finite_derived(derived))
    return Point(problem, x, terms, derived, found)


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
        if saved[i] is None and not _has_random(one.problem):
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
    if _has_random(problem):
        from crabjax.inference.laplace_solution import solve_marginal

        return (yield from solve_marginal(problem, standard_errors))
    if saved is not None:
        optimum = Optimum(**saved)
    elif processes_of(problem):
        optimum = yield from minimise_marginal(problem, phased, standard_errors, width, progress)
    else:
        optimum = yield from minimise(problem, phased=phased, width=width, progress=progress)
    progress("Derived quantities", 0, 1)
    solution = yield from _examine(problem, optimum, standard_errors)
    if processes_of(problem):
        from crabjax.inference.laplace_integrated import integrated

        solution = yield from integrated(solution)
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
        problem=problem,
        x=x,
        terms=optimum.terms,
        derived=derived,
        checks=tuple(found),
        index=index,
        gradient=gradient,
        pressure=np.where(on_bound, optimum.gradient, 0),
        hessian=optimum.hessian,
        curvature=shape,
        parameter_se=parameter_se,
        derived_se=derived_se,
        evaluations=int(optimum.evaluations),
    )
