"""Fit the fields, and give the index with its standard errors and its bias correction."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from crabjax.errors import InputError, unknown
from crabjax.inference.execution.programs import compiled
from crabjax.inference.laplace.small_fit import LARGEST_GRADIENT, LaplaceFit, examined, fit_laplace
from crabjax.inference.problem import Data, Problem
from crabjax.model.survey.hauls import HaulModel
from crabjax.spatial.problem import build_problem, in_given_units
from crabjax.spatial.structure import Structure

_Z = 1.96
_OF_THE_FIELDS = ("ln_tau_spatial", "ln_tau_spatiotemporal", "ln_kappa", "rho_link", "h")


@dataclass(frozen=True, eq=False)
class FieldFit:
    model: HaulModel
    laplace: LaplaceFit

    @classmethod
    def of(cls, model: HaulModel, start: Mapping[str, float], fitted: bool = True) -> "FieldFit":
        """If it is not `fitted`, everything is found at the `start`."""
        problem, units = build_problem(model), in_given_units(model)
        table, x = problem.parameters, problem.parameters.start.copy()
        names, given = table.names[: len(units)], units @ x[: len(units)]
        for name, value in start.items():
            if name not in names:
                raise InputError(f"{model.name}: {unknown('parameter', name, names)}")
            given[names.index(name)] = value
        x[: len(units)] = np.linalg.solve(units, given)
        if not fitted:
            return cls(model, examined(problem.starting_at(x)))
        found = fit_laplace(problem.starting_at(x))
        harmless = _may_be_flat(model, problem)
        while found.max_gradient <= LARGEST_GRADIENT and found.flattest in harmless:
            phase = table.phase * (np.arange(len(x)) != found.flattest)
            table = replace(table, start=found.x, phase=phase)
            found = fit_laplace(replace(problem, parameters=table))
        return cls(model, found)

    @property
    def problem(self) -> Problem:
        return self.laplace.marginal.problem

    @property
    def structure(self) -> Structure:
        return structure_in(self.problem)

    def run(self, build: Callable[[Problem], Callable[..., Any]], *args: Any) -> Any:
        args = (*args, self.laplace.marginal.data)  # type: ignore[union-attr]
        return jax.device_get(compiled(self.problem, build, args)(*args))

    @cached_property
    def parameters(self) -> pd.DataFrame:
        fit, units = self.laplace, in_given_units(self.model)
        count, moving = len(units), units[np.ix_(fit.estimated, fit.estimated)]
        se = np.full(count, np.nan)
        if fit.covariance is not None:
            se[fit.estimated] = np.sqrt(np.diag(moving @ fit.covariance @ moving.T))
        gradient = fit.point.gradient[:count] @ np.linalg.inv(units)
        columns = {"estimate": units @ fit.x[:count], "se": se, "gradient": gradient}
        return pd.DataFrame({"name": self.problem.parameters.names[:count], **columns})

    @cached_property
    def _derived(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], np.ndarray]:
        """Their values and standard errors, and the covariance of the index."""
        values, slopes = self.run(_with_slopes, self.laplace.x)
        errors = {name: np.full(value.shape, np.nan) for name, value in values.items()}
        index = np.full((values["index"].size,) * 2, np.nan)
        if np.isfinite(self.laplace.nll):
            covariance, first = self.laplace.covariance_of(slopes), 0
            for name in sorted(values):
                own = slice(first, first := first + values[name].size)
                errors[name] = np.sqrt(np.diag(covariance)[own]).reshape(values[name].shape)
                index = covariance[own, own] if name == "index" else index
        return values, errors, index

    @cached_property
    def derived(self) -> pd.DataFrame:
        values, errors, _ = self._derived
        rows = [
            (name + f".{n + 1}" * (len(values[name]) > 1), values[name][n], errors[name][n])
            for n in range(2)
            for name in ("range", "sd_spatial", "sd_spatiotemporal", "rho")
            if n < len(values.get(name, ()))
        ]
        rows += [(k, values[k][0], errors[k][0]) for k in ("phi", "power") if len(values[k])]
        return pd.DataFrame(rows, columns=["name", "estimate", "se"])

    @cached_property
    def densities(self) -> Float[np.ndarray, "year cell"]:
        """Corrected for bias, so that they add up to the corrected index."""
        if (around := self.laplace.point.inverse) is None:
            return np.full((len(self.problem.years), len(self.model.grid)), np.nan)
        return self.run(_corrected, self.laplace.x, tuple(around.covariance), around.shift)

    @cached_property
    def index(self) -> pd.DataFrame:
        """The whole grid is the region "". The limits are about the corrected index."""
        values, errors, _ = self._derived
        estimate, corrected = values["index"], self.densities @ self.problem.data["areas"]
        log_se, regions = errors["index"] / estimate, ["", *self.model.regions]
        keys = pd.MultiIndex.from_product([self.problem.years, regions], names=["year", "region"])
        columns = {"estimate": estimate, "log_se": log_se, "bias_corrected": corrected}
        columns |= {
            "lower": corrected * np.exp(-_Z * log_se),
            "upper": corrected * np.exp(_Z * log_se),
        }
        table = pd.DataFrame(
            {name: own.ravel() for name, own in columns.items()}, keys
        ).reset_index()
        table.insert(2, "surveyed", table["year"].isin(self.model.hauls["year"]))
        return table

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """Between the logarithms of each year's whole index."""
        values, _, covariance = self._derived
        step, whole, years = values["index"].shape[1], values["index"][:, 0], self.problem.years
        table = pd.DataFrame(
            covariance[::step, ::step] / np.outer(whole, whole), columns=list(map(str, years))
        )
        return table.assign(year=years)[["year", *table]]


