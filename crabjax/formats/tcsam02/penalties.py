"""The penalties of a TCSAM02 model."""

import math
from collections.abc import Iterator
from typing import Any

from crabjax.errors import InputError
from crabjax.formats.admb.building import from_phase
from crabjax.formats.tcsam02.curves import CurveBook, curve_of
from crabjax.formats.tcsam02.options import Options, Weighted
from crabjax.formats.tcsam02.parameter_info import ParameterInfo
from crabjax.formats.tcsam02.priors import density_settings
from crabjax.formats.tcsam02.processes import initial_shares_total, log_variance
from crabjax.model.parameters import Penalty
from crabjax.model.ranges import as_ranges


def penalties(
    info: ParameterInfo, options: Options, book: CurveBook, maturing: dict[str, str]
) -> tuple[Penalty, ...]:
    found = [
        *_on_deviations(info, options),
        *_on_shapes(info, options, book, maturing),
        *_curve_priors(info, options, book),
    ]
    if (options.initial, options.initial_scaling) == (3, 2):
        name = "penalty/initial_numbers_sum_to_one/1"
        excess = f"{initial_shares_total(info)} - 1"
        found.append(Penalty(name=name, of=excess, weight=options.initial_weight))
    return tuple(penalty for penalty in found if penalty.weight != 0)


def _on_deviations(info: ParameterInfo, options: Options) -> Iterator[Penalty]:
    for number, row in enumerate(info.rows["recruitment"], 1):
        if row.extras[0]:
            yield Penalty(
                name=f"recruitment/{number}",
                of=row.names.get("pDevsLnR", 0.0),
                years=as_ranges(row.years),
                distribution="normal",
                mean=0.0,
                sd=f"sqrt({log_variance(row)})",
                constant=False,
                weight=row.extras[0],
            )
    weight: float | str = options.zero_sum_weight
    if options.zero_sum_phase > 1 and weight:
        weight = f"{weight!r} * {from_phase(options.zero_sum_phase)}"
    for group in (group for group in info.groups if group.startswith("pDevs")):
        for devs in info.groups[group] if options.zero_sum_phase > 0 else ():
            yield Penalty(name=f"penalty/devs_sum/{devs}", of=f"sum({devs})", weight=weight)

    cv, (first, last) = options.capture_devs_cv, options.capture_devs_phases
    if cv > 0 and max(first, last) > 1:
        fading = f"max({last} - phase, 0) / {max(1, last - first)}"
        weight = f"{0.5 / math.log1p(cv * cv)!r} * (1 + ({fading} - 1) * {from_phase(first)})"
        for number, devs in enumerate(info.groups["pDevsLnC"], 1):
            yield Penalty(name=f"penalty/capture_rate_devs/{number}", of=devs, weight=weight)


def _on_shapes(
    info: ParameterInfo, options: Options, book: CurveBook, maturing: dict[str, str]
) -> Iterator[Penalty]:
    def each(name: str, group: str, settings: Weighted) -> Iterator[tuple[str, str, float]]:
        vectors = info.groups[group]
        if len(settings.weights) < len(vectors) and settings.where:
            raise InputError(
                f"{settings.where}: there are {len(settings.weights)} weights for "
                f"{len(vectors)} {group} vectors."
            )
        for number, (vector, weight) in enumerate(zip(vectors, settings.weights, strict=False), 1):
            yield f"penalty/{name}/{number}", vector, weight

    for name, devs, weight in each("m_devs_smoothness", "pDevsM", options.mortality_smoothness):
        yield Penalty(name=name, of=devs, differences=2, weight=weight / 2)

    subject: dict[str, Any]
    smooth, rises = options.maturing_smoothness, options.maturing_rises
    for name, vector, weight in each("maturity_smoothness", "pvLgtPrM2M", smooth):
        subject = {"curve": maturing[vector]} if smooth.option else {"of": vector}
        yield Penalty(name=name, **subject, differences=2, weight=weight / 2)
    for name, vector, weight in each("maturity_nondecreasing", "pvLgtPrM2M", rises):
        subject = {"curve": maturing[vector]} if rises.option > 1 else {"of": vector}
        density = "negative_exponential" if rises.option % 2 else "negative_wall"
        yield Penalty(name=name, **subject, distribution=density, differences=1, weight=weight)

    rows, smooth = info.rows["selectivities"], options.curve_smoothness
    curves = {row.names.get("pvNPSel"): name for row, name in zip(rows, book.by_row, strict=True)}
    for name, vector, weight in each("nonparametric_selectivity_smoothness", "pvNPSel", smooth):
        subject = {"of": vector}
        if smooth.option:
            subject = {"curve": curves.get(vector), "bins": info.parameters[vector].bins}
        if None not in subject.values():
            yield Penalty(name=name, **subject, differences=2, weight=weight / 2)


def _curve_priors(info: ParameterInfo, options: Options, book: CurveBook) -> Iterator[Penalty]:
    for number, prior in enumerate(options.curve_priors, 1):
        curve = str(book.choice(prior.curve, 0.0, prior.where))
        plain = curve_of(info.rows["selectivities"][prior.curve - 1], info, with_devs=False)
        if plain != book.curves[curve]:
            curve = book.add(f"{curve} without devs", plain)
        try:
            settings = density_settings(prior.kind, *prior.numbers)
        except ValueError as error:
            raise InputError(f"{prior.where}: {error} in each of the model's bins.") from None
        of = settings.pop("of", "value")
        if of not in ("value", "log") or "differences" in settings:
            raise InputError(f"{prior.where}: a {prior.kind} prior on a curve is not supported.")
        name = f"prior/empirical_curve/{number}"
        yield Penalty(name=name, curve=curve, log=of == "log", weight=prior.weight, **settings)
