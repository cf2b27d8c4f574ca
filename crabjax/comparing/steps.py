"""The models that lie between two related ones, with one group of differences added at a time."""

from collections.abc import Callable, Collection, Iterator
from itertools import chain, combinations
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from crabjax.comparing.differences import changes_in, differences, sections_of
from crabjax.errors import InputError
from crabjax.formats.tier_models import table_names, tier_files, tier_model_of
from crabjax.inference.checks import listing
from crabjax.model.checking.review import impossible_in
from crabjax.model.editing.overlay import nested, overlaid
from crabjax.model.editing.random import forms_of
from crabjax.model.editing.variation import end_of_data, named_in, relabelled
from crabjax.model.observations import KINDS
from crabjax.model.stock import Model

T = TypeVar("T")
_BY_NAME = ("blocks", "curves", "parameters")  # what other sections use comes and goes with those


class Group(NamedTuple):
    kind: str  # "revised" or "new" rows, or "settings"
    name: str  # of the table or the section
    label: str


def are_related(old: Any, new: Any) -> bool:
    """Whether one could be an edit of the other: most of their parameters have the same names."""
    if not (isinstance(old, Model) and isinstance(new, Model)):
        return type(old) is type(new)
    shared = old.parameters.keys() & new.parameters.keys()
    return 2 * len(shared) >= min(len(old.parameters), len(new.parameters))


def steps_between(old: Any, new: Any, prepare: Callable[[Any], T]) -> Iterator[tuple[str, T]]:
    """Each step's label, and its model as prepared. Groups that need one another go together."""
    pending, applied = _groups(old, new), list[Group]()
    while pending:
        prefixes = (tuple(pending[:n]) for n in range(3, len(pending) + 1))
        for trial in chain(combinations(pending, 1), combinations(pending, 2), prefixes):
            whole = len(trial) == len(pending)
            try:
                prepared = prepare(new if whole else _between(old, new, [*applied, *trial]))
                break
            except (InputError, ValueError):
                if whole:
                    raise
        applied, pending = [*applied, *trial], [one for one in pending if one not in trial]
        yield "; ".join(one.label for one in trial), prepared


def _groups(old: Any, new: Any) -> list[Group]:
    data = [
        (one.what.partition("/")[0], one.value)
        for one in differences(old, new)
        if one.kind == "data"
    ]
    groups = []
    for name in dict.fromkeys(name for name, _ in data):
        told, words = " ".join(text for own, text in data if own == name), name.replace("_", " ")
        if "revised" in told or "removed" in told or not isinstance(old, Model):
            groups.append(
                Group(
                    "revised",
                    name,
                    f"{words}: revised rows" if "re" in told else f"{words}: new rows",
                )
            )
        if "added" in told and isinstance(old, Model):
            groups.append(Group("new", name, f"{words}: new rows"))
    for section in sections_of(old):
        names = list(dict.fromkeys(_entry(path) for path, *_ in changes_in(old, new, section)))
        if isinstance(old, Model):
            names = [name for name in names if not _follows(old, new, section, name)]
        if names:
            entries = listing([name for name in names if name and not name.isdigit()], 3)
            groups.append(Group("settings", section, f"{section}: {entries}".removesuffix(": ")))
    return groups


def _entry(path: str) -> str:
    return [*path.split("."), ""][1].partition("[")[0]


def _follows(old: Model, new: Model, section: str, name: str) -> bool:
    """Whether this difference comes with another."""
    if section == "last_year":
        return all(one.last_year == end_of_data(one.tables) for one in (old, new))
    if section in KINDS:
        return name not in [one.name for one in getattr(old, section)]
    return section in _BY_NAME and not all(name in getattr(one, section) for one in (old, new))


def _between(old: Any, new: Any, applied: Collection[Group]) -> Any:
    done = {(one.kind, one.name) for one in applied}
    if not isinstance(old, Model):
        return _survey_model_between(old, new, done)
    tables = {kind: _rows(old.tables[kind], new.tables[kind], kind, done) for kind in old.tables}
    source = {name: new if ("settings", name) in done else old for name in sections_of(old)}
    settings = {name: getattr(model, name) for name, model in source.items()}
    if _follows(old, new, "last_year", ""):
        ends = sorted([old.last_year, new.last_year])
        settings["last_year"] = min(max(end_of_data(tables) or 0, ends[0]), ends[1])
    for kind in KINDS:  # a series comes with its rows, and a fleet with its series
        series = {
            one.name: one for one in (*getattr(old, kind), *getattr(new, kind), *settings[kind])
        }
        order = dict.fromkeys([*(one.name for one in settings[kind]), *series])
        settings[kind] = tuple(series[n] for n in order if n in set(tables[kind]["series"]))
    wanted = {getattr(one, "fleet", "") for kind in KINDS for one in settings[kind]}
    wanted -= {fleet.name for fleet in settings["fleets"]}
    settings["fleets"] += tuple(
        {f.name: f for f in (*old.fleets, *new.fleets) if f.name in wanted}.values()
    )
    for name in _BY_NAME:
        settings[name] = getattr(new, name) | getattr(old, name) | settings[name]
    model = old.but(**settings, tables=tables, origin=None, corrections={}, locate=None)
    for name in ("curves", "parameters"):
        used = named_in(model) | (getattr(old, name).keys() & getattr(new, name).keys())
        model = model.but(**{name: {k: v for k, v in getattr(model, name).items() if k in used}})
    parameters = {}
    for name, one in model.parameters.items():
        home = source["parameters"] if name in source["parameters"].parameters else None
        home = home or (old if name in old.parameters else new)
        if one.process in (None, *forms_of(model)):
            parameters[name] = relabelled(one, home.labels_of(one), model.labels_of(one))
    return model.but(parameters=parameters)


def require_possible(model: Any, *ends: Any) -> None:
    """A step may be impossible only as far as one of the two models is."""
    if isinstance(model, Model) and len(found := impossible_in(model)) > max(
        len(impossible_in(one)) for one in ends
    ):
        raise InputError(found[0].text)


def _rows(old: pd.DataFrame, new: pd.DataFrame, kind: str, done: set[Any]) -> pd.DataFrame:
    """A row is new if its series had none in that year."""
    keys = ["series" if "series" in old else "fleet", "year"]
    known = pd.MultiIndex.from_frame(new[keys]).isin(pd.MultiIndex.from_frame(old[keys]))
    parts = [new[known] if ("revised", kind) in done else old]
    return pd.concat(parts + [new[~known]] * (("new", kind) in done), ignore_index=True)


def _survey_model_between(old: Any, new: Any, done: set[Any]) -> Any:
    names = {name for _, name in done}
    settings = old.settings.but(**{name: getattr(new.settings, name) for name in names})
    tables, renamed = {}, {}
    for key in table_names(settings):
        source = new if key.partition(".")[0] in names else old
        name = table_names(source.settings)[key]
        renamed[key] = f"{key}{Path(name).suffix}"
        tables[renamed[key]] = source.files[name]
    return tier_model_of(tier_files(overlaid(settings, nested(renamed)), tables), Path(old.name))
