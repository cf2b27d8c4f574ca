"""A model.toml and its tables, or the same things in Python, as a `Model`."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from pydantic import ValidationError

from crabjax.errors import InputError, unknown
from crabjax.formats.bundle import Bundle
from crabjax.formats.native import FORMAT_VERSION, KIND, data
from crabjax.formats.native.places import Places
from crabjax.formats.tables.read import Column, locate
from crabjax.formats.text import parse_toml
from crabjax.model.checking.review import impossible_in
from crabjax.model.checking.whole import model_problems, refusal
from crabjax.model.data_tables import COLUMNS, complete_tables
from crabjax.model.editing.blocks import Blocks, catch_rows
from crabjax.model.observations import KINDS
from crabjax.model.sections import Origin, Slot
from crabjax.model.stock import Model

TABLES = (*COLUMNS, "start", "par_order")
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def read_native(bundle: Bundle, name: str, saved: bool = False) -> Model:
    """A model that was `saved` with a result was accepted once, so nothing in it is doubted."""
    text = bundle.text(name)
    places = Places(bundle.shown(name), text)
    document = parse_toml(places.file, text)
    version = document.pop("format_version", None)
    if version != FORMAT_VERSION:
        found = "is missing" if version is None else f"is {version!r}"
        raise InputError(
            f"{places(('format_version',))}: format_version {found}; this release reads "
            f"format_version = {FORMAT_VERSION}."
        )
    if document.pop("kind", KIND) != KIND:
        kinds = f"'{KIND}', 'tier4' or 'tier5'"
        raise InputError(f"{places(('kind',))}: the kind must be {kinds}.")
    document.setdefault("name", bundle.place.resolve().stem)
    sources = table_files(bundle, name, _table(document.pop("tables", {})), places)
    return build_model(document, sources, places, saved).but(sources=dict(bundle.hashes))


def table_files(
    bundle: Bundle, name: str, named: Mapping[str, Any], places: Places
) -> dict[str, Any]:
    files = {
        kind: data.File(bundle, bundle.find(str(file), name, places(("tables", kind))))
        for kind, file in named.items()
    }
    for kind in (kind for kind in TABLES if kind not in files):
        spellings = [stem + end for stem in {kind, kind.replace("_", "-")} for end in _SUFFIXES]
        found = sorted(bundle.find(file, name) for file in spellings if bundle.has(file, name))
        if len(found) > 1:
            raise InputError(
                f"{places.file}: both {found[0]} and {found[1]} could be the {kind} table. "
                "Remove one, or name one under [tables]."
            )
        if found:
            files[kind] = data.File(bundle, found[0])
    return files


def build_model(
    settings: Mapping[str, Any],
    sources: Mapping[str, data.Source],
    places: Places,
    saved: bool = False,
) -> Model:
    """Raises one error with every problem that can be found."""
    document, problems = copy.deepcopy(dict(settings)), list[str]()

    @contextlib.contextmanager
    def collecting() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            problems.extend(str(error).split("\n"))
        except ValidationError as error:
            problems.extend(places.explain(error, document))

    largest_cvs = _fill_in(document)
    problems += [
        f"{places(('tables', k))}: {unknown('table', k, TABLES)}"
        for k in sources
        if k not in TABLES
    ]
    read = {}
    for kind in COLUMNS:
        with collecting():
            if kind in sources:
                names = {"series": kind, "fleet": "fleets", "season": "seasons"}
                spelt = {column: _entries(document, key) for column, key in names.items()}
                first = document.get("first_year")
                read[kind] = data.read_data(
                    kind, sources[kind], spelt, type(first) is not int or first > 999
                )
            elif document.get(kind):
                raise InputError(f"{places((kind,))}: these series need a table, {kind}.csv")
    tables = complete_tables(read)
    # Years that come from the catch cannot be checked without it.
    has_catch = "catch" in read or not ("catch" in sources or document.get("catch"))
    problems += () if saved else data.doubtful_rows(tables, largest_cvs)
    blocks = _blocks(document, tables)
    program, corrections = document.pop("origin", None), _table(document.pop("corrections", {}))
    version = document.pop("origin_version", None)
    context = {"blocks": blocks if has_catch else lambda _: "all"}

    def validated(changes: Mapping[str, Any]) -> Model:
        return Model.model_validate({**document, **changes, "tables": tables}, context=context)

    model = None
    with collecting():
        model = validated({})
        if corrections:
            _fill_in(corrections)
            corrected = validated(corrections)
            changes = {key: getattr(corrected, key) for key in corrections}
            model = model.but(corrections=changes)
            model = model if model.faults() else model.corrected()
    if model is not None and has_catch:
        problems += map(places.locate, model_problems(model))
        problems += () if problems or saved else data.repeated_rows(model)
    if model is None or problems:
        raise refusal(places.file, list(dict.fromkeys(problems)))
    if "start" in sources:
        model = started(model, sources["start"], places)
    if "par_order" in sources:
        model = _with_origin(
            model,
            Origin(program=str(program or "ADMB"), version=version and str(version)),
            sources["par_order"],
        )
    model = model.but(locate=places.locate)
    # What the original program accepts must load. Its results are then marked as untrusted.
    if program is None and not saved and (problems := [r.text for r in impossible_in(model)]):
        raise refusal(places.file, problems)
    return model


def _table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _entries(document: Mapping[str, Any], key: str) -> dict[str, dict[str, Any]]:
    """Named things, whether given as a table or as a list. Validation reports other shapes."""
    given = document.get(key)
    if isinstance(given, list | tuple):
        return {str(entry.get("name")): entry for entry in given if isinstance(entry, dict)}
    return {name: entry for name, entry in _table(given).items() if isinstance(entry, dict)}


def _fill_in(document: dict[str, Any]) -> dict[tuple[str, str], float]:
    """Apply the defaults that depend on a name. Returns each series' largest credible cv."""
    if isinstance(document.get("notes"), str):
        document["notes"] = [document["notes"]]
    for name, fleet in _entries(document, "fleets").items():
        rules = fleet.get("fishing")
        for rule in map(_table, rules if isinstance(rules, list | tuple) else [rules]):
            rule.setdefault("years", f"catch({name})")
    largest_cvs = {}
    for kind in (name for name, own in KINDS.items() if "fleet" in own.model_fields):
        for name, series in _entries(document, kind).items():
            series.setdefault("fleet", name)
            if kind in ("catch", "indices") and type(series.get("largest_cv")) in (int, float):
                largest_cvs[kind, name] = series.pop("largest_cv")
    return largest_cvs


