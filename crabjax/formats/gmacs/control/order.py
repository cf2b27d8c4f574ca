"""The order of the control file's sections, before and after it was rewritten for 2.20."""

import statistics
from collections.abc import Iterator
from typing import NamedTuple

from crabjax.formats.gmacs.control import life_history
from crabjax.formats.gmacs.control.compositions import Compositions
from crabjax.formats.gmacs.control.early_life_history import EarlyGrowing, EarlyMortality
from crabjax.formats.gmacs.control.early_selectivity import EarlySelectivities
from crabjax.formats.gmacs.control.fishing import FleetFishing
from crabjax.formats.gmacs.control.indices import Indices
from crabjax.formats.gmacs.control.parameter_tables import ParameterBook, normal_penalty
from crabjax.formats.gmacs.control.recruitment import General, Recruiting, read_general
from crabjax.formats.gmacs.control.selectivity import Selectivities
from crabjax.formats.gmacs.observations import Observations
from crabjax.formats.gmacs.run_file import expect_end
from crabjax.model.biology import MatureBiomass, Molting, NaturalMortality, Weight
from crabjax.model.parameters import Penalty
from crabjax.model.sections import MOST_PARAMETERS

_ROW = 7  # values in a leading row before 2.20


class Weights(NamedTuple):
    tags: float
    catch: list[float]
    fleets: list[list[float]]
    penalties: dict[int, float]  # by GMACS's number


class Control(NamedTuple):
    general: General
    recruiting: Recruiting
    recruit_bins: list[int]
    weight_at_size: tuple[Weight, ...]
    mature_biomass: MatureBiomass
    growing: life_history.Growing
    molting: Molting
    mortality: tuple[NaturalMortality, ...]
    base_rates: list[str]  # of M, where they are not relative to another
    curves: Selectivities | EarlySelectivities
    observations: Observations
    fishing: list[FleetFishing]
    weights: Weights
    penalties: list[Penalty]  # those that only one layout has


def read_control(book: ParameterBook, projected_to: int) -> Control:
    control = _rewritten(book, projected_to) if book.layout.block_groups else _early(book)
    expect_end(book.tokens)
    return control


def _rewritten(book: ParameterBook, projected_to: int) -> Control:
    tokens, data = book.tokens, book.data
    last = max(projected_to, data.last_year) if book.layout.to_projection_end else data.last_year
    if book.layout.to_projection_end:
        book.listed_years = range(data.first_year, last + 2)
    book.block_groups += _block_groups(book, last)
    if book.layout.treatments:
        tokens.section = "environmental treatments"
        counts = [tokens.count("links", 100) for _ in range(tokens.count("treatments", 100))]
        book.treatments = [[term for _ in range(n) for term in _link(book)] for n in counts]
    general = read_general(book)
    recruiting = Recruiting(book, general)
    weight_at_size, ogives = life_history.read_weights(book), life_history.read_ogives(book)
    recruit_bins = life_history.read_recruit_bins(book)
    mature = life_history.mature_biomass(ogives * life_history.read_functional(book), general)
    growing = life_history.read_growing(book, general)
    molting = growing.molting(general.terminal)
    mortality, base_rates = life_history.read_mortality(book)
    curves = Selectivities(book)
    observations = Observations(book)
    indices = Indices(observations)
    indices.read()
    fishing = _fishing(book)
    Compositions(observations, indices.catchability, curves.gear).read()
    observations.add_ogives(indices.catchability)
    weights = _weights(book, _tag_weight(book))
    penalties = [penalty.but(weight=weights.penalties[13]) for penalty in book.deviation_penalties]
    life = (weight_at_size, mature, growing, molting, mortality, base_rates)
    fleets = (curves, observations, fishing)
    return Control(general, recruiting, recruit_bins, *life, *fleets, weights, penalties)


