"""Survey indices by year and stratum, with the smoother's options resolved against them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from crabjax.errors import InputError, InputWarning
from crabjax.model.checking.remarks import Remark
from crabjax.model.survey.options import SmootherOptions

MOST_YEARS = 500
MOST_STRATA = 200
MOST_SUMMED_STRATA = 20


@dataclass(frozen=True, eq=False)
class Index:
    """One index. Arrays are (year, stratum), and NaN where there was no survey."""

    strata: tuple[str, ...]
    value: np.ndarray
    cv: np.ndarray
    extra_cv_groups: tuple[int, ...]  # from 0, as are all groups here; empty for none

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.value)


@dataclass(frozen=True, eq=False)
class SurveyModel:
    """Log biomass as a random walk in each stratum, seen by one or two indices."""

    name: str
    years: tuple[int, ...]
    biomass: Index
    cpue: Index | None
    process_groups: tuple[int, ...]
    q_groups: tuple[int, ...]
    cpue_members: tuple[tuple[int, ...], ...]  # the biomass strata of each CPUE stratum
    options: SmootherOptions
    sources: Mapping[str, str] = field(default_factory=dict)  # each input file's SHA-256
    remarks: tuple[Remark, ...] = ()  # on those files

    @property
    def chains(self) -> tuple[tuple[int, ...], ...]:
        """Sets of strata that no observation links to another set; those with CPUE first."""
        linked = {stratum for members in self.cpue_members for stratum in members}
        alone = [(j,) for j in range(len(self.biomass.strata)) if j not in linked]
        return (*self.cpue_members, *alone)

    def content(self) -> str:
        """Everything that results depend on, as text to hash."""
        indices = [index for index in (self.biomass, self.cpue) if index]
        observed = [(i.strata, i.value.tolist(), i.cv.tolist()) for i in indices]
        return f"{self.options.model_dump_json()} {self.years} {observed}"


def survey_model(
    name: str, biomass: pd.DataFrame, cpue: pd.DataFrame | None, options: SmootherOptions
) -> SurveyModel:
    """Build from checked rows of `strata, year, value, cv`. Errors leave the file unnamed."""
    seen = np.concatenate([rows["year"] for rows in (biomass, cpue) if rows is not None])
    first, last = options.start_year or int(seen.min()), options.end_year or int(seen.max())
    if first > last:
        raise InputError(f"the first year, {first}, is after the last, {last}.")
    if last - first >= MOST_YEARS:
        raise InputError(f"{first} to {last} is more than the limit of {MOST_YEARS} years.")
    years = tuple(range(first, last + 1))

    main = _index(biomass, "biomass", years, options)
    second = None if cpue is None else _index(cpue, "cpue", years, options)
    model = SurveyModel(
        name=name,
        years=years,
        biomass=main,
        cpue=second,
        process_groups=_groups(options.pe_groups, main.strata, "pe_groups"),
        q_groups=_groups(options.q_groups, second.strata, "q_groups") if second else (),
        cpue_members=_cpue_members(main.strata, second.strata, options) if second else (),
        options=options,
    )
    _check_lengths(model)
    _check_process_errors(model)
    return model


def _index(
    rows: pd.DataFrame, kind: str, years: tuple[int, ...], options: SmootherOptions
) -> Index:
    strata = _strata(set(rows["strata"]), kind, options)
    year = rows["year"].to_numpy() - years[0]
    inside = (year >= 0) & (year < len(years))
    position = {name: j for j, name in enumerate(strata)}
    cell = year[inside], np.array([position[name] for name in rows["strata"].tolist()])[inside]
    value, cv = np.full((2, len(years), len(strata)), np.nan)
    value[cell], cv[cell] = rows["value"].to_numpy()[inside], rows["cv"].to_numpy()[inside]

    zero, zeros = value == 0, options.zeros
    if zeros is None or zeros.method == "na":
        value[zero] = np.nan
    elif zeros.method == "tweedie":
        cv[zero] = zeros.cv or 1.5
    else:
        value[zero], cv[zero] = zeros.value or 1e-4, zeros.cv or cv[zero]
    cv[np.isnan(value)] = np.nan

    empty = [name for name, seen in zip(strata, (value > 0).any(0), strict=True) if not seen]
    if empty:
        raise InputError(
            f"no {kind} above zero was observed in {', '.join(empty)} from {years[0]} to "
            f"{years[-1]}. Remove the stratum or widen the years."
        )
    setting = f"extra_{kind}_cv_groups"
    extra = getattr(options, setting)
    extra = (1,) * len(strata) if extra is True else extra
    return Index(strata, value, cv, _groups(extra, strata, setting) if extra else ())


def _strata(found: set[str], kind: str, options: SmootherOptions) -> tuple[str, ...]:
    if len(found) > MOST_STRATA:
        raise InputError(f"{len(found)} {kind} strata is more than the limit of {MOST_STRATA}.")
    ordered = sorted(found, key=lambda name: (name.casefold(), name))
    given: tuple[str, ...] | None = getattr(options, f"{kind}_strata")
    if given is not None:
        if sorted(given) != sorted(found):
            raise InputError(
                f"{kind}_strata lists {', '.join(given)}, but the table has {', '.join(ordered)}."
            )
        return given
    # R sorts names by the locale, so a list written for it may follow either order.
    if ordered != sorted(found) and any(isinstance(value, tuple) for _, value in options):
        message = (
            f"Lists of options are read in the order {', '.join(ordered)}. "
            f"Set {kind}_strata to state the order."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return tuple(ordered)


def _groups(
    given: Sequence[int] | Mapping[str, int] | None, strata: tuple[str, ...], setting: str
) -> tuple[int, ...]:
    if given is None:
        return tuple(range(len(strata)))
    if len(given) != len(strata) or (isinstance(given, Mapping) and set(given) != set(strata)):
        raise InputError(f"{setting} needs one entry for each of {', '.join(strata)}.")
    groups = [given[name] for name in strata] if isinstance(given, Mapping) else list(given)
    if len(set(groups)) != max(groups):
        raise InputError(f"{setting} must count from 1 without gaps, but is {groups}.")
    return tuple(group - 1 for group in groups)


def _cpue_members(
    strata: tuple[str, ...], cpue_strata: tuple[str, ...], options: SmootherOptions
) -> tuple[tuple[int, ...], ...]:
    given = options.biomass_to_cpue
    if given is None:
        stated = options.biomass_strata and options.cpue_strata and not {*strata} & {*cpue_strata}
        if set(cpue_strata) <= set(strata):
            given = {name: name for name in cpue_strata}
        elif len(strata) == len(cpue_strata) and (stated or len(strata) == 1):
            given = dict(zip(strata, cpue_strata, strict=True))
        else:
            raise InputError(
                f"the CPUE strata ({', '.join(cpue_strata)}) are not among the biomass strata "
                f"({', '.join(strata)}). Pair them with biomass_to_cpue."
            )
    if not isinstance(given, Mapping):
        if len(given) != len(strata) or max(k or 0 for k in given) > len(cpue_strata):
            raise InputError(
                f"biomass_to_cpue needs, for each of {', '.join(strata)}, null or a number "
                f"from 1 to {len(cpue_strata)}."
            )
        given = {name: cpue_strata[k - 1] for name, k in zip(strata, given, strict=True) if k}
    if unknown := sorted((set(given) - set(strata)) | (set(given.values()) - set(cpue_strata))):
        raise InputError(f"biomass_to_cpue names strata that do not exist: {', '.join(unknown)}.")
    members = tuple(
        tuple(j for j, name in enumerate(strata) if given.get(name) == target)
        for target in cpue_strata
    )
    for target, summed in zip(cpue_strata, members, strict=True):
        if not 0 < len(summed) <= MOST_SUMMED_STRATA:
            raise InputError(
                f"biomass_to_cpue gives {target} {len(summed)} biomass strata. "
                f"It needs from 1 to {MOST_SUMMED_STRATA}."
            )
    return members


def _check_lengths(model: SurveyModel) -> None:
    options = model.options
    penalty, prior = options.pe_penalty, options.q_prior
    lists = [
        ("pe_fixed_log", options.pe_fixed_log, model.process_groups),
        ("pe_penalty.values", penalty.values if penalty else None, model.process_groups),
        ("pe_penalty.mean", penalty.mean if penalty else None, model.process_groups),
        ("pe_penalty.sd", penalty.sd if penalty else None, model.process_groups),
        ("extra_biomass_cv_fixed_log", options.extra_biomass_cv_fixed_log,
         model.biomass.extra_cv_groups),
    ]  # fmt: skip
    if model.cpue:
        lists += [
            ("q_fixed_log", options.q_fixed_log, model.q_groups),
            ("q_prior.mean", prior.mean if prior else None, model.q_groups),
            ("q_prior.sd", prior.sd if prior else None, model.q_groups),
            ("extra_cpue_cv_fixed_log", options.extra_cpue_cv_fixed_log,
             model.cpue.extra_cv_groups),
        ]  # fmt: skip
    for setting, values, groups in lists:
        if values is not None and len(values) != len(set(groups)):
            raise InputError(
                f"{setting} has {len(values)} entries, but there are {len(set(groups))} groups."
            )


def _check_process_errors(model: SurveyModel) -> None:
    options = model.options
    surveys = (model.biomass.value > 0).sum(0)
    if model.cpue:
        for members, count in zip(model.cpue_members, (model.cpue.value > 0).sum(0), strict=True):
            surveys[list(members)] += count - 1
    for group in sorted(set(model.process_groups)):
        if options.pe_fixed_log and options.pe_fixed_log[group] is not None:
            continue
        if options.process_weight > 1:
            raise InputError(
                "a pe_penalty weight above 1 makes the likelihood grow without limit as the "
                "process error falls to zero. Use a weight of at most 1, or a prior."
            )
        strata = [j for j, own in enumerate(model.process_groups) if own == group]
        has_prior = options.pe_penalty is not None and options.pe_penalty.type != "weight"
        if surveys[strata].max() < 2 and not has_prior:
            names = ", ".join(model.biomass.strata[j] for j in strata)
            raise InputError(
                f"stratum {names} has a single survey, which says nothing of its process error. "
                "Share one with pe_groups, or fix it with pe_fixed_log."
            )
