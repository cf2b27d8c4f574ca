"""Make a model's tables from hauls, pots and measurements."""

import hashlib
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from crabjax.api.preparing_steps import Steps
from crabjax.api.preparing_tables import finished_tables
from crabjax.counts import require_seed
from crabjax.errors import InputError, InputWarning
from crabjax.formats.native.places import Places
from crabjax.formats.tables import TableSource
from crabjax.formats.tables_grid import read_bytes
from crabjax.formats.text import decode
from crabjax.preparation.recipe import Recipe
from crabjax.store.files import csv_text, digest, plain, to_json, write_new_folder
from crabjax.store.folder import FORMAT_VERSION, MANIFEST
from crabjax.version import __version__


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """The tables by name, and the warnings that making them gave."""

    tables: Mapping[str, pd.DataFrame]
    units: Mapping[str, str]
    notes: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        described = {}
        for name, table in self.tables.items():
            years = sorted(set(table["year"])) if "year" in table else []
            series = list(dict.fromkeys(table["series"])) if "series" in table else []
            described[name] = {"rows": len(table), "years": years, "series": series}
        return plain({"tables": described, "units": self.units, "notes": self.notes})

    def __repr__(self) -> str:
        return f"Prepared({', '.join(self.tables)})"


def prepare(
    recipe: str | Path | Mapping[str, Any], *, out: str | Path | None = None, seed: int = 0
) -> Prepared:
    """Follow a `prepare.toml`, or a mapping of its settings, which may hold DataFrames.

    `out` is a new or empty folder for the tables, and `seed` is the bootstrap's.
    """
    require_seed(seed)
    inputs: dict[str, str] = {}
    settings, folder = _read_recipe(recipe, inputs)

    def find(table: TableSource) -> TableSource:
        if isinstance(table, pd.DataFrame):
            inputs[f"table {len(inputs)}"] = digest(pd.util.hash_pandas_object(table).to_numpy())
            return table
        path = folder / table
        if path.is_file():  # the reader says what is wrong with anything else
            inputs[Path(table).as_posix()] = _hash(path)
        return path

    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", InputWarning)
        tables = finished_tables(Steps(settings, find, seed).run(), settings.units)
    notes = dict.fromkeys(str(one.message) for one in given if one.category is InputWarning)
    for message, category in dict.fromkeys((str(one.message), one.category) for one in given):
        warnings.warn(message, category, stacklevel=2)
    prepared = Prepared(tables, dict(settings.units), tuple(notes))
    if out is not None:
        manifest = {"format_version": FORMAT_VERSION, "crabjax_version": __version__}
        manifest |= {"inputs": inputs, "runs": {"prepare": {"seed": seed}}}
        files = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
        files |= {MANIFEST: to_json(manifest), "summary.json": to_json(prepared.summary())}
        write_new_folder(Path(out), {name: text.encode() for name, text in files.items()})
    return prepared


def _hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _read_recipe(
    recipe: str | Path | Mapping[str, Any], inputs: dict[str, str]
) -> tuple[Recipe, Path]:
    """The settings, and the folder that their file names start from."""
    if isinstance(recipe, Mapping):
        return _validated(recipe, Places("the recipe")), Path()
    path = Path(recipe) / "prepare.toml" if Path(recipe).is_dir() else Path(recipe)
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: give a .toml recipe, which names the raw tables.")
    text = decode(path, read_bytes(path))
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from None
    inputs[path.name] = _hash(path)
    return _validated(document, Places(str(path), text)), path.parent


def _validated(document: Mapping[str, Any], places: Places) -> Recipe:
    try:
        return Recipe.model_validate(dict(document))
    except ValidationError as error:
        causes: dict[tuple[str, ...], list[str]] = {}
        for fault in error.errors():
            path, node = list[str](), document
            for part in fault["loc"]:  # which also names the forms that were tried
                if isinstance(node, Mapping) and (part in node or fault["type"] == "missing"):
                    node, path = node.get(str(part), {}), [*path, str(part)]
                elif isinstance(node, list) and isinstance(part, int):
                    node, path = node[part], [*path, str(part + 1)]
            cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            cause = {
                "extra_forbidden": "there is no such setting",
                "missing": "this setting is missing",
            }.get(fault["type"], cause)
            causes.setdefault(tuple(path), []).append(cause)
        lines = [
            ": ".join(filter(None, (places(path), ".".join(path), ", or ".join(found) + ".")))
            for path, found in causes.items()
        ]
        raise InputError("\n".join(lines)) from None
