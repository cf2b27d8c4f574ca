"""Survey tables, `rwout.rep` and `options.json` into a SurveyModel."""

import hashlib
import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from pydantic import ValidationError

from crabjax.errors import InputError, InputWarning
from crabjax.formats.rwout import Report
from crabjax.formats.tables.grid import read_bytes
from crabjax.formats.tables.read import (
    YEAR,
    Column,
    Fault,
    TableSource,
    located,
    read_table,
    refuse,
)
from crabjax.formats.text import decode
from crabjax.model.checking.remarks import (
    ODD,
    Remark,
    alike,
    far_years,
    odd_values,
    year_out_of_order,
)
from crabjax.model.ranges import as_ranges
from crabjax.model.settings import Settings
from crabjax.model.survey.indices import SurveyModel, survey_model
from crabjax.model.survey.options import SmootherOptions

S = TypeVar("S", bound=Settings)

_ONLY_STRATUM = "all"
_STRATA = Column("strata", "text", required=False, aliases=("stratum",))
_CV = Column("cv", "cv", blank=True, aliases=("coefficient of variation",))
_BIOMASS = ("mmb", "biomass t", "biomass mt")


class SurveyFiles(Settings):
    """The keys of `options.json` that say where the data are."""

    description: str = ""
    biomass_csv: str | None = None
    cpue_csv: str | None = None
    admb_rep: str | None = None
    use_cpue: bool | None = None  # by default, whether there is a CPUE table


def read_survey(
    source: TableSource,
    cpue: TableSource | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    units: tuple[str, ...] = (),
    where: str | None = None,
    is_assessment: bool = False,
) -> SurveyModel:
    """Read a table, an ADMB report or an options file, whose own settings `settings` override.

    `where` names the file that the settings came from.
    """
    path = None if isinstance(source, pd.DataFrame) else Path(source)
    given = {key: value for key, value in (settings or {}).items() if value is not None}
    if path and path.suffix.lower() == ".json":
        model = read_survey_settings({**read_json(path), **given}, path, cpue)
        return replace(
            model, name=path.resolve().parent.name if path.stem == "options" else path.stem
        )
    where = where or str(path or "the survey table")
    use_cpue = validated(SurveyFiles, {"use_cpue": given.pop("use_cpue", None)}, where).use_cpue
    options = validated(SmootherOptions, given, where)

    second, remarks = None, list[Remark]()
    if cpue is not None and use_cpue is not False:
        second = _read_index(cpue, "cpue", options.cpue_strata)
    if path and path.suffix.lower() == ".rep":
        report = Report(path)
        first = report.survey("biomass", options.biomass_strata)
        if use_cpue and second is None:
            second = report.survey("cpue", options.cpue_strata)
            options = options.but(cpue_strata=tuple(dict.fromkeys(second["strata"])))
        elif report.has_cpue and second is None and use_cpue is None:
            cause = "its longline survey is left out. Give --use-cpue to fit it, or --no-use-cpue."
            remarks.append(Remark(f"{path}: {cause}"))
        options = options.but(
            biomass_strata=tuple(dict.fromkeys(first["strata"])),
            start_year=options.start_year or min(report.years()),
            end_year=options.end_year or max(report.years()),
        )
    else:
        first = _read_index(source, "biomass", options.biomass_strata, units)
    if use_cpue and second is None:
        raise InputError(f"{where}: use_cpue is on, but there is no CPUE table.")

    _check_observations(first, "biomass", options)
    if second is not None:
        _check_observations(second, "cpue", options)
    try:
        model = survey_model(path.stem if path else "survey", first, second, options)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    late = located(first)[((first["year"] > model.years[-1]) & (first["value"] > 0)).to_numpy()]
    if len(late) and is_assessment:
        years = as_ranges(sorted(set(late["year"])))
        cause = f"the surveys of {years} are after the assessment_year, and are left out."
        remarks.append(Remark(f"{late['where'].iloc[0]}: {cause}"))
    remarks += _unlikely(first, "biomass") + ([] if second is None else _unlikely(second, "cpue"))
    sources = hashes(source, cpue if second is not None else None)
    return replace(model, sources=sources, remarks=tuple(remarks))


def _unlikely(rows: pd.DataFrame, kind: str) -> list[Remark]:
    rows = located(rows)[rows["value"].notna().to_numpy()]
    found, strata = list(far_years(rows)), dict(list(rows.groupby("strata", sort=False)))
    for name, own in strata.items():
        what = kind if len(strata) == 1 else f"{kind} in {name!s}"
        # A survey of a patchy stock can miss nearly all of it, so one stratum jumps about more.
        leeway = 1 if len(strata) == 1 else 10
        found += odd_values(own, "value", f"the {what}", ODD["index"] * leeway)
        found += odd_values(own, "cv", f"the cv of {what}", ODD["cv"] * leeway)
        found += year_out_of_order(own, f"the {what}")
    for one, other in alike(map(str, strata), slips_too=True):
        if not set(strata[one]["year"]) & set(strata[other]["year"]):
            found.append(
                Remark(
                    f"{strata[other]['where'].iloc[0]}: the strata {other!r} and {one!r} have "
                    "nearly the same name, and no year in common. One stratum would count twice."
                )
            )
    return found


