"""Curves over size: selectivity, retention, availability, molting and maturing."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from crabjax.model.extension.functions import Function
from crabjax.model.settings import (
    SHARE,
    Formula,
    Holds,
    Ranges,
    Settings,
    Value,
    Years,
    require_only,
)

FORMS: dict[str, tuple[str, ...]] = {
    "logistic": ("z50", "slope|z95"),
    "double_logistic": ("z50", "slope|z95", "z50_down", "slope_down"),
    "ascending_normal": ("peak", "width"),
    "double_normal": ("peak", "width", "peak_down", "width_down", "floor?", "floor_down?"),
    "spline": ("knots", "knot_values", "link?", "flat_outside?"),
    "by_size": ("values", "bins?", "below?", "above?"),
    "python": ("function", "arguments?"),
}


class Curve(Settings):
    """A value for each size bin, such as a selectivity or a probability of molting."""

    form: Literal[*FORMS] = "by_size"  # type: ignore[valid-type]
    """The curve's shape."""
    years: Years = "all"
    """The years in which it applies. It is 0 in the others."""
    z50: Value | None = None
    """The size at which the rising logistic is one half. [size]"""
    z95: Value | None = None
    """The size at which it is 0.95, given instead of `slope`. [size]"""
    slope: Value | None = None
    """Its steepness. A negative slope makes it fall. [per unit of size]"""
    z50_down: Value | None = None
    """The size at which the falling logistic is one half. [size]"""
    slope_down: Value | None = None
    """The steepness of the fall. [per unit of size]"""
    peak: Value | None = None
    """The size at which the rising normal reaches 1. [size]"""
    width: Value | None = None
    """The standard deviation of the rising normal. [size]"""
    floor: Annotated[Value | None, SHARE] = None
    """The level from which it rises."""
    peak_down: Value | None = None
    """The size at which the falling normal leaves 1. [size]"""
    width_down: Value | None = None
    """The standard deviation of the falling normal. [size]"""
    floor_down: Annotated[Value | None, SHARE] = None
    """The level to which it falls."""
    knots: tuple[Value, ...] | None = None
    """The sizes of the spline's knots, two or more. [size]"""
    knot_values: tuple[Value, ...] | None = None
    """The spline's height at each knot, on the scale of `link`."""
    link: Literal["logit", "log"] | None = None
    """The scale on which the curve is a spline."""
    flat_outside: bool | None = None
    """Whether the curve keeps its end knots' values beyond them."""
    values: Value | None = None
    """A number, a list by bin, or a formula in `size` and in vectors by bin."""
    bins: Ranges | None = None
    """The bins in which `values` applies."""
    below: float | None = None
    """The value in bins below the first of `bins`."""
    above: float | None = None
    """The value in all other bins outside `bins`."""
    function: Function | None = None
    """A JAX function of the sizes, and then of `arguments`."""
    arguments: tuple[Value, ...] | None = None
    """The values that `function` takes after the sizes."""
    one_at_size: float | None = None
    """Rescale the curve to be 1 at this size. [size]"""
    one_at_bin: int | None = None
    """Rescale the curve to be 1 in the bin of this number."""
    one_at_maximum: bool = False
    """Rescale the curve so that its largest value is 1."""

    @model_validator(mode="after")
    def _has_its_fields(self) -> Self:
        require_only(self, self.form, FORMS)
        if (self.one_at_size is not None) + (self.one_at_bin is not None) + self.one_at_maximum > 1:
            raise ValueError("give only one of 'one_at_size', 'one_at_bin' and 'one_at_maximum'")
        if self.form == "by_size" and self.one_at_size is not None:
            raise ValueError("a curve given by size bin takes 'one_at_bin', not 'one_at_size'")
        if self.knots is not None and not 2 <= len(self.knots) == len(self.knot_values or ()):
            raise ValueError("a spline needs two or more knots, and a value for each")
        return self


CurveChoice = Annotated[Formula | Curve, Holds.CURVE]
"""A constant, the name of one of the model's curves, or a curve given in place."""
