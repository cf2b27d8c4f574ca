"""Fixed parameters that belong to independent parts of an objective, and can be moved together."""

import numpy as np

from crabjax.inference.problem import Problem


def part_of_each(problem: Problem) -> np.ndarray:
    part = problem.random.part
    return np.zeros(len(problem.parameters.names), int) if part is None else part


class Parts:
    """Chosen parameters as a (part, member) table, in which the Hessian is block diagonal."""

    def __init__(self, chosen: np.ndarray, part: np.ndarray) -> None:
        members: dict[int, list[int]] = {}
        for index in np.flatnonzero(chosen).tolist():
            members.setdefault(part[index], []).append(index)
        width = max(map(len, members.values()), default=0)
        rows = [row + [-1] * (width - len(row)) for row in members.values()]
        self.index = np.array(rows, int).reshape(len(rows), width)
        self.real = self.index >= 0
        self.width = width

    def take(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.index] * self.real

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[self.index[self.real]] += step[self.real]
        return x

    def units(self) -> np.ndarray:
        """For each member, a step of one in that member of every part."""
        return np.eye(self.width)[:, None, :] * self.real
