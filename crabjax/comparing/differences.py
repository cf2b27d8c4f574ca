"""What differs between two models, in their settings and in their data."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax.formats.tier_models import table_names
from crabjax.model.checking.tables import in_model_years
from crabjax.model.data_tables import COLUMNS
from crabjax.model.editing.open_ends import opened
from crabjax.model.extension.functions import Function
from crabjax.model.ranges import as_ranges
from crabjax.model.settings import Settings
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model

_ROUNDING = 1e-7  # a parameter file has fewer digits than a model's own values
_LABELS = {"name", "source", "notes", "calendar_years", "origin", "sources", "locate", "earlier"}
_LABELS |= {"tables", "corrections"}
_LONGEST, _MOST_PERIODS = 60, 3


class Difference(NamedTuple):
    kind: str  # "setting" or "data"
    what: str
    first: str
    value: str


def as_run(model: Any, stored: Mapping[str, float]) -> Any:
    """With the fixed values and the rows that a run really had, and its years in one spelling."""
    if not isinstance(model, Model):
        return model
    fixed = model.elements().query("phase <= 0")["name"]
    tables = {kind: rows[in_model_years(model, kind, rows)] for kind, rows in model.tables.items()}
    values = model.natural({name: stored[name] for name in fixed if name in stored})
    return opened(model.starting_at(values).but(tables=tables))


def differences(first: Any, other: Any) -> list[Difference]:
    if type(first) is not type(other):
        kinds = (
            "Tier 4" if isinstance(one, Tier4Model) else "size-structured" for one in (first, other)
        )
        return [Difference("setting", "kind", *kinds)]
    found = [
        Difference("setting", *one)
        for section in sections_of(first)
        for one in changes_in(first, other, section)
    ]
    ours, theirs = tables_of(first), tables_of(other)
    for kind in {**ours, **theirs}:
        old, new = _samples(ours.get(kind)), _samples(theirs.get(kind))
        for series in dict.fromkeys(series for series, _ in {**old, **new}):
            before, after = (
                {y: rows for (s, y), rows in one.items() if s == series} for one in (old, new)
            )
            revised = [
                y for y in before.keys() & after.keys() if not _same_rows(before[y], after[y])
            ]
            years = {
                "added": after.keys() - before,
                "removed": before.keys() - after,
                "revised": revised,
            }
            if told := [f"{how} {as_ranges(sorted(own))}" for how, own in years.items() if own]:
                had = as_ranges(sorted(before)) or "none"
                found.append(
                    Difference("data", f"{kind}/{series}".rstrip("/"), had, "; ".join(told))
                )
    return found


def sections_of(model: Any) -> list[str]:
    if isinstance(model, Model):
        return [name for name in Model.model_fields if name not in _LABELS]
    return [
        name for name, _ in model.settings if name not in {*_LABELS, *table_names(model.settings)}
    ]


def changes_in(first: Any, other: Any, section: str) -> list[tuple[str, str, str]]:
    """Each path that differs, with its two values. Where a fit starts is no difference."""
    if section == "parameters":
        return list(_changes(_parameters(first), _parameters(other), section))
    old, new = (getattr(getattr(one, "settings", one), section) for one in (first, other))
    if section == "conventions":
        old, new = (dict.fromkeys(one, True) for one in (old, new))
    return [one for one in _changes(old, new, section) if one[0] != "correction.catch"]  # a file


def _parameters(model: Model) -> dict[str, Any]:
    """A vector's years are said once, so a new year's element is no difference either."""
    found, groups = {}, dict(list(model.elements().groupby("parameter")))
    for name, parameter in model.parameters.items():
        rows = groups.get(name, pd.DataFrame(columns=["name", "phase", "start"]))
        fixed = rows[rows["phase"] <= 0]
        value: Any = dict(zip(fixed["name"].str.removeprefix(name), fixed["start"], strict=True))
        if len(fixed) in (0, len(rows)) and len(set(value.values())) < 2:
            value = next(iter(value.values()), "estimated")
        left_out = ("start", "phase", "jitter", *("scale",) * (len(fixed) == len(rows)))
        found[name] = {"": value} | {key: one for key, one in parameter if key not in left_out}
    return found


def _changes(old: Any, new: Any, path: str) -> Iterator[tuple[str, str, str]]:
    before, after = _entries(old), _entries(new)
    if before is None or after is None or isinstance(old, tuple) != isinstance(new, tuple):
        if not _same(old, new):
            yield path, _shown(old), _shown(new)
        return
    keys, found = {**before, **after}, list[tuple[str, str, str]]()
    for key in keys:
        inner = f"{path}{'.' * (key[:1] not in ('', '['))}{key}"
        found += _changes(before.get(key), after.get(key), inner)
    if len(found) > _MOST_PERIODS and isinstance(old, dict) and any(k[:4].isdigit() for k in keys):
        found = [(path, "by year", f"differs in {len(found)} periods")]
    yield from found


def _entries(item: Any) -> dict[str, Any] | None:
    if isinstance(item, Settings | Mapping) and not isinstance(item, Function):
        return {str(key): value for key, value in dict(item).items()}
    if not (isinstance(item, tuple) and all(isinstance(one, Settings) for one in item)):
        return None
    found: dict[str, Any] = {}
    for position, one in enumerate(item, 1):
        name = getattr(one, "name", str(position))
        repeats = sum(key.partition(" (")[0] == name for key in found)
        found[f"{name} ({repeats + 1})" if repeats else name] = one
    return found


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=_ROUNDING, abs_tol=1e-12)
    return bool(old.hash == new.hash if {type(old), type(new)} == {Function} else old == new)


def _shown(value: Any) -> str:
    if isinstance(value, Function):
        return f"{value.name} ({value.hash})"
    if isinstance(value, Mapping) and "" in value:
        return _shown(value[""])
    if isinstance(value, Settings):
        value = value.model_dump(exclude_defaults=True, exclude={"name"}) or "given"
    text = f"{value:.7g}" if isinstance(value, float) else "none" if value is None else str(value)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 3]}..."


def tables_of(model: Any) -> dict[str, pd.DataFrame]:
    """Each with a `series` and a `year`."""
    if isinstance(model, Tier4Model):
        found = {"catch": model.catch.reset_index().assign(series="")}
        for kind, index in (("survey", model.survey.biomass), ("cpue", model.survey.cpue)):
            if index is not None:
                year, stratum = np.nonzero(index.observed)
                found[kind] = pd.DataFrame(
                    {
                        "series": np.array(index.strata)[stratum],
                        "year": np.array(model.survey.years)[year],
                    }
                    | {"value": index.value[index.observed], "cv": index.cv[index.observed]}
                )
        return found
    found = {}
    for kind, table in model.tables.items():
        table = table.drop(columns="where")
        table = table[table["value"] > 0] if kind == "size_compositions" else table
        found[kind] = table if "series" in COLUMNS[kind] else table.assign(series=table["fleet"])
    return found


def _samples(table: pd.DataFrame | None) -> dict[tuple[str, int], np.ndarray]:
    if table is None:
        return {}
    table = table.sort_values(list(table.columns))
    cells = table.to_numpy(object)
    groups: Any = table.groupby(["series", "year"]).indices
    return {(series, int(year)): cells[rows] for (series, year), rows in groups.items()}


def _same_rows(old: np.ndarray, new: np.ndarray) -> bool:
    pairs = zip(old.ravel(), new.ravel(), strict=True)
    return old.shape == new.shape and all(
        a == b or (a != a and b != b) or _same(a, b) for a, b in pairs
    )
