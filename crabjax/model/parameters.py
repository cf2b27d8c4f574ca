"""Parameters, their priors, and penalties."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from crabjax.model.extension.functions import Function
from crabjax.model.settings import (
    NOT_NEGATIVE,
    POSITIVE,
    Holds,
    Ranges,
    Settings,
    Value,
    Years,
    require_only,
)

LOGIT_LIMIT = 25.0

# The fields that each density takes, in the order that its formula takes them.
DENSITIES: dict[str, tuple[str, ...]] = {
    "squares": (),
    "negative_wall": (),
    "negative_exponential": (),
    "uniform": (),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd"),
    "cauchy": ("median", "scale"),
    "beta": ("shape", "shape2"),
    "gamma": ("shape", "rate"),
    "exponential": ("rate",),
    "inverse_gamma": ("shape", "scale"),
    "inverse_chi_square": ("df", "scale?"),
    "inverse_gaussian": ("mean", "shape"),
    "student_t": ("df",),
}
SCALE_COLUMNS = ("scale", "lower", "upper")  # of a table of estimates


class Density(Settings):
    """A weighted negative log density. "squares" and the two "negative" forms are penalties."""

    distribution: str = "squares"
    """The name of the distribution or penalty."""
    mean: Value | None = None
    """The distribution's mean."""
    median: Value | None = None
    """The distribution's median."""
    sd: Annotated[Value | None, POSITIVE] = None
    """The standard deviation, which for the lognormal is on the log scale."""
    scale: Annotated[Value | None, POSITIVE] = None
    """The distribution's scale."""
    shape: Annotated[Value | None, POSITIVE] = None
    """The distribution's shape, or the first of the beta's two."""
    shape2: Annotated[Value | None, POSITIVE] = None
    """The beta's second shape."""
    rate: Annotated[Value | None, POSITIVE] = None
    """The distribution's rate, which is 1 over its scale."""
    df: Annotated[Value | None, POSITIVE] = None
    """The degrees of freedom."""
    weight: Annotated[Value, NOT_NEGATIVE] = 1.0
    """Multiplies the term."""
    constant: bool = True
    """Whether a normal or lognormal includes half of ln(2 pi)."""
    differences: Literal[0, 1, 2] = 0
    """Apply it to the values (0), or to their first or second differences."""

    @model_validator(mode="after")
    def _has_its_fields(self) -> Self:
        if self.distribution not in DENSITIES:
            raise ValueError(
                f"'{self.distribution}' is not a distribution; choose from {', '.join(DENSITIES)}"
            )
        require_only(self, self.distribution, DENSITIES)
        return self


class Prior(Density):
    """A density on a parameter's natural value, or on a function of it, with no Jacobian."""

    of: Literal["value", "log", "exp", "log_variance"] = "value"
    """What the density applies to. `log_variance` is ln(1 + value^2)."""
    width: float | None = Field(default=None, gt=0)
    """The width of a uniform prior, whose log is the term."""


class Penalty(Density):
    """A density on any formula, or on a curve, summed over years or size bins."""

    name: str
    of: Value | None = None
    """The formula that is penalised."""
    curve: Annotated[str | None, Holds.CURVE] = None
    """Instead, the name of a curve, which is taken in the first of `years`."""
    function: Function | None = None
    """Instead, a JAX function of the stock and of `arguments`, which gives the term itself."""
    arguments: tuple[Value, ...] = ()
    """The values that `function` takes after the stock."""
    log: bool = False
    """Whether the density applies to the logarithm."""
    years: Years | None = None
    """The years over which it is summed."""
    bins: Ranges | None = None
    """The size bins over which it is summed."""
    reported: bool = True
    """False if it only pins down a flat direction, and stays out of the reported objective."""

    @model_validator(mode="after")
    def _has_one_subject(self) -> Self:
        if sum(subject is not None for subject in (self.of, self.curve, self.function)) != 1:
            raise ValueError("a penalty needs either 'of' or 'curve', or else 'function'")
        shaping = (self.distribution != "squares", self.differences, self.log, self.bins)
        if self.function and any(shaping):
            raise ValueError("'function' gives the whole term, and takes only a weight and years")
        if self.arguments and not self.function:
            raise ValueError("'arguments' are those of a 'function'")
        if self.distribution in ("uniform", "beta"):
            raise ValueError(f"'{self.distribution}' needs bounds, so it can only be a prior")
        return self