def read_survey_settings(
    settings: Mapping[str, Any], path: Path, cpue: TableSource | None = None
) -> SurveyModel:
    """Settings from the file at `path`, which name the tables beside it."""
    given = {key: value for key, value in settings.items() if value is not None}
    named = {key: given.pop(key) for key in SurveyFiles.model_fields if key in given}
    files = validated(SurveyFiles, named, str(path))
    table = files.biomass_csv or files.admb_rep
    if table is None or (files.biomass_csv and files.admb_rep) or table.lower().endswith(".json"):
        raise InputError(f"{path}: name the survey's table in one of biomass_csv and admb_rep.")
    if cpue is None and files.cpue_csv:
        cpue = path.parent / files.cpue_csv
    given["use_cpue"] = files.use_cpue
    model = read_survey(path.parent / table, cpue, given, where=str(path))
    return replace(model, sources={**hashes(path), **model.sources})


def validated(kind: type[S], settings: Mapping[str, Any], where: str) -> S:
    """Settings, or an InputError with one line for each key that is wrong."""
    try:
        return kind(**settings)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            # Of the forms that a setting may take, the first is the usual one.
            words = (str(part) for part in fault["loc"])
            key = ".".join(word for word in words if word.isidentifier() and word != "bool")
            cause = fault["msg"].removeprefix("Value error, ")
            faults.setdefault(
                key, "unknown setting" if fault["type"] == "extra_forbidden" else cause
            )
        lines = [
            ": ".join(filter(None, (where, key, f"{cause}."))) for key, cause in faults.items()
        ]
        raise InputError("\n".join(lines)) from None


def hashes(*sources: TableSource | None) -> dict[str, str]:
    paths = [Path(s) for s in sources if s is not None and not isinstance(s, pd.DataFrame)]
    return {path.name: hashlib.sha256(read_bytes(path)).hexdigest() for path in paths}


def read_json(path: Path) -> dict[str, Any]:
    try:
        settings = json.loads(decode(path, read_bytes(path)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply.") from None
    if not isinstance(settings, dict):
        raise InputError(f"{path}: the options must be one JSON object.")
    return settings


def _read_index(
    source: TableSource, kind: str, strata: tuple[str, ...] | None, units: tuple[str, ...] = ()
) -> pd.DataFrame:
    aliases = _BIOMASS if kind == "biomass" else ()
    of_value = [f"{a} {b}" for name in (kind, *aliases) for a, b in ((name, "cv"), ("cv", name))]
    cv = replace(_CV, aliases=(*_CV.aliases, "biomass cv", "cpue cv", *of_value))
    value = Column(kind, blank=True, minimum=0, aliases=aliases, units=units)
    columns = [_STRATA, YEAR, value, cv]
    rows = read_table(source, columns, unique=("strata", "year"), label=f"the {kind} table")
    if "strata" not in rows:
        rows["strata"] = strata[0] if strata else _ONLY_STRATUM
    # One accent can be stored in two ways that look the same.
    rows["strata"] = rows["strata"].groupby(rows["strata"].str.normalize("NFC")).transform("first")
    years = rows.groupby("strata", sort=False)["year"].agg(set)
    lines = rows.index.to_series().groupby(rows["strata"].to_numpy()).first()
    faults = [
        (lines[name], f"strata {name!r} differs from {first!r} only in {how}.")
        for first, name in alike(years.index)
        if (how := "letter case" if first.casefold() == name.casefold() else "spelling")
        and (how == "letter case" or not years[first] & years[name])
    ]
    refuse(rows, faults)
    return rows.rename(columns={kind: "value"})


def _check_observations(rows: pd.DataFrame, kind: str, options: SmootherOptions) -> None:
    zeros = options.zeros
    zero_needs_cv = zeros is not None and zeros.method == "small_constant" and zeros.cv is None
    faults: list[Fault] = []
    lines = []
    for line, value, cv in zip(
        rows.index, rows["value"].tolist(), rows["cv"].tolist(), strict=True
    ):
        if value < 0 or value == math.inf:
            faults.append((line, f"{kind} {value:g} is negative or infinite."))
        elif value > 0 and not 0 < cv < math.inf:
            faults.append((line, f"{kind} {value:g} needs a CV above zero."))
        elif value == 0 and zero_needs_cv and not 0 < cv < math.inf:
            faults.append((line, "this zero needs a CV, in its row or as the cv of `zeros`."))
        elif value == 0:
            lines.append(str(line))
    refuse(rows, faults)
    if lines and zeros is None:
        message = (
            f"{rows.attrs['source']}, {rows.attrs['place']} {', '.join(lines)}: {kind} is zero, "
            "and is treated as no survey. Choose na, small_constant or tweedie with `zeros`."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
