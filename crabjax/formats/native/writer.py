"""A `Model` as a model.toml and its tables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from crabjax.formats.native import FORMAT_VERSION, KIND
from crabjax.formats.tables.read import LARGEST_CV
from crabjax.model.data_tables import COLUMNS
from crabjax.model.editing.open_ends import NOT_WRITTEN, OpenEnds
from crabjax.model.editing.variation import end_of_data
from crabjax.model.observations import REQUIRED
from crabjax.model.stock import Model
from crabjax.store.files import csv_text

_NAMED = ("seasons", "fleets", *COLUMNS)
_LONGEST_INLINE = 80
_SAMPLE = ["series", "year", "season", "sex", "maturity", "shell"]


def native_files(model: Model) -> dict[str, str]:
    """The text of each file, by name."""
    tables = {kind: _tidy(kind, table) for kind, table in model.tables.items() if len(table)}
    elements = model.elements()
    varies = elements.groupby("parameter")["start"].transform("nunique") > 1
    if varies.any():
        tables["start"] = elements.loc[varies, ["name", "start"]]
    if model.origin is not None:
        slots = [(slot.label, slot.element) for slot in model.origin.slots]
        tables["par_order"] = pd.DataFrame(slots, columns=["label", "name"])
    files = {f"{kind}.csv": csv_text(table) for kind, table in tables.items()}
    return {"model.toml": toml_text(_settings(model)), **files}


def toml_text(settings: Mapping[str, Any]) -> str:
    return tomlkit.dumps(_toml(settings, tomlkit.document()))


def _settings(model: Model) -> dict[str, Any]:
    def plain(source: Model, **options: Any) -> dict[str, Any]:
        settings = source.model_dump(exclude_defaults=True, **options)
        OpenEnds(model)(settings)
        return {k: _by_name(v) if k in _NAMED else v for k, v in settings.items()}

    settings = plain(model, exclude=NOT_WRITTEN)
    for name, parameter in settings.get("parameters", {}).items():
        if isinstance(parameter.get("start"), tuple):
            # The values go in the start table. This one is for years that are added.
            own = model.parameters[name]
            inside = own.lower <= 0 <= own.upper and own.scale != "log"
            parameter["start"] = 0.0 if inside else parameter["start"][-1]
    for kind in ("catch", "indices"):
        for name, cv in model.tables[kind].groupby("series")["cv"].max().items():
            if cv > LARGEST_CV:
                settings[kind][name]["largest_cv"] = math.ceil(cv)
    if end_of_data(model.tables) == model.last_year:
        del settings["last_year"]
    steps = np.diff(model.size_edges)
    if (
        len(steps) > 4
        and (model.size_edges[0] + steps[0] * np.arange(len(steps) + 1) == model.size_edges).all()
    ):
        edges = model.size_edges
        settings["size_edges"] = {"from": edges[0], "to": edges[-1], "by": float(steps[0])}
    if model.corrections:
        corrected = model.corrected()
        settings["corrections"] = plain(corrected, include=set(model.corrections))
    if model.origin is not None:
        settings["origin"] = model.origin.program
        settings |= {"origin_version": model.origin.version} if model.origin.version else {}
    return {"format_version": FORMAT_VERSION, "kind": KIND, **settings}


def _by_name(entries: list[dict[str, Any]]) -> dict[str, Any]:
    return {entry.pop("name"): entry for entry in entries}


def _toml(settings: Mapping[str, Any], into: Any, parent: str = "") -> Any:
    """Sections get headings; small groups of settings inside them stay on one line."""
    for key, value in settings.items():
        rules = isinstance(value, list | tuple) and value and isinstance(value[0], Mapping)
        if rules and (len(value) > 1 or "name" in value[0]):  # a lone table would be read by name
            into[key] = tomlkit.aot()
            for rule in value:
                into[key].append(_toml(rule, tomlkit.table(), "rule"))
        elif rules or (isinstance(value, Mapping) and _has_heading(key, value, parent)):
            into[key] = _toml(value[0] if rules else value, tomlkit.table(), key)
        else:
            into[key] = _inline(value)
    return into


def _has_heading(key: str, value: Mapping[str, Any], parent: str) -> bool:
    if parent == "parameters" or (not parent and key in ("size_edges", "last_bin", "units")):
        return False
    is_section = parent in ("", "corrections", "curves", *_NAMED)
    return is_section or len(_inline(value).as_string()) > _LONGEST_INLINE


def _inline(value: Any) -> Any:
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({key: _inline(item) for key, item in value.items()})
        return table
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(_inline(item) for item in value)
        wordy = any(isinstance(item, str | list | tuple) for item in value)
        return array.multiline(wordy and len(array.as_string()) > _LONGEST_INLINE)
    return (
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e9
        else value
    )


def _tidy(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    """Without columns that say nothing, or the empty bins after a composition's first."""
    if kind == "size_compositions":
        table = table[(table["value"] > 0) | ~table.duplicated(_SAMPLE)]
    defaults = {name: default for name, default in COLUMNS[kind].items() if default is not REQUIRED}
    idle = [n for n, default in defaults.items() if (table[n].isna() | (table[n] == default)).all()]
    return table.drop(columns=[*idle, "where"])