def _early(book: ParameterBook) -> Control:
    tokens, data = book.tokens, book.data
    tokens.section = "leading parameters"
    count = tokens.count("leading rows", MOST_PARAMETERS, 9) - data.n_sexes
    mortality, leading = EarlyMortality(book), tokens.position
    # What the other rows mean depends on the general controls, which come last.
    for _ in range(count):
        book.read_row("a leading parameter", phase_fourth=True)
    weight_at_size, ogives = life_history.read_weights(book), life_history.read_ogives(book)
    ogives *= life_history.read_functional(book)
    growing = EarlyGrowing(book)
    curves = EarlySelectivities(book)
    observations = Observations(book)
    indices = Indices(observations)
    indices.read_early()
    fishing = _fishing(book)
    Compositions(observations, indices.catchability, curves.gear).read()
    mortality.read_changes()
    tag_weight = _tag_weight(book)
    if book.layout.immature_mortality:
        mortality.read_immature()
    general = read_general(book)
    with tokens.back_at(leading):
        recruiting = Recruiting(book, general)
        if (needed := (tokens.position - leading) // _ROW) != count:
            tokens.position = 1
            tokens.refuse(
                f"there are {count + data.n_sexes} rows, but start option {general.start} needs "
                f"{needed + data.n_sexes}"
            )
    # In 2.01 the switch only silences the recruitment penalty: two classes mean a terminal molt.
    terminal = data.n_maturities == 2 and (general.terminal or not book.layout.maturing)
    molting = growing.molting(int(terminal))
    weights = _weights(book, tag_weight)
    penalties = [
        *mortality.penalties(weights.penalties[3]),
        *growing.penalties(weights.penalties[8]),
    ]
    penalties += _idle_initial_deviations(book, general, recruiting)
    mature = life_history.mature_biomass(ogives, general)
    life = (weight_at_size, mature, growing, molting, mortality.rules(), mortality.base_rates)
    fleets = (curves, observations, fishing)
    return Control(general, recruiting, growing.recruit_bins, *life, *fleets, weights, penalties)


def _idle_initial_deviations(
    book: ParameterBook, general: General, recruiting: Recruiting
) -> Iterator[Penalty]:
    """They affect nothing but their own penalty."""
    bins = range(1, book.data.n_bins + 1)
    if not 0 < general.initial_phase <= book.last_phase:
        book.place("rec_ini", [None for _ in bins], "rec_ini")
        return
    name = book.add(
        "initial devs unused", bins="all", lower=-14, upper=14, phase=general.initial_phase
    )
    book.place("rec_ini", (f"{name}[{size_bin}]" for size_bin in bins), "rec_ini")
    sd = f"exp({recruiting.named['log recruitment sd']})"
    yield normal_penalty("recruitment/initial_deviations", sd, of=name)


def _block_groups(book: ParameterBook, open_end: int) -> list[list[range]]:
    tokens, groups = book.tokens, []
    tokens.section = "block groups"
    for count in [tokens.count("blocks", 1000) for _ in range(tokens.count("block groups", 1000))]:
        groups.append(list[range]())
        for _ in range(count):
            first, last = tokens.year("a block's first year"), tokens.integer("its last", 0, 9000)
            if (last or open_end + book.data.peel) < first:
                tokens.refuse(f"the block {first} to {last or open_end} ends before it starts")
            groups[-1].append(range(first, (last or open_end) + 1))
    return groups


def _link(book: ParameterBook) -> Iterator[tuple[str, dict[int, float]]]:
    """Each power of one standardised series. A series is 0 in years that it does not list."""
    tokens, data = book.tokens, book.data
    series, powers = tokens.integer("a link's series"), tokens.integer("its power", 0, 20)
    first, last = tokens.integers(2, "a year for standardising", 0, 9000)
    sample = [data.covariates.get((series, year), 0.0) for year in range(first, last + 1)] or [0.0]
    mean, sd = statistics.fmean(sample), statistics.pstdev(sample)
    if first == last and book.arithmetic.unstandardised_links:
        mean, sd = 0.0, 1.0
    for power in range(1, powers + 1):
        # A faulty treatment has no values, and is refused only if something uses it.
        years = data.years if sd and 1 <= series <= data.n_covariates else ()
        values = {y: ((data.covariates.get((series, y), 0.0) - mean) / sd) ** power for y in years}
        yield f"link to series {series}" + f" power {power}" * (power > 1), values


def _fishing(book: ParameterBook) -> list[FleetFishing]:
    book.tokens.section = "fishing mortality"
    return [FleetFishing(book, number) for number in range(1, book.data.n_fleets + 1)]


def _tag_weight(book: ParameterBook) -> float:
    book.tokens.section = "weights and penalties"
    return book.tokens.number("the weight of tags", 0) if book.layout.tag_weight else 1.0


def _weights(book: ParameterBook, tags: float) -> Weights:
    tokens, data = book.tokens, book.data
    tokens.section = "weights and penalties"
    catch = tokens.numbers(len(data.catch), "a catch table's weight", 0).tolist()
    fleets = [[1.0, 1.0, 0.0, 0.0]] * data.n_fleets
    if book.layout.fleet_penalties:
        fleets = [tokens.numbers(4, "a fleet's penalty weight").tolist() for _ in fleets]
    given = tokens.numbers(book.layout.penalties, "a penalty's weight").tolist()
    return Weights(tags, catch, fleets, dict(enumerate([*given, 0.0, 0.0, 0.0, 0.0], 1)))
