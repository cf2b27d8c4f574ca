"""The acceptable biological catch (ABC), from draws of the overfishing level (OFL)."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from crabjax.errors import InputError

P_STAR = 0.49


@dataclass(frozen=True)
class CatchLimit:
    ofl: float  # the median
    max_abc: float  # exceeds the true OFL with probability p_star
    max_abc_error: float  # its Monte Carlo standard error
    abc: float  # recommended; never above the maximum
    p_star: float
    buffer: float | None
    sigma_b: float | None


def require_policy(p_star: float, buffer: float | None, sigma_b: float | None) -> None:
    if not 0 < p_star <= 0.5:
        raise InputError(f"P* must be above 0 and at most 0.5, not {p_star}.")
    if buffer is not None and not 0 <= buffer < 1:
        raise InputError(f"The buffer is a share of the OFL, such as 0.2, not {buffer}.")
    if sigma_b is not None and not 0 <= sigma_b <= 10:
        raise InputError(f"sigma_b is a log-scale standard deviation, such as 0.3, not {sigma_b}.")
    if buffer is not None and sigma_b is not None:
        raise InputError("A buffer and sigma_b allow for the same uncertainty. Give only one.")


def catch_limit(
    ofl: Float[np.ndarray, "..."],
    p_star: float = P_STAR,
    *,
    buffer: float | None = None,
    sigma_b: float | None = None,
    max_abc_error: float = math.nan,
) -> CatchLimit:
    """The maximum ABC is the P* quantile of the OFL.

    The recommended ABC is (1 - buffer) times the median OFL, or else the P* quantile once
    each draw is multiplied by a lognormal error with median 1 and log-scale sd `sigma_b`.
    """
    require_policy(p_star, buffer, sigma_b)
    median, maximum = map(float, np.quantile(ofl, [0.5, p_star]))
    abc = maximum
    if buffer is not None:
        abc = min(maximum, (1 - buffer) * median)
    elif sigma_b and maximum > 0:
        abc = _widened_quantile(np.ravel(ofl), p_star, sigma_b, maximum)
    return CatchLimit(median, maximum, max_abc_error, abc, p_star, buffer, sigma_b)


def _widened_quantile(ofl: np.ndarray, p_star: float, sigma_b: float, maximum: float) -> float:
    """Bisect the mixture's distribution function, which adds no Monte Carlo error."""
    with np.errstate(divide="ignore"):  # a closed fishery can have an OFL of zero
        log_ofl = np.log(np.maximum(ofl, 0))
    high = math.log(maximum)
    low = high - 100
    for _ in range(70):
        middle = (low + high) / 2
        overfishing = ndtr((middle - log_ofl) / sigma_b).mean()
        low, high = (low, middle) if overfishing > p_star else (middle, high)
    return min(math.exp(low), maximum)
