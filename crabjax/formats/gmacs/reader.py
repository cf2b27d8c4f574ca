"""A gmacs.dat and the three files that it names, as a `Model`."""

import warnings
from typing import Any

import numpy as np

from crabjax.errors import InputError, InputWarning
from crabjax.formats.bundle import Bundle
from crabjax.formats.gmacs import life_history
from crabjax.formats.gmacs.data_file import DataFile, read_data_file
from crabjax.formats.gmacs.fishing import FleetFishing, season_name
from crabjax.formats.gmacs.observations import Observations
from crabjax.formats.gmacs.parameter_tables import ParameterBook
from crabjax.formats.gmacs.projection_file import Projection, read_projection
from crabjax.formats.gmacs.recruitment import Recruiting, read_general
from crabjax.formats.gmacs.run_file import VERSIONS_READ, Run, expect_end, read_run
from crabjax.formats.gmacs.selectivity import Selectivities
from crabjax.formats.tokens import Tokens, located
from crabjax.model.biology import Season
from crabjax.model.fleets import Average, Fleet, Gear
from crabjax.model.reference_points import ReferencePoints
from crabjax.model.stock import Model, Origin, Units

# GMACS reaches an equilibrium by simulation. Past e^-30 of its start, that is the exact one.
_SETTLED = 30


def read_gmacs(bundle: Bundle, name: str) -> Model:
    def tokens_of(file: str) -> Tokens:
        return Tokens(bundle, file, comments_anywhere=True)

    run = read_run(tokens_of(name))
    data = read_data_file(tokens_of(run.data_file))
    projection = read_projection(tokens_of(run.projection_file), data)
    # Files carry no version. The later grammar has one more general control.
    failures = []
    for n_controls in (19, 18):
        tokens = tokens_of(run.control_file)
        try:
            with located(tokens.file):
                return _model(tokens, n_controls, run, data, projection)
        except InputError as error:
            failures.append((tokens.position, n_controls, error))
    raise InputError(f"{max(failures)[-1]}{_older_version(tokens, data)}")


def _model(
    tokens: Tokens, n_controls: int, run: Run, data: DataFile, projection: Projection
) -> Model:
    book = ParameterBook(tokens, data, run.last_phase)
    book.block_groups += _block_groups(tokens, data)
    general = read_general(book, n_controls)
    recruiting = Recruiting(book, general)
    weights = life_history.read_weights(book)
    mature_biomass, last_recruit_bins = life_history.read_maturity(book, general)
    growing = life_history.Growing(book, general)
    mortality, base_rates = life_history.read_mortality(book)
    curves, observations = Selectivities(book), Observations(book)
    observations.read_indices()
    tokens.section = "fishing mortality"
    fishing = [FleetFishing(book, number) for number in range(1, data.n_fleets + 1)]
    observations.read_compositions()

    tokens.section = "weights and penalties"
    tag_weight = tokens.number("the weight of tags", 0)
    catch_weights = tokens.numbers(len(data.catch), "a catch table's weight", 0).tolist()
    by_fleet = [tokens.numbers(4, "a fleet's penalty weight").tolist() for _ in fishing]
    emphasis = dict(enumerate(tokens.numbers(13, "a penalty's weight").tolist(), 1))
    expect_end(tokens, "2.20.35 or later")
    observations.add_growth(growing, tag_weight)
    observations.add_catch(catch_weights)

    last_phase = max(int(np.max(p.phase)) for p in book.parameters.values())
    penalties = [*recruiting.penalties(emphasis), *curves.penalties(emphasis[9])]
    for fleet, own in zip(fishing, by_fleet, strict=True):
        penalties += fleet.penalties(own, emphasis, last_phase)
    penalties += [penalty.but(weight=emphasis[13]) for penalty in book.deviation_penalties]

    slowest = min(float(np.min(book.parameters[name].start)) for name in base_rates)
    years = general.equilibrium_years
    settles = slowest * (years - 2) > _SETTLED
    tier_4: dict[str, Any] = (
        {"natural_mortality": base_rates[0]} if projection.settings["tier"] == 4 else {}
    )
    model = Model(
        name=run.stock,
        units=Units(biomass=run.weight_unit, numbers=run.numbers_unit),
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
        recruitment=recruiting.recruitment(last_recruit_bins),
        natural_mortality=mortality,
        growth=growing.rules(),
        molting=growing.molting(),
        weights=weights,
        mature_biomass=mature_biomass,
        initial=recruiting.first_year(None if settles else years - 1),
        fleets=tuple(_fleet(fleet, curves, projection) for fleet in fishing),
        reference_points=ReferencePoints(
            **projection.settings, **tier_4, spin_up=None if settles else years - 2
        ),
        penalties=tuple(penalty for penalty in penalties if penalty.weight != 0),
        origin=Origin(program="GMACS", slots=book.slots()),
        sources=dict(tokens.bundle.hashes),
        **observations.collected.settings(),
    )
    directed = [fleet.average.equilibrium_seasons for fleet in model.fleets if fleet.directed]
    if model.reference_points.tier == 3 and not any(directed):
        warnings.warn(
            f"{tokens.bundle.shown(run.projection_file)}: no directed fleet has a catch in the "
            f"growth year, {projection.growth_year}, so GMACS's F35 does not exist. Choose a year "
            "with a fishery, or use --corrected.",
            InputWarning,
            stacklevel=2,
        )
    model = model.but(corrections=_corrections(model))
    return model.but(conventions=_conventions(model))


