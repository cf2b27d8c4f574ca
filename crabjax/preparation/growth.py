"""Growth from the sizes of crab before and after a molt."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.stats import gamma

from crabjax.errors import InputError
from crabjax.preparation.crab import Tables

_FEWEST = 5


def size_after_molt(
    size: ArrayLike, pre_molt: Sequence[float], post_molt: Sequence[float]
) -> np.ndarray:
    """The mean size after a molt, on the power curve through two pairs of sizes."""
    exponent = np.log(post_molt[1] / post_molt[0]) / np.log(pre_molt[1] / pre_molt[0])
    return post_molt[0] * (np.asarray(size) / pre_molt[0]) ** exponent


def growth_tables(molts: pd.DataFrame, sizes: tuple[float, float]) -> Tables:
    increments = pd.DataFrame(
        {
            "series": molts["sex"],
            "year": molts["year"],
            "size": molts["premolt"],
            "increment": (molts["postmolt"] - molts["premolt"]).round(10),
        }
    )
    fits = [
        _fit(rows, sizes, f"{molts.attrs['source']}: the growth of {sex}s")
        for sex, rows in increments.groupby("series")
    ]
    return {"increments": increments, "growth": pd.concat(fits, ignore_index=True)}


def _fit(rows: pd.DataFrame, sizes: tuple[float, float], what: str) -> pd.DataFrame:
    """Increments are gamma, with one scale and a mean that follows the power curve."""
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    size, increment = rows["size"].to_numpy(), rows["increment"].to_numpy()
    if len(rows) < _FEWEST or np.ptp(size) == 0:
        raise InputError(f"{what} needs at least {_FEWEST} crab, of more than one size.")

    def nll(logs: np.ndarray) -> float:
        *post_molt, scale = np.exp(logs)
        mean = size_after_molt(size, sizes, post_molt) - size
        if (mean <= 0).any():
            return np.inf
        return float(-gamma.logpdf(increment, mean / scale, scale=scale).sum())

    # A constant proportional increment is positive at every size, so the start is feasible.
    grown = 1 + np.mean(increment / size)
    start = np.log([sizes[0] * grown, sizes[1] * grown, 1.0])
    with np.errstate(all="ignore"):
        limits = {"xatol": 1e-9, "fatol": 1e-9, "maxiter": 5000}
        best = minimize(nll, start, method="Nelder-Mead", options=limits)  # type: ignore[call-overload]
        hessian = approx_hess(best.x, nll)
    if not (best.success and np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0):
        raise InputError(f"{what} has no optimum in these data.")

    def reported(logs: np.ndarray) -> np.ndarray:
        return np.append(np.exp(logs), (logs[1] - logs[0]) / np.log(sizes[1] / sizes[0]))

    jacobian = approx_fprime(best.x, reported, centered=True)
    return pd.DataFrame(
        {
            "sex": rows["series"].iloc[0],
            "parameter": [*(f"size_after_{z:g}" for z in sizes), "scale", "exponent"],
            "estimate": reported(best.x),
            "se": np.sqrt(np.diag(jacobian @ np.linalg.solve(hessian, jacobian.T))),
            "crab": len(rows),
        }
    )
