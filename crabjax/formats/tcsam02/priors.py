"""TCSAM02's prior types, as densities of the model."""

from typing import Any

import numpy as np

# How many numbers each type takes.
PRIOR_TYPES = {
    "none": 0,
    **dict.fromkeys(("constant", "chisquare", "invchisquare", "exponential", "t"), 1),
    **dict.fromkeys(("normal", "ar1_normal", "truncated_normal", "expnormal", "cauchy"), 2),
    **dict.fromkeys(("logscale_normal", "lognormal", "gamma", "invgamma", "invgaussian"), 2),
    **dict.fromkeys(("scaled_invchisquare", "scaledCV_invchisquare"), 2),
}
MISSTATED = ("t", "exponential", "invgamma", "invchisquare")


def density_settings(kind: str, first: Any, second: Any = 1.0) -> dict[str, Any]:
    """The numbers may be arrays by size bin. Raises ValueError for one out of range."""
    first_is_free = kind in ("normal", "ar1_normal", "truncated_normal", "expnormal", "cauchy")
    if np.any(np.asarray(second) <= 0) or (np.any(np.asarray(first) <= 0) and not first_is_free):
        raise ValueError(f"a {kind} prior needs positive numbers")
    with np.errstate(all="ignore"):
        log_first, log_sd = np.log(first), np.sqrt(np.log1p(np.square(second)))
    normal = {"distribution": "normal", "mean": first, "sd": second}
    chi_square = {"distribution": "inverse_chi_square", "df": first}
    settings = {
        "normal": normal,
        "truncated_normal": normal,
        "ar1_normal": {**normal, "differences": 1},
        "expnormal": {**normal, "of": "exp"},
        "logscale_normal": {**normal, "of": "log", "mean": log_first, "sd": log_sd},
        "lognormal": {"distribution": "lognormal", "median": first, "sd": log_sd},
        "cauchy": {"distribution": "cauchy", "median": first, "scale": second},
        "gamma": {"distribution": "gamma", "shape": first, "rate": second},
        "chisquare": {"distribution": "gamma", "shape": first / 2, "rate": 0.5},
        "invgamma": {"distribution": "inverse_gamma", "shape": first, "scale": 1 / second},
        "invchisquare": chi_square,
        "scaled_invchisquare": {**chi_square, "scale": second},
        "scaledCV_invchisquare": {**chi_square, "scale": log_sd, "of": "log_variance"},
        "invgaussian": {"distribution": "inverse_gaussian", "mean": first, "shape": second},
        "exponential": {"distribution": "exponential", "rate": first},
        "t": {"distribution": "student_t", "df": first},
    }[kind]
    return {k: tuple(v.tolist()) if np.ndim(v) else v for k, v in settings.items()}