def _block_groups(tokens: Tokens, data: DataFile) -> list[list[range]]:
    """Reads the environmental treatments too, which nothing may use."""
    tokens.section = "block groups"
    groups = []
    for count in [tokens.count("blocks", 1000) for _ in range(tokens.count("block groups", 1000))]:
        groups.append(list[range]())
        for _ in range(count):
            first = tokens.year("a block's first year")
            last = tokens.integer("a block's last year", 0, 9000) or data.last_year
            if last < first:
                tokens.fail(f"the block {first} to {last} ends before it starts")
            groups[-1].append(range(first, last + 1))
    tokens.section = "environmental treatments"
    links = sum(tokens.count("links", 100) for _ in range(tokens.count("treatments", 100)))
    tokens.numbers(4 * links, "a link's series, power or year")
    return groups


def _seasons(book: ParameterBook) -> tuple[Season, ...]:
    data = book.data
    return tuple(
        Season(
            name=season_name(number),
            mortality_share=book.value(shares.tolist()),
            recapture=data.continuous[number - 1] == 1,
            **{event: data.events[event] == number for event in ("mating", "molt", "recruit")},
        )
        for number, shares in enumerate(data.mortality_shares.T, 1)
    )


def _fleet(fishing: FleetFishing, curves: Selectivities, projection: Projection) -> Fleet:
    data, rules, number = fishing.book.data, fishing.rules(), fishing.number - 1
    handling = {"handling_mortality": fishing.handling_mortality()} if rules else {}
    by_sex = {sex: Gear(**curves.gear(sex, number), **handling) for sex in data.sexes}
    gear = tuple(rule.but(sex=sex) for sex, rule in by_sex.items())
    if by_sex["male"] == by_sex.get("female", by_sex["male"]):
        gear = (by_sex["male"],)
    if not rules:
        return Fleet(name=fishing.name, gear=gear)
    average = Average(
        years=projection.fishing_years,
        curve_years=projection.curve_years,
        over="all_years",
        of="vulnerability",
        female_ratio=f"exp({fishing.offset})" if data.n_sexes == 2 else None,
        equilibrium_seasons=fishing.seasons(projection.growth_year),
        projection_seasons=fishing.seasons(),
    )
    directed = projection.directed[number]
    return Fleet(name=fishing.name, directed=directed, gear=gear, fishing=rules, average=average)


def _corrections(model: Model) -> dict[str, Any]:
    """F35's equilibrium gets every fleet of the OFL's projection, even one idle of late."""
    fleets = tuple(
        fleet.but(average=fleet.average.but(equilibrium_seasons=fleet.average.projection_seasons))
        for fleet in model.fleets
    )
    return {"fleets": fleets} if model.reference_points.tier == 3 and fleets != model.fleets else {}


def _conventions(model: Model) -> tuple[Any, ...]:
    sizes = model.size_compositions
    met = {
        "swapped_catch_equation": True,
        "idle_fleet_left_out": bool(model.corrections),
        "approximate_normal_growth": any(
            g.distribution == "normal_increment" for g in model.growth
        ),
        "samples_at_mature_mortality": model.tracks_maturity,
        "tails_must_be_exceeded": any(series.tails for series in sizes),
        "padded_discard_share": any(series.fate == "discarded" for series in sizes),
    }
    return tuple(name for name, applies in met.items() if applies)


def _older_version(tokens: Tokens, data: DataFile) -> str:
    """What the start of a control file that could not be read says of its version."""
    tokens.position = 0
    try:
        _block_groups(tokens, data)
    except InputError:
        # Before 2.20.32 no treatments follow the blocks, so a year is met as their number.
        if tokens.section == "environmental treatments":
            tokens.position -= 1
            if tokens.peek().isdigit() and int(tokens.peek()) in data.years:
                return (
                    " The file has no environmental treatments, so its version looks like 2.20.31 "
                    f"or earlier; {VERSIONS_READ}."
                )
        elif tokens.position < 4:
            return f" Its version may be one before 2.20; {VERSIONS_READ}."
    return ""