def _blocks(document: dict[str, Any], tables: Mapping[str, pd.DataFrame]) -> Blocks:
    """Unless they are given, the model's years run from its first data to its last catch."""
    catch, surveys = tables["catch"]["year"], tables["indices"]["year"]
    document.setdefault("first_year", int(min([*catch, *surveys], default=1)))
    document.setdefault("last_year", int(max([*catch, *(surveys - 1)], default=1)))
    first, last = (document[key] for key in ("first_year", "last_year"))
    limits = (first, last) if {type(first), type(last)} == {int} and 0 < last < 9999 else (1, 9000)
    rows = catch_rows(tables["catch"], _entries(document, "catch"))
    return Blocks(_table(document.get("blocks")), rows, max(limits[0], 1), limits[1])


def started(model: Model, source: data.Source, places: Places) -> Model:
    table, elements, problems = data.read_values(source), model.elements().set_index("name"), []
    for line, name, value in table[["name", "value"]].itertuples():
        parameter = model.parameters.get(name.partition("[")[0])
        if parameter is None:
            problems.append(f"{locate(table, line)}: {unknown('parameter', name, elements.index)}")
        elif name in elements.index:
            inside = parameter.lower <= value <= parameter.upper or elements["phase"][name] <= 0
            if not inside or (parameter.scale == "log" and value <= 0):
                problems.append(f"{locate(table, line)}: {name} is outside its bounds")
    if problems:
        raise refusal(places.file, problems)
    return model.starting_at(dict(zip(table["name"], table["value"], strict=True)))


def _with_origin(model: Model, origin: Origin, source: data.Source) -> Model:
    """The order of the original's parameter file, for as long as the parameters are the same."""
    columns = [Column("label", "text"), Column("name", "text", blank=True)]
    rows = data.read_columns(source, columns, "the par_order table")[["label", "name"]].to_numpy()
    slots = tuple(Slot(label=label, element=name or None) for label, name in rows)
    if {slot.element for slot in slots} - {None} != set(model.elements()["name"]):
        return model
    return model.but(origin=origin.but(slots=slots))
