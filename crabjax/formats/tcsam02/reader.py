"""A TCSAM02 configuration file and those that it names, as a `Model`."""

from collections.abc import Iterator

from crabjax.errors import InputError
from crabjax.formats.admb.building import Collected, has_uncut_bins
from crabjax.formats.admb.tokens import Tokens, located, quoted
from crabjax.formats.bundle import Bundle
from crabjax.formats.tcsam02 import molt_data, processes
from crabjax.formats.tcsam02.configuration import (
    Configuration,
    Datasets,
    read_biology,
    read_configuration,
    read_datasets,
)
from crabjax.formats.tcsam02.curves import CurveBook
from crabjax.formats.tcsam02.fleet_data import FleetFile
from crabjax.formats.tcsam02.fleets import FleetTranslation, extra_cv
from crabjax.formats.tcsam02.options import Options, read_options
from crabjax.formats.tcsam02.parameter_info import ParameterInfo, read_parameter_info
from crabjax.formats.tcsam02.penalties import penalties
from crabjax.formats.tcsam02.priors import MISSTATED
from crabjax.formats.tcsam02.versions import Version, versions_with
from crabjax.model.biology import Weight
from crabjax.model.reference_points import ReferencePoints
from crabjax.model.sections import Origin, Units
from crabjax.model.stock import Model


def read_tcsam02(bundle: Bundle, name: str, chosen: str | None = None) -> Model:
    configuration = read_configuration(Tokens(bundle, name))
    datasets = read_datasets(Tokens(bundle, configuration.datasets_file))
    biology = read_biology(Tokens(bundle, datasets.biology), configuration)
    options = read_options(Tokens(bundle, configuration.options_file), configuration)
    info = read_parameter_info(Tokens(bundle, configuration.parameters_file), configuration)
    possible = versions_with(options.version, configuration.last_year + 1, chosen)
    version = possible[-1]
    collected = _read_data(bundle, configuration, datasets, info, options, version)
    origin = Origin(
        program="TCSAM02",
        slots=tuple(info.slots),
        version=version.name,
        evidence="option" if chosen else "grammar" if len(possible) == 1 else "assumption",
        possible=tuple(one.name for one in possible),
    )

    with located(bundle.shown(configuration.parameters_file)):
        book = CurveBook(info, options)
        molting, maturing = processes.molting(info, book)
        all_penalties = penalties(info, options, book, maturing)
        weights = (
            Weight(sex=sex, maturity=maturity, weight=f"{a!r} * size^{b!r}")  # type: ignore[arg-type]
            for (sex, maturity), (a, b) in biology.weights.items()
        )
        model = Model(
            name=configuration.scenario,
            units=Units(biomass="1000 t", numbers="millions"),
            first_year=configuration.first_year,
            last_year=configuration.last_year,
            size_edges=configuration.edges,
            sexes=("male", "female"),
            last_bin={"male": configuration.last_bins[0], "female": configuration.last_bins[1]},
            tracks_maturity=True,
            tracks_shell=True,
            seasons=processes.seasons({y: (t, t) for y, (t, _) in biology.times.items()}),
            parameters=info.parameters,
            curves=book.curves,
            recruitment=processes.recruitment(info, configuration),
            natural_mortality=processes.natural_mortality(info, options),
            growth=processes.growth(info, options),
            molting=molting,
            weights=tuple(weights),
            initial=processes.first_year(info, options, configuration),
            fleets=FleetTranslation(configuration, info, options, book).fleets(),
            reference_points=ReferencePoints(
                recruitment_years=configuration.recruitment_years, f_is="largest"
            ),
            penalties=all_penalties,
            origin=origin,
            sources=dict(bundle.hashes),
            **collected.settings(),
        )

    late = frozenset(year for year, (fishery, mating) in biology.times.items() if fishery > mating)
    corrected = {
        "seasons": processes.seasons(biology.times),
        "fleets": FleetTranslation(configuration, info, options, book, late, False).fleets(),
    }
    corrections = {key: new for key, new in corrected.items() if new != getattr(model, key)}
    conventions = tuple(_conventions(model, info, options, version, "seasons" in corrections))
    return model.but(conventions=conventions, corrections=corrections)


def _read_data(
    bundle: Bundle,
    configuration: Configuration,
    datasets: Datasets,
    info: ParameterInfo,
    options: Options,
    version: Version,
) -> Collected:
    collected, listed = Collected(configuration.edges), bundle.shown(configuration.datasets_file)
    for kind, files, fleets in (
        ("FISHERY", datasets.fisheries, configuration.fisheries),
        ("SURVEY", datasets.surveys, configuration.surveys),
    ):
        waiting = list(fleets)
        for number, file in enumerate(files, 1):
            tokens = Tokens(bundle, file)
            tokens.expect(kind)
            fleet, is_survey = tokens.word("the fleet's name"), kind == "SURVEY"
            if fleet not in waiting:
                tokens.fail(f"{quoted(fleet)} is not a configured {kind.lower()} without data yet")
            if is_survey and fleet != waiting[0]:
                raise InputError(
                    f"{listed}: the file of {fleet} comes where that of {waiting[0]} should. "
                    "TCSAM02 pairs surveys with files by position, so the orders must agree."
                )
            waiting.remove(fleet)
            cv = extra_cv(info, number) if is_survey else 0.0
            FleetFile(
                tokens, fleet, is_survey, collected, cv, info.groups["pLnDirMul"], version
            ).read()
        if waiting:
            raise InputError(f"{listed}: no data file is listed for {waiting[0]}.")
    for file in datasets.growth:
        molt_data.read_growth(Tokens(bundle, file), collected, options.growth_likelihood == 1)
    for file in datasets.chela_heights:
        molt_data.read_chela_heights(Tokens(bundle, file), collected, configuration.surveys)
    for file in datasets.ogives:
        molt_data.read_ogives(Tokens(bundle, file), collected, configuration.surveys)
    return collected


def _conventions(
    model: Model, info: ParameterInfo, options: Options, version: Version, has_mating_time: bool
) -> Iterator[str]:
    """Those of TCSAM02's habits and faults that this model's settings can meet."""
    sizes, edges = model.size_compositions, model.size_edges
    fisheries, surveys = info.rows["fisheries"], info.rows["surveys"]
    met = {
        "priors_on_fixed_parameters": True,
        "peel_keeps_next_survey": not model.survey_lead(),
        "inflated_mean_capture_rate": 0 in options.averaging.values(),
        "five_newton_steps": True,
        "mating_at_fishery_time": has_mating_time,
        "sizes_folded_above_last_bin": any(
            edges[min(model.last_bin.values())] < (series.edges or edges)[-1] for series in sizes
        ),
        "sizes_as_share_of_all_crab": version.sizes_as_share_of_all_crab
        and any(series.joined_to or series.edges for series in sizes),
        "merged_tails_miscounted": any(series.tails for series in sizes),
        "joined_dirichlet_split": any(series.joined_to and series.dispersion for series in sizes),
        "availability_squared": any("pA" in row.names and not row.extras[0] for row in surveys),
        "retention_from_selectivity_index": any(row.extras[1] < 0 for row in fisheries),
        "capture_rate_shared_by_shells": any(row.classes.shell for row in fisheries),
        "misstated_priors": info.has_misstated_priors
        or any(prior.kind in MISSTATED for prior in options.curve_priors),
        "uncut_ogive_bins": has_uncut_bins(model),
        "peeled_deviations_penalised": True,
    }
    return (name for name, applies in met.items() if applies)
