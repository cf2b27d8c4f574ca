"""A Laplace fit as a Solution, so that sampling and studies treat it like any other."""

from dataclasses import dataclass, replace

import numpy as np

from crabjax.inference import checks, delta
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.points import DERIVED, TERMS, at_point, on_device
from crabjax.inference.laplace.exact import Marginal
from crabjax.inference.laplace.small_fit import LaplaceFit, fit_laplace
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.optimise.curvature import Curvature
from crabjax.inference.problem import Problem
from crabjax.inference.result import Point, Solution, within_years
from crabjax.inference.solve import evaluate_joint

NO_MODE = Check(
    "laplace", False, "The mode of the random effects was not found.", "Try other values."
)


@dataclass(frozen=True, eq=False)
class LaplacePoint(Point):
    """The random parameters are at their mode, and the objective is the marginal one."""

    nll: float

    @property
    def components(self) -> dict[str, float]:
        """The joint terms at the mode, and what integrating over it adds."""
        return {**super().components, "laplace": self.nll - float(self.terms.sum())}


@dataclass(frozen=True, eq=False)
class LaplaceSolution(LaplacePoint, Solution):
    """`index` and `hessian` cover the random parameters too; the gradient is the marginal one."""

    laplace: LaplaceFit


def evaluate_marginal(problem: Problem) -> Point:
    found = Marginal(problem)(np.array(problem.parameters.start, float))
    joint = evaluate_joint(problem.starting_at(found.x))
    if not np.isfinite(found.nll):
        joint = replace(joint, checks=(NO_MODE,))
    return LaplacePoint(problem, joint.x, joint.terms, joint.derived, joint.checks, found.nll)


def solve_marginal(problem: Problem, standard_errors: bool) -> Steps[Solution]:
    fit = fit_laplace(problem)
    table, x, data = problem.parameters, fit.x, on_device(problem.data)
    index = np.union1d(fit.estimated, np.flatnonzero(table.random & table.free))
    terms = yield from at_point(TERMS, problem, x, data)
    derived = within_years(problem, (yield from at_point(DERIVED, problem, x, data)))
    found = [checks.finite_terms(problem, terms), *_verdicts(fit), checks.finite_derived(derived)]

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
    return LaplaceSolution(
        problem=problem,
        x=x,
        terms=terms,
        derived=derived,
        checks=tuple(found),
        index=index,
        gradient=fit.point.gradient[index],
        pressure=np.zeros(len(index)),
        hessian=hessian,
        curvature=shape,
        parameter_se=parameter_se,
        derived_se=derived_se,
        evaluations=fit.marginal.evaluations,
        nll=fit.nll,
        laplace=fit,
    )


def _verdicts(fit: LaplaceFit) -> list[Check]:
    advice = "Fix that parameter, give it a prior, or share it."
    found = [Check("laplace", False, f"{why[0].upper()}{why[1:]}.", advice) for why in fit.failures]
    if not found:
        finding = f"The largest gradient of the marginal likelihood is {fit.max_gradient:.2g}."
        found.append(Check("laplace", True, finding))
    names = np.array(fit.marginal.problem.parameters.names)
    advice = "Standard errors and draws treat it as known."
    for name, which, finding in (
        ("at_zero", fit.at_zero, "Estimated at zero, so the fit is the limit without it"),
        ("bounds", fit.at_bound, "At a bound"),
    ):
        if which.any():
            listed = checks.listing(names[which].tolist())
            found.append(Check(name, True, f"{finding}: {listed}.", advice, warning=True))
    return found
