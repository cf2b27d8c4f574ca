"""The options file."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crabjax.formats.admb.tokens import Tokens
from crabjax.formats.tcsam02.configuration import Configuration
from crabjax.formats.tcsam02.priors import PRIOR_TYPES
from crabjax.formats.tcsam02.vocabulary import Classes, read_block, read_classes, read_version
from crabjax.model.sections import MOST_YEARS


class Weighted(NamedTuple):
    """A penalty's option, and its weight for each vector."""

    option: int = 0
    weights: tuple[float, ...] = ()
    where: str = ""


class CurvePrior(NamedTuple):
    curve: int
    weight: float
    kind: str
    numbers: tuple[np.ndarray, np.ndarray]  # by model bin
    where: str


class EffortScenario(NamedTuple):
    fishery: str
    classes: Classes
    parameter: int
    years: tuple[int, ...]
    weight: float


@dataclass
class Options:
    version: str
    initial: int = 0
    initial_scaling: int = 1
    initial_weight: float = 0.0
    mortality: int = 0
    mortality_smoothness: Weighted = field(default_factory=Weighted)
    mean_growth: int = 0
    growth_distribution: int = 0
    reach: int = 1
    growth_likelihood: int = 0
    small_increments: tuple[float, ...] = ()  # two sizes, the weight and the threshold
    maturing_smoothness: Weighted = field(default_factory=Weighted)
    maturing_rises: Weighted = field(default_factory=Weighted)
    curve_smoothness: Weighted = field(default_factory=Weighted)
    empirical_curves: list[np.ndarray] = field(default_factory=list)
    curve_priors: list[CurvePrior] = field(default_factory=list)
    effort: list[EffortScenario] = field(default_factory=list)
    capture_devs_cv: float = 0.0
    capture_devs_phases: tuple[int, ...] = ()
    zero_sum_weight: float = 0.0
    zero_sum_phase: int = 1
    averaging: dict[str, float] = field(default_factory=dict)
    years_averaged: dict[str, float] = field(default_factory=dict)


def read_options(tokens: Tokens, configuration: Configuration) -> Options:
    version = read_version(tokens, "options", "2024.08.07", "2023.03.07")
    options = Options(version)
    _read_processes(tokens, options, has_growth_likelihood=version == "2024.08.07")
    _read_curves(tokens, options, np.array(configuration.edges))
    _read_fisheries(tokens, options, configuration)
    tokens.section = "re-weighting"
    if tokens.integer("the option", 0, 2):
        tokens.warn("re-weighting is on, but it has no effect in TCSAM02 and has none here")
    tokens.integers(2, "a phase or count")
    _skip_futures(tokens, 3 if version == "2024.08.07" else 2)
    return options


def _skip_futures(tokens: Tokens, n_growth_settings: int) -> None:
    """These change no fit, but reading them shows that the file is whole."""

    def skip(count: int) -> None:
        for _ in range(count):
            tokens.word("a setting")

    tokens.section = "management strategy"
    skip(3)
    skip({"HCR1": 2, "HCR2": 1}.get(tokens.word("the harvest rule"), 0))
    tokens.section = "projections"
    for _ in range(2):
        skip(2)
        skip(tokens.count("values of F"))
        skip(tokens.count("multiples of F_OFL"))
    tokens.section = "simulation"
    for _ in range(4):
        skip(5 * tokens.count("fleets"))
    skip(2 * n_growth_settings)


def _weights(tokens: Tokens, count: int, last_option: int) -> Weighted:
    option = tokens.integer("the penalty's option", 0, last_option)
    return Weighted(option, tuple(tokens.numbers(count, "a weight").tolist()), tokens.where)


