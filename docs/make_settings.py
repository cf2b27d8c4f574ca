"""Writes docs/settings/ from the declarations of the settings: python docs/make_settings.py

A setting's type, range and default come from its declaration. Its meaning is the docstring under
it, with any unit in trailing brackets, or else the summary of the section that it holds.
settings_text.toml adds prose and examples, and says which page each section is on.
"""

import ast
import functools
import inspect
import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from crabjax.model import conventions
from crabjax.model.biology import GROWTH_FORMS, Growth
from crabjax.model.curves import FORMS, Curve
from crabjax.model.data_tables import COLUMNS, UNIQUE
from crabjax.model.extension.functions import Function
from crabjax.model.observations import KINDS, REQUIRED
from crabjax.model.parameters import DENSITIES, Density, Parameter
from crabjax.model.sections import Sections
from crabjax.model.settings import Holds, Named, Ranges, Rules, Settings, Within
from crabjax.model.survey.options import SmootherOptions
from crabjax.model.tiers.settings import Tier4Settings, Tier5Settings
from crabjax.preparation.recipe import Recipe, Table

DOCS = Path(__file__).parent
NOTICE = "<!-- Written by docs/make_settings.py. Edit settings_text.toml or the declarations. -->"
ROOTS = (Sections, Tier4Settings, Tier5Settings, SmootherOptions, Recipe)
# The reader fills these in. Its own keys `tables` and `origin` are in settings_text.toml.
INTERNAL = {Sections: {"tables", "origin", "sources", "locate", "earlier"}, Parameter: {"process"}}
NEEDS = {
    (Curve, "form"): FORMS,
    (Growth, "form"): GROWTH_FORMS,
    (Density, "distribution"): DENSITIES,
}
VALUES = "../explanation/values.md"
SCALARS = {bool: "true or false", int: "whole number", float: "number", str: "text"}
BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
LENGTHS = {"min_length": "at least", "max_length": "at most"}
RULES, NAMED, RANGES, TABLE = (alias.__metadata__[-1] for alias in (Rules, Named, Ranges, Table))

Kind = type[Settings]


def key_of(kind: Kind) -> str:
    """What settings_text.toml calls a class, such as "biology.Season"."""
    return f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}"


def sections_in(annotation: Any) -> Iterator[Kind]:
    if (
        inspect.isclass(annotation)
        and issubclass(annotation, Settings)
        and annotation is not Function
    ):
        yield annotation
    for part in get_args(annotation):
        yield from sections_in(part)


def declarer(kind: Kind, name: str) -> Kind:
    return next(base for base in kind.__mro__ if name in inspect.get_annotations(base))


def settings_of(kind: Kind) -> list[str]:
    """The fields that a user writes. A named thing's `name` is the key that it is under."""
    hidden = INTERNAL.get(kind, set())
    if any(issubclass(named, kind) for named in named_kinds()):
        hidden = hidden | {"name"}
    return [name for name in kind.model_fields if name not in hidden]


@functools.cache
def named_kinds() -> tuple[Kind, ...]:
    fields = (field for field in Sections.model_fields.values() if NAMED in field.metadata)
    return (*(kind for field in fields for kind in sections_in(field.annotation)), *KINDS.values())


@functools.cache
def holders() -> dict[Kind, Kind | None]:
    """Every class of settings that a user can reach, with the first class that holds it."""
    found: dict[Kind, Kind | None] = dict.fromkeys(ROOTS)
    waiting = list(ROOTS)
    while waiting:
        kind = waiting.pop(0)
        for name in settings_of(kind):
            for inner in sections_in(kind.model_fields[name].annotation):
                if inner not in found:
                    found[inner] = kind
                    waiting.append(inner)
    return dict.fromkeys(KINDS.values(), Sections) | found


@functools.cache
def docstrings(kind: Kind) -> dict[str, str]:
    body = ast.parse(inspect.cleandoc("\n" + inspect.getsource(kind))).body[0].body
    return {
        field.target.id: " ".join(below.value.value.split())
        for field, below in pairwise(body)
        if isinstance(field, ast.AnnAssign)
        and isinstance(below, ast.Expr)
        and isinstance(below.value, ast.Constant)
    }


def meaning_and_unit(kind: Kind, name: str) -> tuple[str, str]:
    text = docstrings(declarer(kind, name)).get(name, "")
    for inner in sections_in(kind.model_fields[name].annotation):
        text = text or (inner.__doc__ or "").partition("\n")[0]
    meaning, unit = re.fullmatch(r"(.*?)(?: \[([^\[\]]+)\])?", text).groups()
    return meaning, unit or ""