class Parameter(Settings):
    """A number to estimate or fix, or a vector of them by year, size bin or position."""

    start: float | tuple[float, ...] = 0.0
    """The start value, or one for each element of a vector. [natural scale]"""
    lower: float = -math.inf
    """The lower bound. [natural scale]"""
    upper: float = math.inf
    """The upper bound. [natural scale]"""
    scale: Literal["linear", "log", "logit"] = "linear"
    """The scale on which it is stored and estimated. `logit` needs both bounds."""
    phase: int | tuple[int, ...] = 1
    """The phase from which it is estimated, or one for each element. 0 or less fixes it."""
    years: Years | None = None
    """Makes it a vector with an element for each of these years."""
    bins: Ranges | None = None
    """Makes it a vector with an element for each of these size bins."""
    length: int | None = None
    """Makes it a vector with this many elements, numbered from 1."""
    prior: Prior | None = None
    jitter: bool = True
    """Whether a jitter moves its start value."""
    process: str | None = None  # the random process that it belongs to; see `model.random`

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if sum(axis is not None for axis in (self.years, self.bins, self.length)) > 1:
            raise ValueError("give only one of 'years', 'bins' and 'length'")
        if not self.lower <= self.upper:
            raise ValueError(f"the lower bound {self.lower} is above the upper, {self.upper}")
        starts = np.atleast_1d(self.start)
        if not np.isfinite(starts).all():
            raise ValueError("the start value is not a finite number")
        bounded = math.isfinite(self.lower) and math.isfinite(self.upper)
        if self.scale == "log" and ((starts <= 0).any() or self.upper <= 0):
            raise ValueError("a parameter on the log scale must be positive")
        if self.scale == "logit" and not (bounded and self.lower < self.upper):
            raise ValueError("the logit scale needs a lower and an upper bound")
        if self.prior and self.prior.distribution in ("uniform", "beta") and not bounded:
            raise ValueError(f"a {self.prior.distribution} prior needs both bounds")
        return self

    @property
    def is_vector(self) -> bool:
        return (self.years, self.bins, self.length) != (None, None, None)

    def stored(self, natural: np.ndarray) -> np.ndarray:
        """Natural values on the scale of estimation."""
        with np.errstate(divide="ignore"):
            if self.scale == "log":
                return np.log(np.maximum(natural, 0.0))
            if self.scale == "logit":
                share = np.clip((natural - self.lower) / (self.upper - self.lower), 0.0, 1.0)
                return np.clip(np.log(share) - np.log1p(-share), -LOGIT_LIMIT, LOGIT_LIMIT)
        return natural

    def natural(self, stored: np.ndarray) -> np.ndarray:
        if self.scale == "log":
            return np.exp(stored)
        if self.scale == "logit":
            return self.lower + (self.upper - self.lower) / (1 + np.exp(-stored))
        return stored


def to_natural(stored: Any, scale: Any, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The natural values, and their slopes in the stored ones. The arguments broadcast."""
    scales = [np.asarray(scale) == name for name in ("log", "logit")]
    with np.errstate(all="ignore"):  # each form is also computed where it does not apply
        grown, share, span = np.exp(stored), 1 / (1 + np.exp(-stored)), upper - lower
        natural = np.select(scales, [grown, lower + span * share], stored)
        return natural, np.select(scales, [grown, span * share * (1 - share)], 1.0)
