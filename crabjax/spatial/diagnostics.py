"""Whether a model of hauls can be believed: its residuals, its predictions and its checks."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from crabjax.inference.checks import Check, listing
from crabjax.inference.execution.batch import Progress
from crabjax.inference.laplace.small_fit import fit_laplace
from crabjax.inference.problem import Problem
from crabjax.model.survey.hauls import HaulModel
from crabjax.spatial.estimate import FieldFit, structure_in
from crabjax.spatial.families import Shape

MOST_FOLDS = 20
_NEAR_ZERO = 0.01  # an SD
_SHORTEST_RANGE = 2.0  # times the spacing of the mesh
_LARGEST_CORRECTION = 2.0
_UNLIKELY = 0.01


def residuals(fit: FieldFit, seed: int) -> pd.DataFrame:
    """Randomised quantile residuals, at one draw of the fields (Waagepetersen 2006).

    At the fields' mode they would be too small, even if the model were right.
    """
    rng, hauls = np.random.default_rng(seed), fit.problem.data["hauls"]
    drawn = fit.laplace.marginal.draw(fit.laplace.point, rng)  # type: ignore[union-attr]
    eta, shape, _ = fit.run(_at_hauls, drawn)
    none, at_most = fit.structure.family.below(eta, hauls["y"], hauls["offset"], Shape(*shape))
    quantile = np.where(hauls["y"] > 0, at_most, none * rng.uniform(size=len(none)))
    table = fit.model.hauls[["year", "x", "y", "response"]].reset_index(drop=True)
    expected = fit.run(_at_hauls, fit.laplace.x)[2] * np.exp(hauls["offset"])
    return table.assign(predicted=expected, residual=special.ndtri(quantile.clip(1e-15, 1 - 1e-15)))


def cross_validation(fit: FieldFit, folds: int, seed: int, progress: Progress) -> pd.DataFrame:
    """The log density of each fold's hauls, from a fit without them. Higher is better."""
    problem, hauls, rows = fit.problem.starting_at(fit.laplace.x), fit.problem.data["hauls"], []
    # Dealt out within each year, catches apart from zeros, so that every fit has some of both.
    noise = np.random.default_rng([seed, 1]).uniform(size=len(hauls["y"]))
    fold = np.lexsort((noise, hauls["y"] > 0, fit.model.hauls["year"])).argsort() % folds
    for number in range(folds):
        progress("Cross-validating", number, folds)
        data = {**problem.data, "hauls": hauls | {"weight": 1.0 * (fold != number)}}
        refit = fit_laplace(replace(problem, data=data), standard_errors=False)
        held_out = fit.run(_by_haul, refit.x)[fold == number]
        rows.append((number + 1, len(held_out), -held_out.sum(), refit.converged))
    progress("Cross-validating", folds, folds)
    return pd.DataFrame(rows, columns=["fold", "hauls", "log_density", "converged"])


def design_based(model: HaulModel) -> pd.DataFrame:
    """Mean density times area: by region if the hauls have the grid's, or else over the whole."""
    hauls, areas = model.hauls, model.grid.groupby("region")["area"].sum()
    if "region" not in hauls or set(hauls["region"]) != set(areas.index):
        hauls, areas = hauls.assign(region=""), pd.Series({"": areas.sum()})
    by_region = (hauls["response"] / hauls["area_swept"]).groupby([hauls["year"], hauls["region"]])
    mean, variance = by_region.mean().unstack(), (by_region.var() / by_region.size()).unstack()
    total = (mean * areas).sum(axis=1, skipna=False)  # unknown in a year that missed a region
    error = np.sqrt((variance * areas**2).sum(axis=1))
    return pd.DataFrame({"design_based": total, "design_cv": error / total}).reset_index()


def checks(fit: FieldFit, tables: Mapping[str, pd.DataFrame]) -> Iterator[Check]:
    laplace, derived = fit.laplace, fit.derived.set_index("name")["estimate"]
    advice = "Try a simpler model: no anisotropy, fewer fields or another family."
    yield from (replace(c, advice=advice) for c in laplace.verdicts if not c.passed)
    if not laplace.converged:
        return
    yield laplace.verdicts[0]
    whole = fit.index[fit.index["region"] == ""]
    usable = (fit.index[["bias_corrected", "log_se"]] > 0).all(axis=None)
    finding = f"The corrected index and its errors are {'' if usable else 'not '}all positive."
    yield Check("index", bool(usable), finding, "" if usable else advice)

    def caution(name: str, finding: str, advice: str) -> Check:
        return Check(name, True, finding, advice, warning=True)

    if len(small := derived[derived.index.str.startswith("sd_") & (derived < _NEAR_ZERO)]):
        finding = f"The SD of a field is near zero: {listing(small.index)}."
        yield caution("at_zero", finding, "The fit is the same without that field.")
    names = np.array(fit.problem.parameters.names)[laplace.at_bound]
    if bounded := [str(name) for name in names if "ln_tau" not in name]:
        advice = "Standard errors treat it as known."
        if {"h1", "h2"} & set(bounded):
            advice += " The fields are drawn out into stripes, so try them without anisotropy."
        yield caution("bounds", f"At a bound: {listing(bounded)}.", advice)
    if len(held := fit.parameters["name"][~fit.problem.parameters.free[: len(fit.parameters)]]):
        finding = f"The data do not determine {listing(held)}."
        yield caution("uninformed", finding, "Each is held where it lay. Try a simpler model.")
    spacing = fit.model.mesh.spacing(fit.model.hauls[["x", "y"]].to_numpy())
    if (
        shortest := derived[derived.index.str.startswith("range")].min()
    ) < _SHORTEST_RANGE * spacing:
        finding = f"A range of {shortest:.3g} km is short for vertices {spacing:.3g} km apart."
        yield caution("short_range", finding, "The index may depend on the mesh. Try more knots.")
    if len(
        years := whole["year"][whole["bias_corrected"] > _LARGEST_CORRECTION * whole["estimate"]]
    ):
        finding = f"The bias correction more than doubles the index in {listing(map(str, years))}."
        yield caution(
            "large_correction", finding, "Much of that index lies where no haul informs it."
        )
    if (p := stats.kstest(tables["residuals"]["residual"], "norm").pvalue) < _UNLIKELY:
        finding = (
            f"The quantile residuals are not standard normal (Kolmogorov-Smirnov p = {p:.2g})."
        )
        yield caution("residuals", finding, "Try another family.")
    if "cross_validation" in tables and not tables["cross_validation"]["converged"].all():
        yield caution("folds", "Some folds did not converge.", "The cross-validation has no total.")


def _at_hauls(problem: Problem) -> Callable[..., Any]:
    structure = structure_in(problem)

    def find(x: Any, data: Any) -> tuple[Any, ...]:
        values = structure.values(x)
        eta = structure.eta(values, data["hauls"])
        return eta, tuple(structure.shape(values)), structure.family.density(eta)

    return find


def _by_haul(problem: Problem) -> Callable[..., Any]:
    return structure_in(problem).by_haul
