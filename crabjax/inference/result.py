"""A Problem at one point, or at its optimum with the evidence that it is one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from crabjax.inference import checks
from crabjax.inference.checks import Check
from crabjax.inference.optimise.curvature import Curvature
from crabjax.inference.problem import Problem


class Marginal(Protocol):
    """The objective at one point with its random parameters integrated out, by either form."""

    @property
    def nll(self) -> float:
        """Infinite if their mode was not found."""

    @property
    def x(self) -> np.ndarray:
        """Every parameter, with the random ones at that mode."""


@dataclass(frozen=True, eq=False)
class Point:
    """A Problem at one set of parameter values."""

    problem: Problem
    x: np.ndarray
    terms: np.ndarray
    derived: Mapping[str, np.ndarray]  # series are cut to the problem's years
    checks: tuple[Check, ...]
    parameter_se: np.ndarray  # NaN if fixed, on a bound or uninformed, or without a good fit
    derived_se: dict[str, np.ndarray]  # likewise, or if they were not asked for
    marginal: Marginal | None

    @property
    def components(self) -> dict[str, float]:
        """With random parameters: the terms at their mode, and what integrating over it adds."""
        named = zip(self.problem.term_names, self.terms, strict=True)
        found = {name: float(term) for name, term in named if name not in self.problem.anchors}
        if self.marginal is not None:
            found["laplace"] = self.marginal.nll - float(self.terms.sum())
        return found

    @property
    def objective(self) -> float:
        return float(sum(self.components.values()))

    def moved(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A copy of x for each row of `values`, which are those of `x[index]`."""
        points = np.tile(self.x, (values.size // len(index), 1))
        points[:, index] = values.reshape(-1, len(index))
        return points

    @property
    def n_parameters(self) -> int:
        """Those that are estimated. Random ones are integrated out, and do not count."""
        table = self.problem.parameters
        return int((table.free & ~table.random).sum())


@dataclass(frozen=True, eq=False)
class Solution(Point):
    """The end of a fit, and the evidence that it converged."""

    index: np.ndarray  # of the estimated and random parameters, which the next four describe
    gradient: np.ndarray  # zero where a parameter presses on a bound
    pressure: np.ndarray  # the gradient there, and zero elsewhere
    hessian: np.ndarray
    curvature: Curvature | None  # None if the objective is not finite
    evaluations: int

    @property
    def converged(self) -> bool:
        return checks.all_passed(self.checks)

    def starts(self, problem: Problem) -> Problem:
        """A problem that differs little from this one's, set to go on from this optimum."""
        usable = self.converged and self.marginal is None
        nearby = (self.index, self.hessian) if usable else None
        return replace(problem.starting_at(self.x), nearby=nearby)

    @property
    def max_gradient(self) -> float:
        return float(np.abs(self.gradient).max(initial=0))

    @property
    def covariance(self) -> np.ndarray:
        """Of the estimated parameters, with zeros for those that are held or on a bound."""
        if self.curvature is None or not self.converged:
            return np.full_like(self.hessian, np.nan)
        return self.curvature.factor @ self.curvature.factor.T