def _read_processes(tokens: Tokens, options: Options, has_growth_likelihood: bool) -> None:
    tokens.section = "initial numbers"
    options.initial = tokens.integer("the option", 0, 3)
    if tokens.integer("the start-value option") == 2 and options.initial > 1:
        tokens.warn("initial numbers start from the parameter file, not from an equilibrium")
    limits = (1, 2) if options.initial == 3 else ()
    options.initial_scaling = tokens.integer("the scaling option", *limits)
    options.initial_weight = tokens.number("the sum-to-one weight")
    tokens.section = "natural mortality"
    options.mortality = tokens.integer("the option", 0, 1)
    count = tokens.count("deviation vectors")
    options.mortality_smoothness = _weights(tokens, count, 0) if count else Weighted()
    tokens.section = "growth"
    options.mean_growth = tokens.integer("the mean-growth option", 0, 2)
    options.growth_distribution = tokens.integer("the distribution option", 0, 1)
    options.reach = tokens.integer("the largest extent of growth", 1)
    if has_growth_likelihood:
        options.growth_likelihood = tokens.integer("the growth-likelihood option", 0, 1)
    options.small_increments = tuple(tokens.numbers(4, "a small-increment setting", 0).tolist())
    tokens.section = "terminal molt"
    count = tokens.count("terminal-molt vectors")
    options.maturing_smoothness = _weights(tokens, count, 1)
    options.maturing_rises = _weights(tokens, count, 3)


def _read_curves(tokens: Tokens, options: Options, model_edges: np.ndarray) -> None:
    def binned(n_vectors: int) -> list[np.ndarray]:
        count = tokens.count("bins", 2000, 1)
        edges = np.array(tokens.edges(count + 1))
        values = [tokens.numbers(count, "a value") for _ in range(n_vectors)]
        return [rebinned(vector, edges, model_edges) for vector in values]

    tokens.section = "nonparametric curves"
    options.curve_smoothness = _weights(tokens, tokens.count("nonparametric curves"), 1)
    tokens.section = "empirical curves"
    for _ in range(tokens.count("empirical curves")):
        tokens.integer("an id")
        options.empirical_curves += binned(1)
    tokens.section = "empirical curve priors"
    for _ in range(tokens.count("curve priors")):
        tokens.integer("an id")
        curve, weight = tokens.integer("a curve's index", 1), tokens.number("a weight")
        kind = tokens.choice("a prior", {k: k for k, n in PRIOR_TYPES.items() if n == 2})
        where, (first, second) = tokens.where, binned(2)
        options.curve_priors.append(CurvePrior(curve, weight, kind, (first, second), where))


def _read_fisheries(tokens: Tokens, options: Options, configuration: Configuration) -> None:
    names = {name: name for name in configuration.fisheries}
    tokens.section = "effort averaging periods"
    periods = []
    for _ in range(tokens.count("periods")):
        tokens.integer("an id"), tokens.choice("a fishery", names)
        periods.append(read_block(tokens, configuration.first_year, configuration.last_year))
    tokens.section = "capture-rate scenarios"
    for _ in range(tokens.count("scenarios")):
        tokens.integer("an id")
        fishery, classes = tokens.choice("a fishery", names), read_classes(tokens)
        parameter = tokens.integer("an index of pLnEffX", 0)
        years = periods[tokens.integer("an averaging period", 1, len(periods)) - 1]
        tokens.integer("the averaging option")
        weight = tokens.number("a weight")
        options.effort.append(EffortScenario(fishery, classes, parameter, years, weight))
    tokens.section = "penalties on deviations"
    options.capture_devs_cv = tokens.number("the capture-rate cv")
    options.capture_devs_phases = tuple(tokens.integers(2, "a phase"))
    options.zero_sum_weight = tokens.number("the zero-sum weight")
    options.zero_sum_phase = tokens.integer("its first phase")

    def by_fishery(what: str, *limits: int) -> dict[str, float]:
        read = tokens.integer if limits else tokens.number
        given = {tokens.choice("a fishery", names): read(what, *limits) for _ in names}
        if len(given) < len(names):
            tokens.fail(f"{what} is not given for every fishery")
        return given

    tokens.section = "OFL"
    options.averaging = by_fishery("the averaging option", 0, 1)
    options.years_averaged = by_fishery("the number of years averaged", 1, MOST_YEARS)
    by_fishery("the substitute capture rate")


def rebinned(values: np.ndarray, edges: np.ndarray, model_edges: np.ndarray) -> np.ndarray:
    """The mean of the finer bins inside each model bin, or the coarser bin around it; else 0."""
    lower, upper = model_edges[:-1, None], model_edges[1:, None]
    if len(edges) >= len(model_edges):
        taken = (edges[:-1] >= lower) & (edges[1:] <= upper)
    else:
        taken = (edges[:-1] <= lower) & (edges[1:] >= upper)
    return taken @ values / np.maximum(taken.sum(1), 1)