def literal(value: Any) -> str:
    """A value as TOML writes it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, tuple):
        return f"[{', '.join(map(literal, value))}]"
    return f'"{value}"' if isinstance(value, str) else f"{value:g}".replace("e-0", "e-")


def listed(words: list[str], joint: str = "or") -> str:
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def limits(marks: list[Any], words: Mapping[str, str], unit: str = "") -> str:
    found = [
        f"{word} {getattr(mark, key):g}{unit}"
        for key, word in words.items()
        for mark in marks
        if getattr(mark, key, None) is not None
    ]
    for mark in marks:
        if isinstance(mark, Within) and words is BOUNDS:
            found.append(str(mark))
            found += ["usually {:g} to {:g}".format(*mark.usual)] if mark.usual else []
    return f" ({', '.join(found)})" if found else ""


def table(headings: list[str], rows: list[list[str]]) -> str:
    """Columns that are empty throughout are left out."""
    kept = [j for j in range(len(headings)) if any(row[j] for row in rows)]
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(line[j] for j in kept) + " |" for line in lines)


def fenced(language: str, text: str | None) -> str:
    return f"```{language}\n{text.strip()}\n```" if text else ""


def choices_of(kind: Kind, name: str) -> list[Any]:
    def inside(annotation: Any) -> list[Any]:
        if get_origin(annotation) is Literal:
            return list(get_args(annotation))
        return [value for part in get_args(annotation) for value in inside(part)]

    return list(NEEDS.get((kind, name), ())) or inside(kind.model_fields[name].annotation)


def needed(entries: tuple[str, ...]) -> str:
    """In the package's lists, "a|b" asks for one of two settings and "a?" for an optional one."""
    needs = [listed([f"`{n}`" for n in e.split("|")]) for e in entries if not e.endswith("?")]
    optional = ", ".join(f"`{entry[:-1]}`" for entry in entries if entry.endswith("?"))
    return (", ".join(needs) or "none") + (f"; optionally {optional}" if optional else "")


