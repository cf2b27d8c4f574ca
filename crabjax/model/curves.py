"""Curves over size: selectivity, retention, availability, molting and maturing."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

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
}


class Curve(Settings):
    """A value for each size bin. It is zero outside `years`.

    "by_size" takes a number, a list, or any formula in `size` and in vectors by bin.
    """

    form: Literal[*FORMS] = "by_size"  # type: ignore[valid-type]
    years: Years = "all"

    z50: Value | None = None
    z95: Value | None = None
    slope: Value | None = None
    z50_down: Value | None = None
    slope_down: Value | None = None

    peak: Value | None = None
    width: Value | None = None
    floor: Annotated[Value | None, SHARE] = None
    peak_down: Value | None = None
    width_down: Value | None = None
    floor_down: Annotated[Value | None, SHARE] = None

    knots: tuple[Value, ...] | None = None
    knot_values: tuple[Value, ...] | None = None
    link: Literal["logit", "log"] | None = None  # logit unless given
    flat_outside: bool | None = None

    values: Value | None = None
    bins: Ranges | None = None  # where `values` applies
    below: float | None = None  # in bins below the first of `bins`; 0 unless given
    above: float | None = None  # in all other bins outside `bins`; 0 unless given

    # Ways to rescale the curve so that it is 1 somewhere.
    one_at_size: float | None = None
    one_at_bin: int | None = None
    one_at_maximum: bool = False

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
