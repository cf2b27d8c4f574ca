"""The contents of GMACS's files, read as one version, as a `Model`."""

import warnings
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from crabjax.errors import DepartureWarning, InputError, InputWarning
from crabjax.formats.admb.building import has_uncut_bins
from crabjax.formats.admb.tokens import Tokens
from crabjax.formats.gmacs.control.fishing import FleetFishing, season_name
from crabjax.formats.gmacs.control.order import Control, read_control
from crabjax.formats.gmacs.control.parameter_tables import ParameterBook
from crabjax.formats.gmacs.data_file import FROM_MEAN_PARTS, INSTANTANEOUS, DataFile
from crabjax.formats.gmacs.projection_file import Projection
from crabjax.formats.gmacs.run_file import Run
from crabjax.formats.gmacs.versions import Version
from crabjax.model.biology import Season
from crabjax.model.checking.usage import used_parameters
from crabjax.model.editing import faults as mending
from crabjax.model.fleets import Average, Fleet, Gear
from crabjax.model.reference_points import ReferencePoints
from crabjax.model.sections import Origin, Units
from crabjax.model.stock import Model

# GMACS reaches an equilibrium by simulation. Past e^-30 of its start, that is the exact one.
_SETTLED = 30
_NO_LABEL = "model units"


def read_model(
    tokens: Tokens, version: Version, run: Run, data: DataFile, projection: Projection
) -> Model:
    """`tokens` are those of the control file."""
    book = ParameterBook(tokens, version, data, run.last_phase)
    control = read_control(book, projection.last_year)
    recruiting, curves, observations = control.recruiting, control.curves, control.observations
    weights, emphasis, base_rates = control.weights, control.weights.penalties, control.base_rates
    observations.add_growth(control.growing, weights.tags)
    observations.add_catch(weights.catch)

    last_phase = max(int(np.max(p.phase)) for p in book.parameters.values())
    penalties = [*recruiting.penalties(emphasis), *curves.penalties(emphasis[9])]
    for fleet, own in zip(control.fishing, weights.fleets, strict=True):
        penalties += fleet.penalties(own, emphasis, last_phase)
        observations.collected.add("effort", None, fleet.effort())
    penalties += control.penalties

    slowest = min(float(np.min(book.parameters[name].start)) for name in base_rates)
    years = control.general.equilibrium
    settles = slowest * (years - 2) > _SETTLED
    tier_4: dict[str, Any] = (
        {"natural_mortality": base_rates[0]} if projection.settings["tier"] == 4 else {}
    )
    fleets = tuple(_fleet(fleet, control, projection) for fleet in control.fishing)
    model = Model(
        name=run.labels.get("stock", PurePosixPath(run.data_file).stem),
        units=Units(
            biomass=run.labels.get("weight", _NO_LABEL), numbers=run.labels.get("number", _NO_LABEL)
        ),
        first_year=data.first_year,
        last_year=data.last_year,
        size_edges=data.edges,
        sexes=data.sexes,
        last_bin={x: n for x, n in zip(data.sexes, data.last_bins, strict=True) if n < data.n_bins},
        tracks_maturity=data.n_maturities == 2,
        tracks_shell=data.n_shells == 2,
        seasons=_seasons(book),
        parameters=book.parameters,
        curves=curves.curves,
        recruitment=recruiting.recruitment(control.recruit_bins),
        natural_mortality=control.mortality,
        growth=control.growing.rules(),
        molting=control.molting,
        weights=control.weight_at_size,
        mature_biomass=control.mature_biomass,
        initial=recruiting.first_year(fleets, None if settles else years - 1),
        fleets=fleets,
        reference_points=ReferencePoints(
            **projection.settings, **tier_4, spin_up=None if settles else years - 2
        ),
        penalties=tuple(penalty for penalty in penalties if penalty.weight != 0),
        origin=Origin(program="GMACS", slots=book.slots()),
        sources=dict(tokens.bundle.hashes),
        **observations.collected.settings(),
    )
    used = used_parameters(model) if book.moved else set()
    for name in filter(used.__contains__, book.moved):
        warnings.warn(book.moved[name], InputWarning, stacklevel=2)
    for cause in _faulty_reference_points(model, book, projection):
        where = tokens.bundle.shown(run.projection_file)
        warnings.warn(f"{where}: {cause}.", DepartureWarning, stacklevel=2)
    model = model.but(conventions=_conventions(model, book, control))
    return model.but(corrections=_corrections(model))


def _faulty_reference_points(
    model: Model, book: ParameterBook, projection: Projection
) -> Iterator[str]:
    """Where GMACS's B_MSY means nothing, it is not reproduced."""
    points, arithmetic = model.reference_points, book.arithmetic
    if points.tier != 3:
        return
    if not any(fleet.average.equilibrium_seasons for fleet in model.fleets if fleet.directed):
        kind = "last" if arithmetic.equilibrium_in_last_year else "growth"
        yield (
            f"no directed fleet has a catch in the {kind} year, "
            f"{_equilibrium_year(book, projection)}, so GMACS's F35 does not exist. Choose a year "
            "with a fishery, or use --corrected"
        )
    lengths = [len(model.years_in(w)) for w in (points.season_years, points.mortality_years)]
    if arithmetic.season_shares_misdivided and lengths[0] != lengths[1]:
        yield (
            "up to 2.01.H, GMACS divides the seasons' shares of M, summed over {} years, by the {} "
            "of the window for M. crabjax takes their mean, so B_MSY and the OFL differ"
        ).format(*lengths)
    if book.layout.maturing and not book.layout.block_groups and model.tracks_maturity:
        yield (
            "the equilibrium of GMACS 2.10.01 takes the molt probability for the chance of "
            "maturing. crabjax takes that chance, so B_MSY and the OFL differ"
        )


