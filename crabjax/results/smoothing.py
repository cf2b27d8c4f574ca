"""Smooth a survey index with a random walk."""

import warnings
from pathlib import Path
from typing import Any

from crabjax import runtime
from crabjax.errors import InputWarning
from crabjax.formats.survey import read_survey
from crabjax.formats.tables.read import TableSource
from crabjax.results.calls import public
from crabjax.smoother.result import SmootherFit, fit_survey
from crabjax.store.files import digest
from crabjax.store.folder import ResultFolder


@public
def smooth(
    survey: TableSource,
    cpue: TableSource | None = None,
    *,
    device: str | None = None,
    out: str | Path | None = None,
    **options: Any,
) -> SmootherFit:
    """Fit a table of `strata, year, biomass, cv`, an `rwout.rep` or an `options.json`.

    `options` are the keys of `options.json`, and override those in it.
    """
    model = read_survey(survey, cpue, options)
    for remark in model.remarks:
        warnings.warn(remark.text, InputWarning, stacklevel=3)
    folder = None
    if out is not None:
        inputs = {**model.sources, "model settings and data": digest(model.content())}
        folder = ResultFolder.claim(out, "smooth", inputs, {})
    with runtime.on_device(device):
        fit = fit_survey(model)
        if folder is not None:
            folder.write("smooth", fit.tables(), fit.summary())
    if not fit.converged:
        message = f"The smoother did not converge: {'; '.join(fit.failures)}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return fit
