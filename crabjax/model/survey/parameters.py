"""The smoother's fixed parameters: what each is, where it starts and how far it may go."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from crabjax.model.survey.indices import Index, SurveyModel

SMALLEST_PROCESS_ERROR = 0.004
"""As a share of the observation error. A search that gets this low has run to zero."""
SMALLEST_EXTRA_CV = 1e-4
NO_EXTRA_CV = 1e-7  # rema's value where none is estimated; it shows in the seventh digit


@dataclass(frozen=True)
class Parameter:
    """Values are on the log scale, or the logit scale for the Tweedie power."""

    kind: str
    group: int  # from 1
    strata: tuple[str, ...]
    touches: tuple[int, ...]  # the biomass strata whose likelihood it enters
    start: float
    lower: float
    upper: float
    fixed: bool

    @property
    def name(self) -> str:
        shown = [*self.strata[:3], "..."] if len(self.strata) > 4 else self.strata
        return f"{self.kind}[{', '.join(shown)}]"

    @property
    def zero(self) -> float:
        """The value that stands for zero, which has no logarithm."""
        if self.kind == "process_error":
            # Constant to about seven digits; a smaller one would lose more to rounding.
            return self.lower - np.log(40.0)
        return np.log(NO_EXTRA_CV) if self.kind.startswith("extra") else np.nan


def natural(kind: str, link: float) -> float:
    """A parameter's value, from the scale on which it is estimated."""
    with np.errstate(over="ignore"):
        return float(1.05 + 0.95 / (1 + np.exp(-link)) if kind == "tweedie_p" else np.exp(link))


def state_names(model: SurveyModel) -> list[str]:
    return [f"log_biomass[{name}, {year}]" for year in model.years for name in model.biomass.strata]


def interpolated(index: Index) -> Float[np.ndarray, "year stratum"]:
    """Log observations joined by straight lines: where the states start."""
    years = np.arange(len(index.value))
    lines = [np.interp(years, years[y > 0], np.log(y[y > 0])) for y in index.value.T]
    return np.stack(lines, axis=1)


def fixed_parameters(model: SurveyModel) -> list[Parameter]:
    """In rema's order: process errors, catchabilities, Tweedie powers, extra CVs."""
    options, found = model.options, []

    def add(
        kind: str,
        index: Index,
        group: int,
        strata: Sequence[int],
        limits: tuple[float, float, float],
        held: Sequence[float | None] | None,
    ) -> None:
        touches = strata
        if index is model.cpue:
            touches = [j for k in strata for j in model.cpue_members[k]]
        names = tuple(index.strata[j] for j in strata)
        value = held[group] if held else None
        span = limits if value is None else (value, -np.inf, np.inf)
        found.append(Parameter(kind, group + 1, names, tuple(touches), *span, value is not None))

    for group, strata in _members(model.process_groups):
        limits = _process_error_limits(model.biomass, strata)
        add("process_error", model.biomass, group, strata, limits, options.pe_fixed_log)

    indices = [("biomass", model.biomass)]
    if model.cpue:
        indices.append(("cpue", model.cpue))
        biomass, cpue = np.exp(interpolated(model.biomass)), interpolated(model.cpue)
        for group, strata in _members(model.q_groups):
            gaps = [cpue[:, k] - np.log(biomass[:, model.cpue_members[k]].sum(1)) for k in strata]
            limits = (float(np.mean(gaps)), -np.inf, np.inf)
            add("scaling_parameter_q", model.cpue, group, strata, limits, options.q_fixed_log)

    if options.zeros and options.tweedie:
        power = options.zeros.power
        held = None if power is None else [float(np.log((power - 1.05) / (2 - power)))] * 2
        for group, (_, index) in enumerate(indices):
            add("tweedie_p", index, group, range(len(index.strata)), (0.0, -8.0, 8.0), held)

    for kind, index in indices:
        limits = (np.log(0.1), np.log(SMALLEST_EXTRA_CV), np.log(100.0))
        for group, strata in _members(index.extra_cv_groups):
            held = getattr(options, f"extra_{kind}_cv_fixed_log")
            add(f"extra_{kind}_cv", index, group, strata, limits, held)
    return found


def _members(groups: Sequence[int]) -> list[tuple[int, list[int]]]:
    members: dict[int, list[int]] = {}
    for stratum, group in enumerate(groups):
        members.setdefault(group, []).append(stratum)
    return sorted(members.items())


def _process_error_limits(index: Index, strata: Sequence[int]) -> tuple[float, float, float]:
    """Start as if all the change between surveys were real, and so approach from above."""
    changes, cvs = [], []
    for j in strata:
        years = np.flatnonzero(index.value[:, j] > 0)
        changes.append(np.diff(np.log(index.value[years, j])) ** 2 / np.diff(years))
        cvs.append(index.cv[years, j])
    squares = np.concatenate(changes)
    start = np.log(max(squares.mean(), 1e-3)) / 2 if squares.size else -1.5
    lower = np.log(SMALLEST_PROCESS_ERROR * min(np.median(np.concatenate(cvs)), 0.5))
    return float(start), float(lower), 5.0
