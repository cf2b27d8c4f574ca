"""The surroundings of one optimum, and the blocks of parameters in which another differs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.points import GRADIENT, at_point, on_device
from crabjax.inference.optimise import curvature
from crabjax.inference.optimise.bfgs import positive_root
from crabjax.inference.optimise.bounds import Box
from crabjax.inference.optimise.search import estimated
from crabjax.inference.problem import Problem
from crabjax.inference.result import Solution

_TOGETHER = 0.3  # a correlation that puts a parameter in another's block
_APART = 1.0  # standard deviations


@dataclass(frozen=True, eq=False)
class Basin:
    """Vectors and matrices are of the parameters `x[index]`."""

    problem: Problem
    x: np.ndarray
    value: float  # the sum of all terms
    gradient: np.ndarray
    hessian: np.ndarray

    @classmethod
    def of(cls, fit: Solution) -> "Basin":
        gradient = fit.gradient + fit.pressure
        return cls(fit.problem, fit.x, float(fit.terms.sum()), gradient, fit.hessian)

    @classmethod
    def at(cls, problem: Problem, x: np.ndarray) -> Steps["Basin"]:
        data, index = on_device(problem.data), estimated(problem.parameters)
        terms, gradient = yield from at_point(GRADIENT, problem, x, data)
        place = (x, index, problem.parameters.box(x, index), gradient[index])
        hessian = yield from curvature.differences(problem, data, *place)
        return cls(problem, x, float(terms.sum()), gradient[index], hessian)

    @cached_property
    def index(self) -> np.ndarray:
        return estimated(self.problem.parameters)

    @cached_property
    def box(self) -> Box:
        return self.problem.parameters.box(self.x, self.index)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Every parameter has a spread here: a long step's, where the objective is flat."""
        box = self.box
        pressure = self.gradient * box.pressed(self.x[self.index], self.gradient, within=0.01)
        root = positive_root(box.confine(self.hessian, pressure) + np.diag(box.reach**-2))[0]
        return root @ root.T

    @cached_property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def inside(self) -> np.ndarray:
        """The optimum, moved a little off any bound."""
        x, box, gap = self.x.copy(), self.box, np.minimum(self.sd / 4, self.box.margin)
        x[self.index] = np.clip(x[self.index], box.lower + gap, box.upper - gap)
        return x

    def block(self, leader: int) -> Bool[np.ndarray, " estimated"]:
        return np.abs(self.covariance[leader]) > _TOGETHER * self.sd * self.sd[leader]

    def leaders(self, scores: Float[np.ndarray, " estimated"], most: int) -> list[int]:
        """The parameters of highest positive score, at most one from each block."""
        scores, found = np.nan_to_num(scores), list[int]()
        while len(found) < most and scores.max(initial=0) > 0:
            found.append(int(scores.argmax()))
            scores = scores * ~self.block(found[-1])
        return found

    def separating(self, x: np.ndarray, most: int, sd: np.ndarray | float = np.inf) -> list[int]:
        """The leaders of the blocks in which `x` differs, by the smaller of two spreads."""
        apart = np.abs(x - self.x)[self.index] / np.minimum(self.sd, sd)
        return self.leaders(apart * (apart > _APART), most)
