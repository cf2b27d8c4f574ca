"""Lays a few changes over any settings, table by table, as a model.toml would write them."""

import difflib
import numbers
import re
from collections.abc import Mapping
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError

from crabjax.errors import InputError, unknown
from crabjax.model.extension.functions import Function
from crabjax.model.fleets import Fishing
from crabjax.model.parameters import Parameter
from crabjax.model.settings import Holds, Settings, Unused, marks_of, settings_in

S = TypeVar("S", bound=Settings)
Path = tuple[str, ...]
_NOT_SETTINGS = ("tables", "origin", "sources", "locate", "earlier", "corrections")
_PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^."']+))\s*(?:\.|$)""")


class Slip(InputError):
    """Its message starts with the setting's path, before which a reader can put the line."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{'.'.join(path)}: {cause}" if path else cause)
        self.path, self.cause = path, cause


def nested(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted paths, such as "parameters.q.phase", as tables within tables."""
    if not isinstance(changes, Mapping):
        raise InputError(f"Settings are a mapping from paths to values, not {changes!r:.80}.")
    found: dict[str, Any] = {}
    for dotted, value in changes.items():
        parts = list(_PART.finditer(str(dotted)))
        if not parts or "".join(part[0] for part in parts) != dotted or dotted.endswith("."):
            raise InputError(f"'{dotted}' is not a path to a setting, such as parameters.q.phase.")
        for part in reversed(parts):
            value = {"".join(part.groups("")).strip(): value}
        found = _joined(found, value)
    return found


def _joined(first: Any, second: Any) -> Any:
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return second
    return {**first, **{key: _joined(first.get(key), value) for key, value in second.items()}}


def overlaid(settings: S, changes: Mapping[str, Any]) -> S:
    """A table is merged, and anything else replaces. False or None takes a setting away."""
    return _group(type(settings), settings, changes, ())


def _group(kind: type[S], now: Any, changes: Mapping[str, Any], path: Path) -> S:
    fields = dict(now) if isinstance(now, kind) else _implied(kind, changes, path)
    known = [name for name in kind.model_fields if path or name not in _NOT_SETTINGS]
    for key, given in changes.items():
        if key not in known:
            raise Slip((*path, str(key)), unknown("setting", str(key), known))
        field = kind.model_fields[key]
        if _removes(given) and not (given is False and _takes(field.annotation, bool)):
            fields.pop(key, None)
        else:
            fields[key] = _field(kind, key, fields.get(key, field.default), given, (*path, key))
    if "function" in changes and "form" in kind.model_fields:
        fields["form"] = changes.get("form", "python")
    return _validated(kind, fields, changes, path)


def _implied(kind: type[Settings], changes: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """The defaults that depend on a name."""
    if kind is Fishing:
        return {"years": f"catch({path[1]})"}
    return {"fleet": changes.get("name")} if {"name", "fleet"} <= set(kind.model_fields) else {}


def _validated(kind: type[S], fields: dict[str, Any], changes: Mapping[str, Any], path: Path) -> S:
    try:
        return kind(**fields)
    except ValidationError as error:
        # Of the forms that a value may take, the likeliest speaks.
        fault = min(error.errors(), key=lambda one: one["type"].endswith(("_type", "_parsing")))
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, Unused) and not set(cause.names) & set(changes):  # those of the old form
        kept = {key: value for key, value in fields.items() if key not in cause.names}
        return _validated(kind, kept, changes, path)
    text = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    where = (*path, *map(str, fault["loc"][:1]))
    raise Slip(where, "this setting is missing" if fault["type"] == "missing" else text)


def _field(kind: type[Settings], key: str, now: Any, given: Any, path: Path) -> Any:
    annotation, marks = kind.model_fields[key].annotation, marks_of(kind)[key]
    inner = next(settings_in(annotation), None)
    if inner is None or inner is Function:
        return _plain(now, given, marks.holds is Holds.VALUE and not marks.listed, path)
    if not _takes(annotation, dict, inner) and not _takes(annotation, tuple, inner):
        return _group(inner, now, given, path) if isinstance(given, Mapping) else given
    if isinstance(given, list | tuple):
        return tuple(_entry(inner, None, one, (*path, str(n))) for n, one in enumerate(given, 1))
    if not isinstance(given, Mapping):
        example = "rate" if key == "natural_mortality" else "NAME"
        raise Slip(path, f"this is a table, so name what is to change, as in {key}.{example}")
    if _takes(annotation, dict, inner):
        entries = dict(now or {})
        for name, one in given.items():
            entries[name] = _named(inner, entries.get(name), one, (*path, name), list(entries))
        return {name: one for name, one in entries.items() if one is not None}
    return _listed(inner, list(now) if isinstance(now, tuple) else [], given, path)


