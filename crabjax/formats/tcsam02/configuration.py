"""The configuration file, the list of data sets and the biology file."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crabjax.formats.admb.tokens import Tokens
from crabjax.formats.tcsam02.vocabulary import ONE_SEX, SWITCHES, TO_KG, read_flag, read_version
from crabjax.model.sections import MOST_BINS, MOST_FLEETS, MOST_YEARS


@dataclass(frozen=True)
class Configuration:
    scenario: str
    first_year: int
    last_year: int  # the year before the assessment
    recruitment_years: str
    edges: tuple[float, ...]
    last_bins: tuple[int, ...]  # of males, females and recruits
    fisheries: tuple[str, ...]
    surveys: tuple[str, ...]
    parameters_file: str
    datasets_file: str
    options_file: str

    @property
    def n_bins(self) -> int:
        return len(self.edges) - 1


def read_configuration(tokens: Tokens) -> Configuration:
    read_version(tokens, "configuration", "2023.03.23")
    scenario, first = tokens.word("the scenario's name"), tokens.year("the first year")
    assessed = tokens.year("the assessment year")
    if not 1 <= assessed - first <= MOST_YEARS:
        tokens.fail(f"the model has {assessed - first} years; the limits are 1 and {MOST_YEARS}")
    recruits_from = tokens.year("the first year of mean recruitment")
    offset = tokens.integer("the offset of mean recruitment's last year", 0, MOST_YEARS)
    lowest = tokens.number("the lowest bin edge", 0)
    highest, width = tokens.number("the highest bin edge"), tokens.number("the bin width", 1e-6)
    n_bins = np.floor((highest - lowest) / width)
    if not 2 <= n_bins <= MOST_BINS:
        tokens.fail(f"the model has {n_bins:g} size bins; the limits are 2 and {MOST_BINS}")
    edges = lowest + width * np.arange(n_bins + 1)
    bins = np.searchsorted(edges, tokens.numbers(3, "a largest size"), "right")
    fisheries, surveys = (
        tuple(tokens.word("a fleet's name") for _ in range(tokens.count(kind, MOST_FLEETS, least)))
        for kind, least in (("fisheries", 1), ("surveys", 0))
    )
    if len({*fisheries, *surveys}) < len(fisheries) + len(surveys):
        tokens.fail("two fleets have the same name")
    read_flag(tokens, "whether to run the operating model only")
    read_flag(tokens, "whether to fit to priors")
    files = [tokens.named_file(f"the {k} file") for k in ("parameter", "datasets", "options")]
    if tokens.choice("the jitter switch", SWITCHES):
        tokens.warn("jitter is ON, but start values are used as given; `crabjax jitter` moves them")
    tokens.number("the jitter fraction")
    if tokens.choice("the prior-resampling switch", SWITCHES):
        tokens.fail("resampling start values from the priors is not supported; switch it OFF")
    tokens.number("the variance inflation factor")
    return Configuration(
        scenario,
        first,
        assessed - 1,
        f"{recruits_from}:last" + (f"-{offset}" if offset else ""),
        tuple(edges.tolist()),
        tuple(int(b if 1 <= b <= n_bins else n_bins) for b in bins),
        fisheries,
        surveys,
        *files,
    )


class Datasets(NamedTuple):
    biology: str
    fisheries: list[str]
    surveys: list[str]
    growth: list[str]
    chela_heights: list[str]
    ogives: list[str]


def read_datasets(tokens: Tokens) -> Datasets:
    biology = tokens.named_file("the biology file")
    groups = [
        [tokens.named_file(f"a {kind} file") for _ in range(tokens.count(f"{kind} files", 200))]
        for kind in ("fishery", "survey", "growth", "chela height", "maturity ogive")
    ]
    return Datasets(biology, *groups)


class Biology(NamedTuple):
    weights: dict[tuple[str, str], tuple[float, float]]  # a (in kg) and b, by sex and maturity
    times: dict[int, tuple[float, float]]  # of the fishery and of mating, for each model year


def read_biology(tokens: Tokens, configuration: Configuration) -> Biology:
    tokens.expect("BIO_DATA")
    read_version(tokens, "biology", "2023.03.07")
    tokens.number("the recruitment lag")
    to_kg, weights = tokens.choice("a unit of weight", TO_KG), {}
    for _ in range(tokens.count("weight-at-size rows")):
        sex = tokens.choice("a sex", ONE_SEX)
        maturity = tokens.choice("a maturity", {"IMMATURE": "immature", "MATURE": "mature"})
        weights[sex, maturity] = to_kg * tokens.number("a weight's a", 0), tokens.number("its b")

    def times() -> tuple[float, float]:
        return tokens.number("the fishery's time", 0, 1), tokens.number("the mating time", 0, 1)

    usual = times()
    unusual = {tokens.year(): times() for _ in range(tokens.count("years with their own times"))}
    years = range(configuration.first_year, configuration.last_year + 1)
    return Biology(weights, {year: unusual.get(year, usual) for year in years})
