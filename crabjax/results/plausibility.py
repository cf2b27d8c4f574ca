"""Whether a result is possible, and whether it is likely."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from crabjax.inference.checks import Check, listing
from crabjax.inference.result import Point
from crabjax.model.checking.remarks import Remark
from crabjax.model.checking.review import out_of_range_at
from crabjax.model.ranges import as_ranges
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model
from crabjax.model.units import tonnes_in
from crabjax.population.indexing.growth import quadrature_error
from crabjax.population.problem import build_scope

LARGEST_F_MSY = 5.0  # at this rate, under 1% of fully selected crab outlive the fishery
_LARGEST_STOCK = 1e6  # tonnes
_GROSS_MISFIT = 12.5  # of the objective for each row: a miss by five standard deviations
_NOT_NEGATIVE = {
    **{"mmb": "MMB", "mfb": "female biomass", "b_msy": "B_MSY", "projected_mmb": "projected MMB"},
    **{"f_msy": "F_MSY", "f_ofl": "F_OFL", "ofl": "the OFL"},
}
_QUADRATURE = (1e-6, 1e-3)  # errors in a growth probability: worth a word, and too large


def input_checks(remarks: Iterable[Remark]) -> list[Check]:
    return [Check("input", not one.impossible, one.text, warning=True) for one in remarks]


def result_checks(model: Model | Tier4Model, point: Point, remarks: list[Remark]) -> list[Check]:
    found, f_msy = [*input_checks(remarks), *_signs(point)], float(point.derived["f_msy"])
    if f_msy > LARGEST_F_MSY:
        points = dict(model.reference_points)
        name = "F35" if (points.get("tier"), points.get("target")) == (3, 0.35) else "F_MSY"
        finding = f"{name} is {f_msy:.3g} a year; above {LARGEST_F_MSY:g}, nearly every crab "
        finding += "that the fishery fully selects is caught."
        advice = "Much of the mature biomass may be too small to be fished, or M may be very high."
        found.append(Check("large_f_msy", True, finding, advice, warning=True))
    unit = model.units.biomass
    if point.derived["b_msy"] * (tonnes_in(unit) or 0) > _LARGEST_STOCK:
        finding = f"B_MSY is over a million tonnes if biomass is in {unit}."
        advice = "Check the model's units." + " --biomass-unit names another." * bool(model.origin)
        found.append(Check("units", True, finding, advice, warning=True))
    return found


def stock_checks(
    model: Model, point: Point, remarks: list[Remark], fitted: bool
) -> Iterator[Check]:
    """Those that only a size-structured model has."""
    if np.isfinite(point.x).all():
        stored = dict(zip(point.problem.parameters.names, point.x.tolist(), strict=True))
        yield from _quadrature(model, stored, point)
        if fitted:
            yield from _ranges(remarks, model, stored)
            yield from _gross_misfit(model, point)


def _signs(point: Point) -> Iterator[Check]:
    years, advice = np.array(point.problem.years), "Check the units of the catch and the survey."
    if (left := point.derived.get("mmb_after_fishery")) is not None and (left < 0).any():
        first, before = int(np.argmax(left < 0)), point.derived["mmb_before_fishery"]
        finding = (
            f"Removals exceed the stock in {as_ranges(years[left < 0].tolist())}. In "
            f"{years[first]} they are {before[first] - left[first]:.6g} t, from a biomass of "
            f"{before[first]:.6g} t."
        )
        yield Check("removals", False, finding, advice)
    derived = {label: point.derived[k] for k, label in _NOT_NEGATIVE.items() if k in point.derived}
    if negative := [label for label, value in derived.items() if np.any(value < -1e-12)]:
        yield Check("signs", False, f"These results are negative: {listing(negative)}.", advice)


def _ranges(remarks: list[Remark], model: Model, stored: Mapping[str, float]) -> Iterator[Check]:
    said = {remark.text.rpartition(": it is")[0] for remark in remarks}
    for remark in out_of_range_at(model, model.natural(stored)):
        if remark.text.rpartition(": it is")[0] not in said:
            advice = "Give its parameters bounds that keep it in range."
            yield Check("ranges", False, f"At the estimates, {remark.text}", advice)


def _quadrature(model: Model, stored: Mapping[str, float], point: Point) -> Iterator[Check]:
    if not any(
        rule.scale and rule.distribution.endswith(("increment", "size")) for rule in model.growth
    ):
        return
    error = quadrature_error(build_scope(model, stored), point.problem.quadrature)
    if error > _QUADRATURE[0]:
        finding = f"At these values, growth probabilities are computed only to {error:.1g}."
        advice = (
            "The precision is chosen at the start values, so start again from these estimates. If "
            "it stays, growth varies too little for bins this wide."
        )
        yield Check("quadrature", error <= _QUADRATURE[1], finding, advice, warning=True)


def _gross_misfit(model: Model, point: Point) -> Iterator[Check]:
    """A table in the wrong unit leaves the fit nowhere near it. Constants are small beside this."""
    weights: dict[str, float] = {}
    for kind in ("catch", "indices"):
        rows = model.tables[kind]
        counts: pd.Series = rows.groupby("series")["use"].sum()
        for series in getattr(model, kind):
            own = (
                series.weight * counts.get(series.name, 0)
                if series.likelihood != "squares"
                else np.inf
            )
            weights[series.term] = weights.get(series.term, 0.0) + own
    misses = [
        f"{term} ({np.sqrt(2 * value / weights[term]):.0f})"
        for term, value in point.components.items()
        if weights.get(term) and value / weights[term] > _GROSS_MISFIT
    ]
    if misses:
        finding = (
            f"The fit misses these data by many standard deviations on average: {listing(misses)}."
        )
        yield Check("misfit", True, finding, "Check their units and their CVs.", warning=True)
