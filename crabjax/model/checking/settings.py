"""Whether the values of a model's settings are possible, and whether they are likely."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from crabjax.model.checking.remarks import Remark, alike, odd_values, unusual
from crabjax.model.checking.usage import Use
from crabjax.model.checking.values import Grid, Values
from crabjax.model.curves import Curve
from crabjax.model.ranges import as_ranges
from crabjax.model.settings import SHARE, Holds, marks_of
from crabjax.model.units import crab_in, tonnes_in

_ROUNDING = 1e-6
_ROUNDED_SUM = 0.01  # published matrices have as few as two decimals
_DIP = 0.6  # in a probability, from one size bin to the next
_LARGEST_CRAB = (0.05, 15.0)  # kg, from a female snow crab to a record king crab


def out_of_range(values: Values) -> Iterator[Remark]:
    """This is asked at the start values, and again at the estimates."""
    for use, grid in _grids(values):
        limits, grid = use.limits, np.where(np.isfinite(grid), grid, np.nan)
        assert limits is not None
        wrong = (grid < limits.low - _ROUNDING) | (grid > limits.high + _ROUNDING)
        # A vector is 0 where it has no element, which need not be where it is used.
        if not (limits.may_be_low or (grid > limits.low).any()):
            wrong |= grid <= limits.low
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            when = f" in {values.years[row]}" if _varies(grid[:, column]) else ""
            size = f" for size bin {column + 1}" if _varies(grid[row]) else ""
            cause = f"it is {grid[row, column]:.6g}{size}{when}, and must be {limits}."
            yield Remark(f"{use.where}: {cause}", impossible=True)


def impossible_settings(values: Values) -> Iterator[Remark]:
    yield from out_of_range(values)
    yield from _sums(values)
    curve = values.model.recruitment.stock_recruit
    if curve and curve.form == "beverton-holt" and values(curve.steepness).max() >= 1:
        cause = "the steepness of a Beverton-Holt curve must be below 1."
        yield Remark(f"recruitment.stock_recruit.steepness: {cause}", impossible=True)
    model, years = values.model, values.years
    surveyed = (model.tables["indices"]["year"] == years[-1]).any()
    for section, rules, field, needed in (
        ("natural_mortality", model.natural_mortality, "rate", years < years[-1]),
        ("weights", model.weights, "weight", (years < years[-1]) | surveyed),
        ("recruitment", [model.recruitment], "numbers", years < years[-1]),
    ):
        if gap := _gap(values, rules, field, needed):
            cause = (
                f"no {field} is given for {gap}, which makes it 0. Extend the years that it has."
            )
            yield Remark(f"{section}: {cause}", impossible=True)


def unlikely_settings(values: Values) -> Iterator[Remark]:
    for use, grid in _grids(values):
        if use.limits and use.limits.usual and (grid > 0).any():
            yield from unusual(use.where, float(np.median(grid[grid > 0])), use.limits)
        if use.choice is not None and use.limits == SHARE:
            rises = np.diff(grid)
            if len(dips := np.argwhere((rises[:, :-1] < -_DIP) & (rises[:, 1:] > _DIP))):
                yield Remark(
                    f"{use.where}: it is far lower in size bin {dips[0, 1] + 2} than beside it."
                )
    yield from _gear_gaps(values)
    yield from _far_curves(values)
    yield from _weights(values)
    yield from _seasons_edited(values)
    model = values.model
    for section in ("fleets", "catch", "indices", "size_compositions"):
        for one, other in alike(item.name for item in getattr(model, section)):
            yield Remark(f"{section}.{other}: '{one}' is nearly the same name. Are they two?")


def _varies(numbers: np.ndarray) -> bool:
    return bool(np.nanmin(numbers) < np.nanmax(numbers))


def _curve(values: Values, choice: Any) -> Curve:
    curve = values.model.curves[choice] if isinstance(choice, str) else choice
    return curve if isinstance(curve, Curve) else Curve(values=curve)


def _grids(values: Values) -> Iterator[tuple[Use, Grid]]:
    """Each setting that has a range, with NaN in the years to which it does not apply."""
    for use in (use for use in values.uses if use.limits):
        given = use.value if use.choice is None else _curve(values, use.choice)
        if isinstance(given, Curve) and given.values is None:
            continue  # the other forms are between 0 and 1
        grid = values.by_size(given) if isinstance(given, Curve) else values(given)
        applies = values.rows(use.years) & values.covered(given)
        applies[-1] &= applies.sum() == 1 or use.path[0] != "parameters"
        use = use._replace(path=("curves", use.curve)) if use.curve else use
        yield use, np.where(applies[:, None], grid, np.nan)


def _sums(values: Values) -> Iterator[Remark]:
    model = values.model
    for number, rule in enumerate(model.growth, 1):
        last = model.last_bin.get(rule.sex or "male", model.n_bins)
        for row, shares in enumerate((rule.matrix or ())[:last], 1):
            if not (min(shares) >= 0 and abs(sum(shares) - 1) <= _ROUNDED_SUM + _ROUNDING):
                fault = "has a negative share" if min(shares) < 0 else f"adds up to {sum(shares):g}"
                yield Remark(
                    f"growth.{number}.matrix: row {row} {fault}. A row holds the shares in which "
                    "molting crab of that bin end in each bin, and must add up to 1.",
                    impossible=True,
                )


def _gap(values: Values, rules: Sequence[Any], field: str, needed: np.ndarray) -> str:
    """The years in which some kind of crab lacks a setting that it has in other years."""
    gaps = np.zeros(len(values.years), bool)
    for kind in product(values.model.sexes, ("immature", "mature"), ("new", "old")):
        given = np.zeros_like(gaps)
        for rule in rules:
            labels = (getattr(rule, axis, None) for axis in ("sex", "maturity", "shell"))
            if all(label in (None, own) for label, own in zip(labels, kind, strict=True)):
                value, rows = getattr(rule, field), values.rows(getattr(rule, "years", "all"))
                is_curve = marks_of(rule.__class__)[field].holds is Holds.CURVE
                given[rows] = values.covered(_curve(values, value) if is_curve else value)[rows]
        gaps |= needed & ~given & given.any()
    return as_ranges(values.years[gaps].tolist())


def _gear_gaps(values: Values) -> Iterator[Remark]:
    model = values.model
    for fleet in model.fleets:
        fished = [year for rule in fleet.fishing for year in model.years_in(rule.years)]
        if fished and fleet.average.over == "all_years" and model.origin is None:
            fished += model.years_in(fleet.average.curve_years or fleet.average.years)
        fished, sampled = [year for year in fished if year <= model.last_year], set()
        for kind in ("indices", "size_compositions"):
            own = [s.name for s in getattr(model, kind) if s.fleet == fleet.name and s.weight]
            sampled |= {*model.tables[kind]["year"][model.tables[kind]["series"].isin(own)]}
        in_use = dict.fromkeys(("selectivity", "availability"), (*fished, *sampled))
        in_use |= {"handling_mortality": tuple(fished), "catchability": tuple(sampled)}
        gaps = {_gap(values, fleet.gear, k, values.rows(v)): k for k, v in reversed(in_use.items())}
        for gap, field in gaps.items():
            choices = [rule.selectivity for rule in fleet.gear if field == "selectivity"]
            names = ", ".join(sorted({one for one in choices if isinstance(one, str)}))
            if gap:
                yield Remark(
                    f"fleets.{fleet.name}.gear: no {field}{f' (the curve {names})' * bool(names)} "
                    f"is given for {gap}, which makes it 0 while the fleet is in use or is "
                    "averaged for the OFL. Does a block stop short?"
                )
    for where, rules in (
        ("molting.probability", model.molting.probability),
        ("molting.maturing", model.molting.maturing),
        ("mature_biomass.ogive", model.mature_biomass.ogive),
    ):
        if gap := _gap(values, rules, "probability", values.rows("first:last")):
            yield Remark(f"{where}: nothing is given for {gap}. Does a block stop short?")


def _seasons_edited(values: Values) -> Iterator[Remark]:
    """The corrected seasons are saved whole, since nothing else records the time of mating."""

    def fishery_time(seasons: Sequence[Any]) -> Grid:
        before = (s for s in seasons if s.name in ("before_fishery", "until_fishery"))
        return sum((values(season.mortality_share) for season in before), values(0.0))[:-1]

    saved = values.model.corrections.get("seasons")
    if saved and not np.allclose(fishery_time(saved), fishery_time(values.model.seasons)):
        yield Remark(
            "seasons: the time of the fishery is not that under corrections.seasons, which the "
            "corrected OFL uses. Make the same change there."
        )


def _far_curves(values: Values) -> Iterator[Remark]:
    """A fixed size that no crab comes near. Imported models use such sizes for a flat curve."""
    model = values.model
    low, high = model.size_edges[0], model.size_edges[-1]
    for use in values.uses if model.origin is None else ():
        fixed = use.path[-1] in ("z50", "z95", "peak") and isinstance(use.value, float)
        if fixed and not low / 5 <= use.value <= 3 * high:
            yield Remark(f"{use.where}: {use.value:g} is far from the sizes, {low:g} to {high:g}.")


def _weights(values: Values) -> Iterator[Remark]:
    model, heaviest = values.model, 0.0
    for number, rule in enumerate(model.weights, 1):
        rows = values.rows(rule.years) & values.covered(rule.weight)
        last = model.last_bin.get(rule.sex or "male", model.n_bins)
        grid, where = values(rule.weight)[rows, :last], f"weights.{number}.weight"
        if not (grid > 0).any():
            continue
        heaviest = max(heaviest, float(np.median(grid.max(1))))
        with np.errstate(all="ignore"):
            steps = np.where(grid[:, :-1] * grid[:, 1:] > 0, grid[:, 1:] / grid[:, :-1], np.nan)
            # Weight goes as about the cube of size.
            steps = steps / (model.midpoints[1:last] / model.midpoints[: last - 1]) ** 3
        if len(odd := np.argwhere((steps < 1 / 3) | (steps > 3))):
            row, j = odd[0]
            yield Remark(
                f"{where}: in {values.years[rows][row]} it goes from {grid[row, j]:g} in size bin "
                f"{j + 1} to {grid[row, j + 1]:g} in the next, which growth in size cannot explain."
            )
        else:
            by_year = pd.DataFrame({"year": values.years[rows], "top": grid.max(1), "where": where})
            yield from odd_values(by_year, "top", "the largest weight", 3)
    yield from _units(model.units.biomass, model.units.numbers, heaviest, model.origin is not None)


def _units(biomass: str, numbers: str, heaviest: float, imported: bool) -> Iterator[Remark]:
    tonnes, crab = tonnes_in(biomass), crab_in(numbers)
    if not (tonnes and crab and heaviest):
        return
    kg = 1000 * heaviest * tonnes / crab
    if not _LARGEST_CRAB[0] <= kg <= _LARGEST_CRAB[1]:
        low, high = _LARGEST_CRAB
        fit = [
            f"{what} in {unit}"
            for what, units, size_of, power, stated in (
                ("biomass", ("kg", "t", "1000 t"), tonnes_in, 1, tonnes),
                ("numbers", ("crab", "thousands", "millions"), crab_in, -1, crab),
            )
            for unit in units
            if low <= kg * ((size_of(unit) or 0) / stated) ** power <= high
        ]
        hint = f" They would fit {', or '.join(fit)}." * bool(fit)
        advice = "Name the unit with --biomass-unit or --numbers-unit" if imported else "Check both"
        yield Remark(
            f"units: with biomass in {biomass} and numbers in {numbers}, the weights make the "
            f"largest crab {float(f'{kg:.2g}'):g} kg.{hint} {advice}."
        )