def _seasons(book: ParameterBook) -> tuple[Season, ...]:
    data = book.data
    return tuple(
        Season(
            name=season_name(number),
            mortality_share=book.value(shares.tolist()),
            recapture=data.season_types[number - 1] != INSTANTANEOUS,
            **{event: data.events[event] == number for event in ("mating", "molt", "recruit")},
        )
        for number, shares in enumerate(data.mortality_shares.T, 1)
    )


def _fleet(fishing: FleetFishing, control: Control, projection: Projection) -> Fleet:
    book, rules, number = fishing.book, fishing.rules(), fishing.number - 1
    handling = {"handling_mortality": fishing.handling_mortality()} if rules else {}
    by_sex = {
        sex: tuple(Gear(**settings, **handling) for settings in control.curves.gear(sex, number))
        for sex in book.data.sexes
    }
    gear = tuple(rule.but(sex=sex) for sex, own in by_sex.items() for rule in own)
    if by_sex["male"] == by_sex.get("female", by_sex["male"]):
        gear = by_sex["male"]
    if not rules:
        return Fleet(name=fishing.name, gear=gear)
    average = Average(
        years=projection.fishing_years,
        curve_years=projection.curve_years,
        over="all_years",
        of="parts" if _from_mean_parts(book.data) else "vulnerability",
        female_ratio=f"exp({fishing.offset})" if book.data.n_sexes == 2 else None,
        equilibrium_seasons=fishing.seasons(_equilibrium_year(book, projection)),
        projection_seasons=fishing.seasons(),
    )
    directed = projection.directed[number]
    return Fleet(name=fishing.name, directed=directed, gear=gear, fishing=rules, average=average)


def _equilibrium_year(book: ParameterBook, projection: Projection) -> int:
    """The fleets that fished in this year are those behind F35."""
    in_last_year = book.arithmetic.equilibrium_in_last_year
    return book.data.last_year if in_last_year else projection.growth_year


def _from_mean_parts(data: DataFile) -> bool:
    """Whether the seasons with fishing are of type 3, whose OFL has no swapped catch equation."""
    rows = [row for table in data.catch for row in table[["season", "where"]].to_numpy()]
    by_kind = {data.season_types[season - 1] == FROM_MEAN_PARTS: where for season, where in rows}
    if len(by_kind) > 1:
        raise InputError(
            f"{by_kind[False]}: this season is not of type 3, though another with a catch is. "
            "Such a mixture is not supported."
        )
    return True in by_kind


def _faults_in_settings(model: Model, book: ParameterBook) -> Iterator[str]:
    for fleet in model.fleets:
        if mending.with_every_season(fleet, fleet, model.years_in) != fleet:
            yield "idle_fleet_left_out"
        if mending.with_handling_when_closed(fleet, fleet, model.years_in) != fleet:
            yield "no_handling_when_closed"
    if model.increments and book.arithmetic.increments == "ignored":
        yield "increments_ignored"


def _corrections(model: Model) -> dict[str, Any]:
    corrected = model.corrected()
    sections = {name: getattr(corrected, name) for name in ("fleets", "increments")}
    return {name: new for name, new in sections.items() if new != getattr(model, name)}


def _conventions(model: Model, book: ParameterBook, control: Control) -> tuple[Any, ...]:
    sizes, arithmetic = model.size_compositions, book.arithmetic
    n_directed = sum(fleet.directed for fleet in model.fleets)
    met = {
        "swapped_catch_equation": arithmetic.swapped_catch_equation
        and not _from_mean_parts(book.data),
        **dict.fromkeys(sorted(_faults_in_settings(model, book)), True),
        "whole_f_for_each_fleet": arithmetic.whole_f_for_each_fleet
        and model.reference_points.tier == 4
        and n_directed > 1,
        "effort_left_out_of_mean_f": any(
            fishing.effort_only["year"].isin(model.years_in(fleet.average.years)).any()
            for fishing, fleet in zip(control.fishing, model.fleets, strict=True)
        ),
        "initial_fishing_ignored": model.initial.fishing is not None,
        "rough_spawners_per_recruit": model.recruitment.stock_recruit is not None,
        "autocorrelation_skips_curve": model.recruitment.stock_recruit is not None,
        "uncut_ogive_bins": has_uncut_bins(model),
        "approximate_normal_growth": any(
            g.distribution == "normal_increment" for g in model.growth
        ),
        "samples_at_mature_mortality": model.tracks_maturity,
        "tails_must_be_exceeded": any(series.tails for series in sizes),
        "padded_discard_share": any(series.fate == "discarded" for series in sizes),
    }
    return tuple(name for name, applies in met.items() if applies)
