"""`index`: a survey's hauls to a model-based index, with the evidence for it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crabjax import runtime
from crabjax.errors import InputError, InputWarning, require_count, require_seed
from crabjax.formats.hauls import read_hauls, read_values
from crabjax.formats.tables.read import TableSource
from crabjax.inference.checks import Check, Judged
from crabjax.inference.execution.batch import Progress
from crabjax.model.survey.hauls import HaulModel
from crabjax.model.units import tonnes_in
from crabjax.report.items import plots_in
from crabjax.report.survey_index import index_sections, write_index_report
from crabjax.results.calls import public, reporting
from crabjax.results.fit import verdict, warn_unless_trusted
from crabjax.spatial import diagnostics
from crabjax.spatial.estimate import FieldFit
from crabjax.store.files import digest, plain
from crabjax.store.folder import ResultFolder

_OF_THE_MODEL = {"family", "year_effects", "covariates", "spatial", "spatiotemporal", "anisotropy"}


@dataclass(frozen=True, eq=False)
class SurveyIndex(Judged):
    """Amounts are in the unit of the hauls' catch."""

    nll: float
    tables: Mapping[str, pd.DataFrame] = field(repr=False)
    checks: tuple[Check, ...] = field(repr=False)
    _model: HaulModel = field(repr=False)

    @property
    def index(self) -> pd.DataFrame:
        """By year, with 95% limits about the corrected index, and the design-based one."""
        return self.tables["index"]

    def figure(self, name: str = "index") -> Figure:
        plots = {plot.name: plot for plot in plots_in(index_sections(self._summary, self.tables))}
        if name not in plots:
            raise InputError(f"There is no figure {name!r}. Choose from {', '.join(plots)}.")
        return plots[name].figure()

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self._summary)

    @cached_property
    def _summary(self) -> dict[str, Any]:
        model, folds = self._model, self.tables.get("cross_validation")
        sizes = {
            "hauls": len(model.hauls),
            "vertices": len(model.mesh.vertices),
            "cells": len(model.grid),
        }
        listed = ("parameters", "derived", "index", "regions")
        total = (
            None if folds is None or not folds["converged"].all() else folds["log_density"].sum()
        )
        return plain(
            {
                "model": model.name,
                **model.options.model_dump(include={*_OF_THE_MODEL, "unit", "utm_zone"}),
                "size": sizes,
                "area": model.grid["area"].sum(),
                "nll": self.nll,
                "aic": 2 * (self.nll + len(self.tables["parameters"])),
                **{
                    k: self.tables[k].to_dict("records") if k in self.tables else [] for k in listed
                },
                "cross_validation": total,
                **verdict(self.checks),
            }
        )


@public
def index(
    hauls: TableSource,
    grid: TableSource | None = None,
    *,
    mesh: str | Path | None = None,
    parameters: Mapping[str, float] | str | Path | None = None,
    optimise: bool = True,
    folds: int = 0,
    seed: int = 0,
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
    **options: Any,
) -> SurveyIndex:
    """Fit a spatio-temporal model to a table of hauls, or to those that an options file names.

    Without a `grid`, one is made from the stations. `mesh` is a folder of an earlier result's
    tables. `parameters` are start values, or without `optimise` the values to use. `folds` asks for
    cross-validation. `options` are the keys of an options file, and override those in it.
    """
    require_seed(seed)
    if folds:
        require_count("folds", folds, 2, diagnostics.MOST_FOLDS)
    model = read_hauls(hauls, grid, mesh, options, seed)
    start = (
        read_values(Path(parameters))
        if isinstance(parameters, str | Path)
        else dict(parameters or {})
    )
    for remark in model.remarks:
        warnings.warn(remark, InputWarning, stacklevel=3)
    folder = None
    if out is not None:
        content = (
            model.hauls.to_csv(),
            model.grid.to_csv(),
            model.mesh.vertices,
            model.mesh.triangles,
        )
        inputs = {**model.sources, "hauls, grid and mesh": digest(*content)}
        settings = model.options.model_dump() | {
            "parameters": start,
            "optimise": optimise,
            "folds": folds,
        }
        folder = ResultFolder.claim(out, "index", inputs, settings, seed)

    with runtime.on_device(device), runtime.one_blas_thread(), reporting(progress) as report:
        report("Fitting the fields", 0, 1)
        fitted, tables = FieldFit.of(model, start, optimise), dict[str, pd.DataFrame]()
        report("Fitting the fields", 1, 1)
        if np.isfinite(fitted.laplace.nll):
            tables["residuals"] = diagnostics.residuals(fitted, seed)
        if folds and fitted.laplace.converged:
            tables["cross_validation"] = diagnostics.cross_validation(fitted, folds, seed, report)
        checks = [Check("input", True, remark, warning=True) for remark in model.remarks]
        checks += diagnostics.checks(fitted, tables)
        found = SurveyIndex(
            fitted.laplace.nll, _tables(fitted, checks) | tables, tuple(checks), model
        )
    if folder is not None:
        write_index_report(folder, found.summary(), found.tables)
    warn_unless_trusted("This index is not to be trusted.", found.checks)
    return found


def _tables(fit: FieldFit, checks: list[Check]) -> dict[str, pd.DataFrame]:
    model, rows, years = fit.model, fit.index, fit.problem.years
    whole = rows[rows["region"] == ""].drop(columns="region")
    cells = model.grid[["x", "y"]].reset_index(drop=True)
    density = cells.loc[np.tile(cells.index, len(years))].reset_index(drop=True)
    tables = {
        "index": whole.merge(diagnostics.design_based(model), how="left"),
        "parameters": fit.parameters,
        "derived": fit.derived,
        "log_covariance": fit.covariance,
        "density": density.assign(year=np.repeat(years, len(cells)), density=fit.densities.ravel()),
        "grid": model.grid[
            ["x", "y", "area", *["region"] * bool(model.regions), *model.options.covariates]
        ],
        "vertices": pd.DataFrame(model.mesh.vertices, columns=["x", "y"]),
        "triangles": pd.DataFrame(model.mesh.triangles, columns=list("abc")),
    }
    tables |= {"regions": rows[rows["region"] != ""]} if model.regions else {}
    if all(check.passed for check in checks):  # nothing in a model's table could say otherwise
        own, tonnes = whole[whole["surveyed"]], tonnes_in(model.options.unit or "?")
        values = {"biomass (t)" if tonnes else "value": own["bias_corrected"] * (tonnes or 1)}
        # The likelihoods use ln(1 + cv^2), which gives this standard error back.
        tables["survey"] = own[["year"]].assign(**values, cv=np.sqrt(np.expm1(own["log_se"] ** 2)))
    return tables