def _may_be_flat(model: HaulModel, problem: Problem) -> list[int]:
    """The parameters that the index does not need the data to determine.

    A field that vanishes has no range, say. In a year without an empty haul, a delta family knows
    only that a catch was all but certain, or only the product of the groups and their weight.
    """
    hauls = model.hauls
    places = structure_in(problem).values(np.arange(len(problem.parameters.names)))
    full = (hauls["response"] > 0).groupby(hauls["year"] * model.options.year_effects).all()
    predictors = {"tweedie": 0, "delta-gamma": 1}.get(model.options.family, 2)
    means = places["beta"][:predictors, np.flatnonzero(full)]
    return np.concatenate([means.ravel(), *(places[name] for name in _OF_THE_FIELDS)]).tolist()


def structure_in(problem: Problem) -> Structure:
    return problem.terms.__self__  # type: ignore[attr-defined]


def _with_slopes(problem: Problem) -> Callable[..., Any]:
    """A year's index is differentiated alone, so that it does not pay for every other year's."""
    structure = structure_in(problem)

    def find(x: Array, data: Data) -> tuple[Any, Array]:
        yearly = jax.lax.map(partial(jax.jacrev(structure.index), x, data), data["reported"])
        slopes = jax.jacrev(structure.summaries)(x) | {"index": yearly.reshape(-1, len(x))}
        return problem.derived(x, data), jnp.concatenate([slopes[name] for name in sorted(slopes)])

    return find


def _corrected(problem: Problem) -> Callable[..., Any]:
    """The mean of each cell's density over the fields' uncertainty, to second order.

    That is the epsilon correction of Thorson and Kristensen (2016), in closed form.
    """
    structure = structure_in(problem)
    family, count = structure.family, structure.years

    def corrected(x: Array, covariance: Any, shift: Array, data: Data) -> Array:
        own, _, border, shared = covariance
        if count and structure.spatial:
            # The border stands for its mirror image too, since all that it meets is symmetric.
            own = own + 2 * border + shared[:, None]
        together = own if count else shared[:, None]  # of the sum of the fields
        values, cells = structure.values(x), data["cells"]
        moved = structure.values(jnp.pad(shift, (len(x) - len(shift), 0)))

        def in_year(year: Data) -> Array:
            eta, change = (structure.eta(one, cells | year) for one in (values, moved))
            near = together[:, year["year"]][:, cells["entries"]]
            spread = (near * cells["products"][:, None, None]).sum((-2, -1))
            bends = jax.vmap(jax.hessian(family.density))(eta).reshape(
                -1, *[family.groups, family.width] * 2
            )
            mean, first = jax.jvp(family.density, (eta,), (change,))
            return mean + first + jnp.einsum("cgagb,gcab->c", bends, spread) / 2

        return jax.lax.map(in_year, data["reported"])

    return corrected
