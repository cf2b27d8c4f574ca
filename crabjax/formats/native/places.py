"""Says on which line of a model.toml a setting is, and what is wrong with it."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from crabjax.errors import unknown
from crabjax.model.settings import settings_in
from crabjax.model.stock import Model

Path = tuple[str, ...]

_PART = re.compile(r'"[^"]*"|\'[^\']*\'|[\w-]+')
_KEY = rf"(?:{_PART.pattern})(?:\s*\.\s*(?:{_PART.pattern}))*"
_HEADING = re.compile(rf"\s*(\[\[?)\s*({_KEY})\s*\]\]?\s*(?:#.*)?$")
_ASSIGNMENT = re.compile(rf"\s*({_KEY})\s*=")
_READERS_OWN_KEYS = ("format_version", "kind", "largest_cv")


class Places:
    """Entries of a list of tables are numbered from 1."""

    def __init__(self, file: str, text: str = "") -> None:
        self.file = file
        self._lines: dict[Path, int] = {}
        table: Path = ()
        entries: Counter[Path] = Counter()
        for number, line in enumerate(text.split("\n"), 1):
            if heading := _HEADING.match(line):
                *parents, last = _parts(heading[2])
                table = ()
                for part in parents:
                    table += (part, str(entries[*table, part]))[: 1 + ((*table, part) in entries)]
                table += (last,)
                if heading[1] == "[[":
                    entries[table] += 1
                    table += (str(entries[table]),)
                self._note(table, number)
            elif assignment := _ASSIGNMENT.match(line):
                self._note((*table, *_parts(assignment[1])), number)

    def _note(self, path: Path, line: int) -> None:
        for length in range(1, len(path) + 1):
            self._lines.setdefault(path[:length], line)

    def __call__(self, path: Path) -> str:
        """The line of as much of the path as is written out."""
        known: Path = ()
        for part in path:
            if (*known, part) in self._lines:
                known += (part,)
            elif part != "1":  # a single rule need not be in a list
                break
        return f"{self.file}, line {self._lines[known]}" if known else self.file

    def locate(self, problem: str) -> str:
        """For a problem that starts with a path, unless it names its own place."""
        head = problem.partition(": ")[0]
        if re.search(r", (line|row) \d+$", head):
            return problem
        return f"{self(tuple(head.split('.')))}: {problem}"

    def explain(self, error: ValidationError, document: Mapping[str, Any]) -> Iterator[str]:
        """A message for each setting. Of the forms that one may take, the likeliest speaks."""
        causes: dict[Path, list[tuple[bool, str]]] = {}
        for fault in error.errors():
            path = _written_path(document, fault["loc"])
            cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            if fault["type"] == "extra_forbidden":
                cause = unknown("setting", str(fault["loc"][-1]), _keys_beside(fault["loc"]))
            elif fault["type"] == "missing":
                path, cause = (*path, str(fault["loc"][-1])), "this setting is missing"
            wrong_form = fault["type"].endswith(("_type", "_parsing"))
            causes.setdefault(path, []).append((wrong_form, cause))
        for path, found in causes.items():
            deeper = any(other != path and other[: len(path)] == path for other in causes)
            wrong_form, cause = min(found, key=lambda item: item[0])
            if wrong_form and len(found) > 1:
                cause = "this is not a kind of value that the setting takes"
            if not (wrong_form and deeper):
                yield f"{self(path)}: {'.'.join(path)}: {cause}"


def _parts(key: str) -> list[str]:
    return [part.strip("\"'") for part in _PART.findall(key)]


def _written_path(node: Any, location: tuple[int | str, ...]) -> Path:
    """Validation numbers named tables, and names the types that it tried."""
    path: Path = ()
    for part in location:
        if isinstance(part, int) and isinstance(node, Mapping):
            if path[-1] not in Model.model_fields or path[-1] in _RULES or part >= len(node):
                continue
            part = list(node)[part]
        if isinstance(node, Mapping) and part in node:
            node, path = node[part], (*path, str(part))
        elif isinstance(node, list | tuple) and isinstance(part, int) and part < len(node):
            node, path = node[part], (*path, str(part + 1))
    return path


_RULES = ("natural_mortality", "growth", "weights")


def _keys_beside(location: tuple[int | str, ...]) -> list[str]:
    kind: type[BaseModel] = Model
    parts = iter(location[:-1])
    for part in parts:
        if part in kind.model_fields:
            annotation = kind.model_fields[str(part)].annotation
            if kind is Model and part in ("parameters", "curves"):
                next(parts, None)
            kind = next(settings_in(annotation), kind)
    return [*kind.model_fields, *(_READERS_OWN_KEYS if kind is Model else ())]
