"""Gaussian time series of random parameters, whose SD and correlation are parameters too."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from crabjax.inference.problem import Problem


@dataclass(frozen=True, eq=False)
class Process:
    """u[t] = correlation * u[t-1] + N(0, sd²), with parameters named by their positions.

    A random walk has a correlation of 1, and starts from zero one step before its first value.
    An autoregression starts from its stationary distribution.
    """

    name: str
    members: Int[np.ndarray, " member"]
    gaps: Int[np.ndarray, " member"]  # steps since the member before; 0 where a series starts
    log_sd: int
    correlation: int | None = None  # of an autoregression
    mean: int | None = None  # zero unless there is one
    walks: bool = False

    def transitions(self, correlation: Any, xp: Any = np) -> tuple[Any, Any]:
        """Each member's regression on the one before, and its variance about that in sd²."""
        follows = self.gaps > 0
        if self.correlation is None:
            return 1.0 * (follows & self.walks), np.maximum(self.gaps * self.walks, 1.0)
        powers = {gap: correlation**gap for gap in set(self.gaps[follows].tolist())}
        carry = sum((power * (self.gaps == gap) for gap, power in powers.items()), 0.0 * follows)
        return carry, (1 - xp.square(carry)) / (1 - correlation**2)

    def standardiser(self, x: np.ndarray) -> Float[np.ndarray, "member member"]:
        """Turns the members, less their mean, into independent standard normal innovations."""
        carry, variance = self.transitions(0.0 if self.correlation is None else x[self.correlation])
        steps = np.eye(len(carry)) - np.diag(carry[1:], -1)
        return steps / (np.exp(x[self.log_sd]) * np.sqrt(variance))[:, None]

    def drawn(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`x` with new members, drawn with the SD and correlation that it holds."""
        x, innovations = x.copy(), rng.standard_normal(len(self.members))
        x[self.members] = np.linalg.solve(self.standardiser(x), innovations) + self.centre(x)
        return x

    def centre(self, x: np.ndarray) -> float:
        return 0.0 if self.mean is None else float(x[self.mean])


def processes_of(problem: Problem) -> tuple[Process, ...]:
    return problem.structure.get("processes", ())


def variance_parameters(problem: Problem) -> list[int]:
    """The positions of every process's log SD and correlation."""
    pairs = ((process.log_sd, process.correlation) for process in processes_of(problem))
    return [position for pair in pairs for position in pair if position is not None]
