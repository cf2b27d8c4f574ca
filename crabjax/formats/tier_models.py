"""A `model.toml` of kind tier4 or tier5, with the tables beside it."""

import re
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.bundle import Bundle
from crabjax.formats.native.writer import toml_text
from crabjax.formats.survey import hashes, read_survey, validated
from crabjax.formats.tables.grid import read_bytes
from crabjax.formats.tables.read import TONNES, YEAR, Column, read_table, refuse
from crabjax.formats.text import decode, parse_toml
from crabjax.formats.tier_remarks import beside_survey, unlikely_average, unlikely_catch
from crabjax.model.checking.remarks import Remark, unusual
from crabjax.model.editing.overlay import nested, overlaid
from crabjax.model.ranges import as_ranges
from crabjax.model.settings import MORTALITY
from crabjax.model.tiers.settings import Tier4Settings, Tier5Settings, TierSettings
from crabjax.model.tiers.stocks import MOST_STATES, Tier4Model, Tier5Model

KINDS = ("tier4", "tier5")

_AMOUNTS = ["msst", "mmb", "tac", "retained_catch", "total_catch", "ofl", "abc"]
_AMOUNTS += ["b_msy", "projected_mmb"]
_RATES = ["f_ofl", "natural_mortality", "buffer"]
_ALIASES = {"tac": ("ghl",), "mmb": ("biomass",), "projected_mmb": ("current mmb",)}
_HISTORY = [
    Column(name, "number or text", False, True, _ALIASES.get(name, ()), 0, units=units)
    for names, units in ((_AMOUNTS, (*TONNES, "mmb")), (_RATES, ()))
    for name in names
] + [Column(name, "text", required=False, blank=True) for name in ("tier", "averaging_years")]


def read_tier_model(path: Path) -> Tier4Model | Tier5Model | None:
    """The model in this file, folder or zip, or None if it holds a model of another kind."""
    if path.is_dir():
        path = path / "model.toml"
    elif path.is_file() and path.suffix.lower() == ".zip":
        return _from_zip(path)
    if path.suffix.lower() != ".toml" or not path.is_file():
        return None
    document = parse_toml(path, decode(path, read_bytes(path)))
    if document.get("kind") not in KINDS or "extends" in document:
        return None
    if document.get("format_version") != 1:
        raise InputError(f"{path}: this version of crabjax reads only format_version = 1.")
    model = _tier4(path, document) if document["kind"] == "tier4" else _tier5(path, document)
    try:
        for version in (model, model.corrected()):
            if version.settings.average_catch:
                version.averaged_catch(version.settings.average_catch)
            if isinstance(version, Tier4Model):
                version.years_in("b_msy_years")
                version.years_in("discard_years")
                version.mature_male_share()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    files = {name: read_bytes(path.parent / name) for name in table_names(model.settings).values()}
    return replace(model, remarks=(*model.remarks, *unlikely_average(model, path)), files=files)


def table_names(settings: TierSettings) -> dict[str, str]:
    """The file that each setting names, by the setting's path."""
    named = {key: getattr(settings, key, None) for key in ("survey", "cpue", "catch", "history")}
    correction = getattr(settings, "correction", None)
    named["correction.catch"] = correction and correction.catch
    return {key: name for key, name in named.items() if name}


def tier_files(settings: TierSettings, tables: Mapping[str, bytes]) -> dict[str, bytes]:
    """A model.toml with its tables side by side, wherever those were."""
    named = table_names(settings)
    flat = {key: key.replace(".", "_") + Path(name).suffix for key, name in named.items()}
    written = overlaid(settings, nested(flat)).model_dump(exclude_defaults=True)
    files = {flat[key]: tables[name] for key, name in named.items()}
    return {"model.toml": toml_text(written).encode(), **files}