class Reference:
    def __init__(self) -> None:
        self.text = tomllib.loads((DOCS / "settings_text.toml").read_text(encoding="utf-8"))
        self.pages = self.text["page"]
        bases = (base for kind in holders() for base in kind.__mro__ if issubclass(base, Settings))
        self.kinds = {key_of(base): base for base in bases}
        self.places = {
            self.kinds[section["of"]]: (page, section)
            for page in self.pages
            for section in page["section"]
            if "of" in section
        }
        # A new class goes on the page of its base, or else of the class that holds it.
        for kind, holder in holders().items():
            if kind not in self.places:
                near = next(one for one in (*kind.__mro__, holder) if one in self.places)
                page, section = self.places[near][0], {"title": kind.__name__, "of": key_of(kind)}
                page["section"].append(section)
                self.places[kind] = page, section

    def link(self, kind: Kind, label: str = "") -> str:
        page, section = self.places[kind]
        anchor = re.sub(r"[^\w -]", "", section["title"].lower()).replace(" ", "-")
        return f"[{label or section['title']}]({page['file']}#{anchor})"

    def range_of(self, annotation: Any, marks: list[Any]) -> str:
        origin, parts = get_origin(annotation), get_args(annotation)
        if origin is Annotated:
            more = [one for mark in parts[1:] for one in getattr(mark, "metadata", [mark])]
            return self.range_of(parts[0], [*marks, *more])
        if Holds.VALUE in marks:
            return f"[value]({VALUES}#values){limits(marks, BOUNDS)}"
        if Holds.CURVE in marks:
            label = "curve" if Curve in parts else "name of a curve"
            return self.link(Curve, label) + limits(marks, BOUNDS)
        if Holds.YEARS in marks:
            return f"[years]({VALUES}#years)"
        if RANGES in marks:
            return f"[ranges]({VALUES}#ranges)"
        if annotation is Function:
            return "[Python function](../how-to/python-functions.md)"
        if TABLE in marks:
            return "file name"
        if origin in (Union, UnionType):
            return listed([self.range_of(part, marks) for part in parts if part is not NoneType])
        if origin is Literal:
            return listed([f"`{literal(value)}`" for value in parts])
        if origin in (tuple, dict):
            return self.collection(origin, parts, marks) + limits(marks, LENGTHS, " in all")
        if annotation in self.places:
            return self.link(annotation, "section")
        return SCALARS.get(annotation, "anything") + limits(marks, BOUNDS)

    def collection(self, origin: type, parts: tuple[Any, ...], marks: list[Any]) -> str:
        item = parts[origin is dict]
        if item in self.places:
            return self.link(item, "rules" if RULES in marks else "sections by name")
        shape = "table" if origin is dict else "list" if parts[-1] is ... else "pair"
        return f"{shape}: {self.range_of(item, [])}"

    def row(self, kind: Kind, name: str, section: Mapping[str, Any]) -> list[str]:
        field = kind.model_fields[name]
        if (kind, name) in NEEDS:
            allowed = listed([f"`{literal(value)}`" for value in choices_of(kind, name)])
        else:
            allowed = self.range_of(field.annotation, field.metadata)
        if name in section.get("defaults", {}):
            default = section["defaults"][name]
        elif field.is_required():
            default = "**required**"
        elif isinstance(field.default, Settings):
            default = "its own defaults"
        elif field.default in (None, (), {}, "") or field.default in (math.inf, -math.inf):
            default = "none"
        else:
            default = f"`{literal(field.default)}`"
        return [f"`{name}`", *meaning_and_unit(kind, name), allowed, default]

    def settings(self, kind: Kind | None, section: Mapping[str, Any]) -> Iterator[str]:
        """The table of a section. Inherited settings stay with a base that has its own section."""
        names, keys = settings_of(kind) if kind else [], section.get("keys", {})
        bases = [base for base in kind.__mro__[1:] if base in self.places] if kind else []
        shared = {name for base in bases for name in settings_of(base)}
        own = [name for name in names if name not in shared or name in section.get("defaults", {})]
        rows = [self.row(kind, name, section) for name in own]
        for name, key in keys.items():
            rows.append([f"`{name}`", key["meaning"], "", key["range"], key["default"]])
        if rows:
            yield table(["setting", "meaning", "unit", "range", "default"], rows)
        for base in bases:
            inherited = [name for name in names if name not in own and declarer(kind, name) is base]
            if quoted := [f"`{n}`" for n in (*inherited, *self.places[base][1].get("keys", ()))]:
                yield f"From {self.link(base)}, it also takes {listed(quoted, 'and')}."
        for name in own:
            said, needs = section.get("choices", {}).get(name, {}), NEEDS.get((kind, name), {})
            if said or needs:
                yield table(
                    [f"`{name}`", "meaning", "its settings"],
                    [
                        [f"`{one}`", said.get(one, ""), needed(needs[one]) if needs else ""]
                        for one in choices_of(kind, name)
                    ],
                )

    def columns(self, name: str, section: Mapping[str, Any]) -> Iterator[str]:
        said = self.text["columns"] | section.get("columns", {})
        yield f"The rows go in `{name}.csv`:"
        yield fenced("csv", section.get("rows"))
        rows = []
        for column, default in COLUMNS[name].items():
            empty = default == "" or default != default
            shown = "**required**" if default is REQUIRED else "empty" if empty else None
            rows.append([f"`{column}`", said.get(column, ""), shown or f"`{literal(default)}`"])
        yield table(["column", "meaning", "default"], rows)
        if name in UNIQUE:
            key = listed([f"`{column}`" for column in UNIQUE[name]], "and")
            yield f"No two rows may have the same {key}."

    def conventions(self, name: str) -> str:
        rows = []
        for key, text in getattr(conventions, name).items():
            said = self.text["conventions"].get(key, {})
            effect = f"{text[0].upper()}{text[1:]}. {said.get('note', '')}".strip()
            rows.append([f"`{key}`", said.get("program", ""), effect])
        return table(["name", "program", "what happens"], rows)

    def section(self, section: Mapping[str, Any]) -> Iterator[str]:
        kind = self.kinds.get(section.get("of"))
        yield f"## {section['title']}"
        yield section.get("text", kind and kind.__doc__ and inspect.cleandoc(kind.__doc__)) or ""
        yield fenced("toml", section.get("example"))
        yield from self.settings(kind, section)
        if name := section.get("table") or getattr(kind, "table", None):
            yield from self.columns(name, section)
        if "conventions" in section:
            yield self.conventions(section["conventions"])
        if section.get("contents"):
            rows = [[f"[{p['title']}]({p['file']})", p["holds"]] for p in self.pages[1:]]
            yield table(["page", "what it covers"], rows)
        yield section.get("after", "")

    def files(self) -> dict[str, str]:
        files = {}
        for page in self.pages:
            parts = [f"# {page['title']}", NOTICE, page["text"]]
            parts += [part for section in page["section"] for part in self.section(section)]
            files[page["file"]] = "\n\n".join(part.strip() for part in parts if part) + "\n"
        return files


if __name__ == "__main__":
    (DOCS / "settings").mkdir(exist_ok=True)
    for file, content in Reference().files().items():
        (DOCS / "settings" / file).write_text(content, encoding="utf-8", newline="\n")
