"""A prior as the sampler meets it: on the stored value, and cut off at the bounds."""

import numpy as np
from jaxtyping import Float, Int

from crabjax.inference.batch import Runner
from crabjax.inference.points import GRADIENT, ROWS, at_points, on_device
from crabjax.inference.problem import Problem
from crabjax.model.formula import names_in, parse_formula
from crabjax.model.parameters import Prior
from crabjax.model.settings import formulas_in
from crabjax.model.stock import Model

_FORMULAS = ("mean", "median", "sd", "scale", "shape", "shape2", "rate", "df", "weight")
_NEGLIGIBLE = 15.0  # a fall in the log density
_ZOOMS = 6
_WIDE = 200.0  # times the value, or 1: where the search for an unbounded prior starts


def own_priors(model: object) -> list[str]:
    """The single parameters that have a prior, and no other estimated parameter inside it."""
    if not isinstance(model, Model):
        return []
    free = set(model.elements().query("phase > 0")["parameter"])

    def stands_alone(prior: Prior) -> bool:
        fields = (getattr(prior, field) for field in _FORMULAS)
        formulas = (text for value in fields for text in formulas_in(value))
        return not any(n.name in free for text in formulas for n in names_in(parse_formula(text)))

    pairs = model.parameters.items()
    return [name for name, p in pairs if p.prior and not p.is_vector and stands_alone(p.prior)]


def prior_grids(
    problem: Problem, x: np.ndarray, index: Int[np.ndarray, " prior"], terms: list[int]
) -> tuple[Float[np.ndarray, "point prior"], Float[np.ndarray, "point prior"]]:
    """Stored values across each prior, and their probabilities, from the objective's own terms.

    Each term must depend on its own parameter alone, so that all can be moved at once.
    """
    table, data = problem.parameters, on_device(problem.data)
    reach = _WIDE * np.maximum(np.abs(x[index]), 1)
    low = np.maximum(table.lower[index], x[index] - reach)
    high = np.minimum(table.upper[index], x[index] + reach)
    columns = np.arange(len(index))

    def log_density(grid: np.ndarray) -> np.ndarray:
        points = np.tile(x, (len(grid), 1))
        points[:, index] = grid
        found = Runner().run([lambda: at_points(GRADIENT, problem, points, data)])[0][0][:, terms]
        return np.where(np.isfinite(found), -found, -np.inf)

    for _ in range(_ZOOMS):
        grid = np.linspace(low, high, ROWS)
        density = log_density(grid)
        inside = density >= density.max(0) - _NEGLIGIBLE
        first, last = inside.argmax(0), ROWS - 1 - inside[::-1].argmax(0)
        low = grid[np.maximum(first - 1, 0), columns]
        high = grid[np.minimum(last + 1, ROWS - 1), columns]
        if (last - first >= ROWS // 2).all():
            break
    edges = np.linspace(low, high, 4 * ROWS + 1)
    grid = (edges[1:] + edges[:-1]) / 2
    density = log_density(grid)
    weights = np.exp(density - density.max(0))
    return grid, weights / weights.sum(0)
