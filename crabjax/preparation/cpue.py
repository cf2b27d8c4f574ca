"""An index from fishery catch rates: the year effects of a negative binomial GLM."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.stats import nbinom

from crabjax.errors import InputError
from crabjax.preparation.crab import Tables, remark
from crabjax.preparation.recipe import Cpue
from crabjax.preparation.regression import fit_glm, quantile_knots, spline_basis

MOST_CELLS = 20_000_000  # records times terms
_LOG_ALPHA_LIMITS = (-14.0, 7.0)


def cpue_tables(name: str, cpue: Cpue, records: pd.DataFrame) -> Tables:
    """The index has a geometric mean of 1, so that every year has an error of its own."""
    source = records.attrs["source"]
    records = _with_some_catch(records, ["year", *cpue.factors], source)
    years = np.unique(records["year"])
    if len(years) < 2:
        raise InputError(f"{source}: an index needs catches in two or more years.")
    terms, design = _design(records, cpue, source)
    catch, offset = records["catch"].to_numpy(float), np.log(records["effort"].to_numpy())
    fit, alpha = _negative_binomial(catch, design, offset, source)

    centred = np.eye(len(years), len(terms))
    centred -= centred.mean(0)
    log_se = np.sqrt(np.diag(centred @ fit.cov_params() @ centred.T))
    by_year = records.groupby("year")
    nominal = (by_year["catch"].sum() / by_year["effort"].sum()).to_numpy()
    index = pd.DataFrame(
        {
            "series": name,
            "year": years,
            "value": np.exp(centred @ fit.params),
            "cv": np.sqrt(np.expm1(log_se**2)),
            "nominal": nominal / np.exp(np.log(nominal).mean()),
            "records": by_year.size().to_numpy(),
        }
    )
    coefficients = {
        "series": name,
        "term": [*terms, "dispersion (alpha)", "log-likelihood"],
        "estimate": [*fit.params, alpha, fit.llf],
        "se": [*fit.bse, np.nan, np.nan],
    }
    return {
        "indices": index.assign(measure="relative"),
        "cpue": index,
        "cpue_terms": pd.DataFrame(coefficients),
    }


def _with_some_catch(records: pd.DataFrame, factors: list[str], source: str) -> pd.DataFrame:
    """A level that caught nothing has an effect of minus infinity, and tells nothing else."""
    keep = np.ones(len(records), bool)
    for factor in factors:
        empty = (records.groupby(factor)["catch"].transform("sum") == 0).to_numpy()
        if empty.any():
            levels = ", ".join(map(str, records[factor][empty].unique()[:10]))
            remark(f"{source}: left out {factor} {levels}, where every catch is zero.")
        keep &= ~empty
    return records[keep]


def _design(records: pd.DataFrame, cpue: Cpue, source: str) -> tuple[list[str], np.ndarray]:
    levels = {factor: np.unique(records[factor]) for factor in ("year", *cpue.factors)}
    width = sum(map(len, levels.values())) + cpue.knots * len(cpue.smooth)
    if max(len(records), 20 * width) * width > MOST_CELLS:
        raise InputError(
            f"{source}: {len(records):,} records and {width:,} terms are over the limits of "
            f"{MOST_CELLS:,} for their product and 1,000 terms. Is a factor really a number?"
        )
    # The years carry the mean, so every other term drops its first level or knot.
    columns = {
        f"{factor} {level}": records[factor].to_numpy() == level
        for factor, found in levels.items()
        for level in (found if factor == "year" else found[1:])
    }
    for name in cpue.smooth:
        knots = quantile_knots(records[name].to_numpy(), cpue.knots)
        basis = spline_basis(records[name].to_numpy(), knots)
        columns |= {f"{name} at {float(k)}": basis[:, i] for i, k in enumerate(knots) if i}
    terms, design = list(columns), np.column_stack(list(columns.values())).astype(float)
    pivots = np.zeros(len(terms))
    pivots[: len(records)] = np.abs(np.diag(np.linalg.qr(design, "r")))
    if (pivots < 1e-7).any():
        raise InputError(
            f"{source}: the effect of {terms[np.argmax(pivots < 1e-7)]} cannot be told from the "
            "years and the terms before it. Merge levels, or leave that column out."
        )
    return terms, design


def _negative_binomial(
    catch: np.ndarray, design: np.ndarray, offset: np.ndarray, source: str
) -> tuple[Any, float]:
    """Variance is mean + alpha * mean^2. The two are orthogonal, so they are fitted in turn."""
    fit, log_alpha = fit_glm(catch, design, "Poisson", offset=offset), np.inf
    for _ in range(25):
        if fit is None:
            break
        before, log_alpha = log_alpha, _log_dispersion(catch, fit.mu)
        alpha = float(np.exp(log_alpha))
        options = {"alpha": alpha, "offset": offset, "start_params": fit.params}
        fit = fit_glm(catch, design, "NegativeBinomial", **options)
        if fit is not None and abs(alpha - np.exp(before)) < 1e-6 * (1 + alpha):
            return fit, alpha
    raise InputError(f"{source}: the negative binomial model does not converge. Try fewer terms.")


def _log_dispersion(catch: np.ndarray, mean: np.ndarray) -> float:
    def nll(log_alpha: float) -> float:
        shape = np.exp(-log_alpha)
        return float(-nbinom.logpmf(catch, shape, shape / (shape + mean)).sum())

    return float(minimize_scalar(nll, bounds=_LOG_ALPHA_LIMITS, options={"xatol": 1e-8}).x)
