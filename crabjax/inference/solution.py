"""Evaluate or fit Problems, one or many, and say whether each result can be trusted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from crabjax import runtime
from crabjax.errors import InputError
from crabjax.inference import checks, delta
from crabjax.inference.batch import Progress, Runner, Steps, silent
from crabjax.inference.bounds import Box
from crabjax.inference.checks import Check
from crabjax.inference.curvature import Curvature, analyse
from crabjax.inference.laplace_search import minimise_marginal
from crabjax.inference.optimise import Optimum, estimated, minimise
from crabjax.inference.points import DERIVED, TERMS, at_point, on_device
from crabjax.inference.problem import Problem
from crabjax.inference.processes import processes_of
from crabjax.inference.programs import fingerprint
from crabjax.store.checkpoints import Checkpoints

MOST_ESTIMATED = 5_000  # the time for the Hessian's eigenvalues grows as the cube of this


@dataclass(frozen=True, eq=False)
class Point:
    """A Problem at one set of parameter values."""

    problem: Problem
    x: np.ndarray
    terms: np.ndarray
    derived: Mapping[str, np.ndarray]  # series are cut to the problem's years
    checks: tuple[Check, ...]

    @property
    def components(self) -> dict[str, float]:
        named = zip(self.problem.term_names, self.terms, strict=True)
        return {name: float(term) for name, term in named if name not in self.problem.anchors}

    @property
    def objective(self) -> float:
        return float(sum(self.components.values()))

    @property
    def n_parameters(self) -> int:
        """Those that are estimated. Random ones are integrated out, and do not count."""
        table = self.problem.parameters
        return int((table.free & ~table.random).sum())


@dataclass(frozen=True, eq=False)
class Solution(Point):
    """The end of a fit, and the evidence that it converged."""

    index: np.ndarray  # of the estimated parameters, which the next four describe
    gradient: np.ndarray  # zero where a parameter presses on a bound
    pressure: np.ndarray  # the gradient there, and zero elsewhere
    hessian: np.ndarray
    curvature: Curvature | None  # None if the objective is not finite
    parameter_se: np.ndarray  # NaN if fixed, on a bound or uninformed, or if the fit failed
    derived_se: Mapping[str, np.ndarray]  # NaN if not asked for, or if the fit failed
    evaluations: int

    @property
    def converged(self) -> bool:
        return checks.all_passed(self.checks)

    @property
    def max_gradient(self) -> float:
        return float(np.abs(self.gradient).max(initial=0))

    @property
    def covariance(self) -> np.ndarray:
        """Of the estimated parameters, with zeros for those that are held or on a bound."""
        if self.curvature is None or not self.converged:
            return np.full_like(self.hessian, np.nan)
        return self.curvature.factor @ self.curvature.factor.T


def within_years(
    problem: Problem, derived: Mapping[str, np.ndarray], axis: int = 0
) -> dict[str, np.ndarray]:
    """Drop the years beyond a peel's last from each series."""
    years = (*[slice(None)] * axis, slice(len(problem.years) or None))
    return {
        name: value[years] if np.ndim(value) == axis + 1 else value
        for name, value in derived.items()
    }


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