def tier_model_of(files: Mapping[str, bytes], place: Path, main: str = "model.toml") -> Any:
    """From files that are held in memory. Messages say that they are in `place`."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch).resolve() / (place.stem.strip(".") or "model")
        try:
            for name, content in files.items():
                if (folder / name).resolve().is_relative_to(folder):
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (folder / name).write_bytes(content)
            model = read_tier_model(folder / main)
        except OSError as error:
            raise InputError(f"{place}: cannot be unpacked: {error.strerror}.") from None
        except InputError as error:
            raise InputError(str(error).replace(str(folder), str(place))) from None
    remarks = (
        r._replace(text=r.text.replace(str(folder), str(place)))
        for r in getattr(model, "remarks", ())
    )
    return model and replace(model, remarks=tuple(remarks))


def _from_zip(path: Path) -> Tier4Model | Tier5Model | None:
    bundle = Bundle(path)
    found = [name for name in bundle.names() if name.rpartition("/")[2] == "model.toml"]
    if len(found) != 1 or not re.search("kind *= *.tier", bundle.head(found[0])):
        return None
    return tier_model_of({name: bundle.read(name) for name in bundle.names()}, path, found[0])


def _tier5(path: Path, document: Mapping[str, Any]) -> Tier5Model:
    settings = validated(Tier5Settings, document, str(path))
    columns = [_amount(name) for name in settings.average_catch.columns]
    catch = read_table(path.parent / settings.catch, [YEAR, *columns], unique=["year"])
    return Tier5Model(
        name=settings.name or path.resolve().parent.name,
        settings=settings,
        catch=_by_year(catch),
        history=read_history(path.parent / settings.history if settings.history else None),
        sources=_sources(path, settings.catch, settings.history),
        remarks=tuple(unlikely_catch(catch, settings)),
    )


def _tier4(path: Path, document: Mapping[str, Any]) -> Tier4Model:
    settings = validated(Tier4Settings, document, str(path))
    survey = read_survey(
        path.parent / settings.survey,
        path.parent / settings.cpue if settings.cpue else None,
        dict(settings.smoother.but(end_year=settings.assessment_year)),
        units=TONNES,
        where=str(path),
        is_assessment=True,
    )
    if len(survey.years) < 2 or survey.biomass.value.size > MOST_STATES:
        raise InputError(
            f"{path}: Tier 4 needs a survey before the assessment year, and at most "
            f"{MOST_STATES} years times strata."
        )
    last_survey = survey.years[np.flatnonzero(survey.biomass.observed.any(1))[-1]]
    catch = _catch(path.parent / settings.catch, settings, survey.years[:-1])
    remarks = [*survey.remarks, *unlikely_catch(catch, settings), *beside_survey(catch, survey)]
    remarks += unusual(f"{path}: natural_mortality", settings.natural_mortality, MORTALITY)
    if settings.assessment_year - last_survey > 5:
        cause = f"the last survey, in {last_survey}, is carried forward over five years."
        remarks.append(Remark(f"{path}: {cause}"))
    corrected = settings.correction.catch if settings.correction else None
    return Tier4Model(
        name=settings.name or path.resolve().parent.name,
        settings=settings,
        survey=survey,
        catch=_by_year(catch),
        remarks=tuple(remarks),
        corrected_catch=(
            _by_year(_catch(path.parent / corrected, settings, survey.years[:-1]))
            if corrected
            else None
        ),
        history=read_history(path.parent / settings.history if settings.history else None),
        sources={**survey.sources, **_sources(path, settings.catch, settings.history, corrected)},
    )


def _catch(path: Path, settings: Tier4Settings, years: tuple[int, ...]) -> pd.DataFrame:
    names = ["discard_total", "discard_mature_male"]
    names = names if settings.discards is None else list(settings.discards)
    names += list(settings.average_catch.columns) if settings.average_catch else []
    columns = [_amount(name) for name in dict.fromkeys(["retained", *names])]
    catch = read_table(path, [YEAR, *columns], unique=["year"])
    blank = catch["retained"].isna() & catch["year"].isin(years)
    faults = [
        (line, "retained is missing. Write 0 for a closed year.") for line in catch.index[blank]
    ]
    if settings.discards is None:
        excess = catch["discard_mature_male"] > catch["discard_total"].fillna(0.0)
        cause = "discard_mature_male exceeds discard_total, or that is missing."
        faults += [(line, cause) for line in catch.index[excess]]
    refuse(catch, faults)
    if absent := sorted(set(years) - set(catch["year"])):
        raise InputError(
            f"{path}: there is no row for {as_ranges(absent)}. Add one with zeros for a year "
            f"without catch. The years run from {years[0]}, the first in {settings.survey} or the "
            "start_year under [smoother], to the assessment_year in model.toml."
        )
    return catch


def _amount(name: str) -> Column:
    aliases = ("retained catch",) if name == "retained" else ()
    return Column(name, blank=True, minimum=0, units=TONNES, aliases=aliases)


def read_history(path: Path | None) -> pd.DataFrame:
    """Earlier years' rows of the standard tables, in tonnes."""
    rows = pd.DataFrame({"year": []}, dtype=int)
    if path is not None:
        rows = read_table(path, [YEAR, *_HISTORY], unique=["year"])
    return _by_year(rows).reindex(columns=[column.name for column in _HISTORY])


def read_estimates(model: Tier4Model, path: Path) -> dict[str, float]:
    """Stored values by name, from a table such as a fit's `estimates.csv`."""
    rows = read_table(path, [Column("name", "text"), Column("stored")], unique=["name"])
    known = set(model.elements()["name"])
    unknown = rows["name"][~rows["name"].isin(known)]
    refuse(rows, [(line, f"the model has no {name}.") for line, name in unknown.items()])
    return dict(zip(rows["name"], rows["stored"], strict=True))


def _by_year(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.set_index("year").sort_index()


def _sources(path: Path, *names: str | None) -> dict[str, str]:
    return hashes(path, *(path.parent / name for name in names if name))
