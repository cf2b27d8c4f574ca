"""The splines and generalised linear models that the preparation steps share."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline


def spline_basis(
    x: Float[np.ndarray, " row"], knots: Float[np.ndarray, " knot"]
) -> Float[np.ndarray, "row knot"]:
    """A natural cubic spline, flat beyond its knots. Its coefficients are its values at them."""
    if len(knots) == 1:
        return np.ones((len(x), 1))
    cardinal = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    return cardinal(np.clip(x, knots[0], knots[-1]))


def quantile_knots(x: Float[np.ndarray, " row"], most: int) -> Float[np.ndarray, " knot"]:
    """Knots at observed values, so that the data determine every coefficient."""
    distinct = np.unique(x)
    if len(distinct) <= most:
        return distinct
    return np.unique(np.quantile(x, np.linspace(0, 1, most), method="nearest"))


def fit_glm(
    response: np.ndarray,
    design: Float[np.ndarray, "row term"],
    family: str,
    *,
    alpha: float | None = None,
    offset: np.ndarray | None = None,
    **options: Any,
) -> Any:
    """A statsmodels result, or None where the data have no finite optimum."""
    # statsmodels takes a second to import, and most recipes fit nothing.
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    distribution = getattr(families, family)(**({} if alpha is None else {"alpha": alpha}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the result is judged below
        try:
            result = GLM(response, design, distribution, offset=offset).fit(tol=1e-10, **options)
        except (ValueError, np.linalg.LinAlgError):
            return None
    return result if result.converged and np.isfinite(result.params).all() else None