def _plain(now: Any, given: Any, by_years: bool, path: Path) -> Any:
    if not isinstance(given, Mapping):
        given = given.tolist() if hasattr(given, "tolist") else given
        return [given] if path == ("notes",) and isinstance(given, str) else given
    given = {str(key): value for key, value in given.items()}
    if by_years and isinstance(now, float | str | tuple) and "all" not in given:
        now = {"all": now}  # so that other years keep their value
    if isinstance(now, Mapping):
        # Later years override earlier ones, so an entry that is new goes last.
        return {key: value for key, value in {**now, **given}.items() if not _removes(value)}
    if isinstance(now, tuple) and all(key.isdigit() for key in given):
        if beyond := [key for key in given if not 1 <= int(key) <= len(now)]:
            raise Slip((*path, beyond[0]), f"the list has positions 1 to {len(now)}")
        return [given.get(str(n), one) for n, one in enumerate(now, 1)]
    return given


def _listed(kind: type[Settings], items: list[Any], given: Mapping[Any, Any], path: Path) -> Any:
    """Rules go by position, from 1. Things with names may go by those too."""
    has_names, given = "name" in kind.model_fields, {str(k): one for k, one in given.items()}
    if not has_names and not all(key.isdigit() for key in given):
        if len(items) > 1:
            key = next(key for key in given if not key.isdigit())
            example = ".".join((*path, "1", key))
            raise Slip((*path, key), f"there are {len(items)} rules, so say which, as in {example}")
        return (_entry(kind, items[0] if items else None, given, path),)
    names = [getattr(one, "name", "") for one in items]
    for key, one in given.items():
        here = (*path, key)
        if key.isdigit() and key not in names:
            if not 1 <= int(key) <= len(items) + (not _removes(one)):
                raise Slip(here, f"there are {len(items)}, and a new one is {len(items) + 1}")
            now = items[int(key) - 1] if int(key) <= len(items) else None
            items[int(key) - 1 : int(key)] = [_entry(kind, now, one, here)]
            continue
        one = {"name": key, **one} if isinstance(one, Mapping) else one
        for n in [n for n, name in enumerate(names) if name == key] or [len(items)]:
            items[n : n + 1] = [_named(kind, items[n] if key in names else None, one, here, names)]
    return tuple(one for one in items if one is not None)


def _named(kind: type[Settings], now: Any, given: Any, path: Path, names: list[str]) -> Any:
    """A new entry that is no good is most likely a misspelt one."""
    absent = unknown("entry", path[-1], names)
    if now is None and _removes(given):
        raise Slip(path, absent)
    try:
        return _entry(kind, now, given, path)
    except Slip as slip:
        if now is not None or not difflib.get_close_matches(path[-1], names, cutoff=0.8):
            raise
        raise Slip(path, f"{absent} As a new one, {slip.cause}") from None


def _entry(kind: type[Settings], now: Any, given: Any, path: Path) -> Any:
    if _removes(given) or isinstance(given, kind):
        return given or None
    if kind is Parameter and isinstance(given, numbers.Real) and given is not True:
        value, now = float(given), now or Parameter()
        holds = {"log": value > 0, "logit": now.lower < value < now.upper}.get(now.scale, True)
        given = {"start": value, "phase": 0} | ({} if holds else {"scale": "linear"})
    if not isinstance(given, Mapping):
        wanted = "a number or a table of settings" if kind is Parameter else "a table of settings"
        raise Slip(path, f"it should be {wanted}, not {given!r:.60}")
    return _group(kind, now, given, path)


def _removes(given: Any) -> bool:
    return given is None or given is False


def _takes(annotation: Any, form: type, holding: type | None = None) -> bool:
    if form in (annotation, get_origin(annotation)):
        return holding is None or holding in settings_in(annotation)
    return any(_takes(part, form, holding) for part in get_args(annotation))
