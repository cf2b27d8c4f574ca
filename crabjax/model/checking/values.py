"""The numbers that a model's formulas come to, for checking them without building the model."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from crabjax.model.checking.usage import uses
from crabjax.model.curves import Curve
from crabjax.model.formula import Name, Tree, names_in, parse_formula
from crabjax.model.stock import Model

Grid = Float[np.ndarray, "year size"]

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "min": np.minimum, "max": np.maximum},
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}


class Values:
    """At the start values, or at other natural values. The years include the last survey's."""

    def __init__(self, model: Model, natural: Mapping[str, float] | None = None) -> None:
        elements = model.elements()
        self.model, self.years = model, np.array(model.years_in("all"))
        self.natural = dict(zip(elements["name"], elements["start"], strict=True))
        self.natural |= natural or {}
        self._last_phase = max([1, *elements["phase"]])
        self.uses = list(uses(model))
        self.rows = functools.cache(self._rows)
        self._formula = functools.cache(self._of_formula)

    def __call__(self, value: Any) -> Grid:
        if not isinstance(value, Mapping):
            parts = value if isinstance(value, tuple) else (value,) * self.model.n_bins
            if len(set(parts)) == 1:
                return self._formula(parts[0])
            return np.stack([self._formula(part)[:, j] for j, part in enumerate(parts)], 1)
        grid = np.zeros((len(self.years), self.model.n_bins))
        for years, one in value.items():
            grid[self.rows(years)] = self(one)[self.rows(years)]
        return grid

    def _rows(self, years: str | tuple[int, ...]) -> Bool[np.ndarray, " year"]:
        return np.isin(self.years, self.model.years_in(years) if isinstance(years, str) else years)

    def covered(self, value: Any) -> Bool[np.ndarray, " year"]:
        """The years for which a value or curve is given. In the others it is 0."""
        if isinstance(value, Curve):
            parts = [
                one for _, field in value for one in (field if type(field) is tuple else [field])
            ]
            return np.all([self.rows(value.years), *map(self.covered, parts)], 0)
        return self.rows(
            ", ".join(map(self.model.plain, value if isinstance(value, Mapping) else ["all"]))
        )

    def by_size(self, curve: Curve) -> Grid:
        """A curve that is given bin by bin."""
        grid, bins = self(curve.values), np.arange(1, self.model.n_bins + 1)
        inside = self.model.bins_in(curve.bins or "all")
        outside = np.where(bins < min(inside, default=0), curve.below or 0.0, curve.above or 0.0)
        grid = np.where(np.isin(bins, inside), grid, outside)
        if not (curve.one_at_bin or curve.one_at_maximum):
            return grid
        with np.errstate(all="ignore"):
            return (
                grid / (grid[:, curve.one_at_bin - 1] if curve.one_at_bin else grid.max(1))[:, None]
            )

    def _of_formula(self, formula: float | str) -> Grid:
        tree = parse_formula(formula) if isinstance(formula, str) else float(formula)
        with np.errstate(all="ignore"):
            found = self._at(tree, self.years)
        return np.broadcast_to(found, (len(self.years), self.model.n_bins))

    def _at(self, tree: Tree, years: np.ndarray) -> Any:
        if isinstance(tree, float):
            return tree
        if isinstance(tree, Name):
            return self._named(tree, years)
        if tree.function == "lag":
            return self._at(tree.arguments[0], years - 1)
        if tree.function in ("sum", "mean"):
            terms = np.concatenate([self._over_its_vectors(one) for one in tree.arguments])
            return terms.sum() / (max(len(terms), 1) if tree.function == "mean" else 1)
        return _OPERATIONS[tree.function](*[self._at(one, years) for one in tree.arguments])

    def _named(self, name: Name, years: np.ndarray) -> Any:
        parameter = self.model.parameters.get(name.name)
        if parameter is None:
            variables = {"size": self.model.midpoints, "year": 1.0 * years[:, None]}
            return variables.get(name.name, float(self._last_phase))

        def element(label: int | None) -> float:
            return self.natural.get(name.name + f"[{label}]" * (label is not None), 0.0)

        if name.element is None and parameter.years:
            return np.array([element(year) for year in years])[:, None]
        if name.element is None and parameter.bins:
            return np.array([element(j + 1) for j in range(self.model.n_bins)])
        return element(name.element)

    def _over_its_vectors(self, tree: Tree) -> np.ndarray:
        names = (n.name for n in names_in(tree, within_sums=False) if n.element is None)
        vectors = [p for name in names if (p := self.model.parameters.get(name))]
        years, bins = (
            sorted({i for p in vectors if getattr(p, axis) for i in self.model.labels_of(p) or ()})
            for axis in ("years", "bins")
        )
        rows = np.array(years or self.years[: 1 if bins else -1])
        grid = np.broadcast_to(self._at(tree, rows), (len(rows), self.model.n_bins))
        return grid[0, np.array(bins) - 1] if bins and not years else grid[:, 0]
