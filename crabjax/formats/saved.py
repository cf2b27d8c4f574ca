"""The model and the estimates that a result folder keeps. Nothing in one is run or unpickled."""

import json
import os
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from crabjax.errors import InputError, InputWarning
from crabjax.formats.bundle import Bundle
from crabjax.formats.load import main_files
from crabjax.formats.native.reader import read_native
from crabjax.formats.native.writer import native_files
from crabjax.formats.tables.read import Column, read_table
from crabjax.formats.tier_models import read_tier_model, tier_files
from crabjax.model.editing.estimates import Earlier
from crabjax.model.extension.functions import functions_in
from crabjax.model.tiers.stocks import TierModel
from crabjax.store.files import digest, to_json, write_new_folder
from crabjax.store.folder import MANIFEST, SAVED_MODEL, ResultFolder

PLACES = ("jitter/best", "fit", "sample", "evaluate")
"""Where a result folder may hold estimates, the best first."""
POINT = "point.npz"


@dataclass(frozen=True)
class SavedPoint:
    """`facts` hold the objective, the OFL and how the model was run."""

    stored: dict[str, float]
    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def write(self, folder: ResultFolder, place: str) -> None:
        own = {"names": list(self.stored), "x": list(self.stored.values())}
        with folder.writing(f"{place}/{POINT}") as scratch:
            np.savez(scratch, allow_pickle=False, facts=to_json(self.facts), **own, **self.arrays)  # type: ignore[arg-type]

    @classmethod
    def read(cls, folder: Path) -> "SavedPoint | None":
        """None if no fit or evaluation was finished there."""
        for place in PLACES:
            file = folder / place / POINT
            try:
                if file.is_file():
                    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as content:
                        arrays = dict(content)
                    stored = zip(
                        arrays.pop("names").tolist(), arrays.pop("x").tolist(), strict=True
                    )
                    return cls(dict(stored), json.loads(str(arrays.pop("facts"))), arrays)
                if place != "sample" and (file := folder / place / "summary.json").is_file():
                    return cls._of_release_0_1(folder, place)
            except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
                raise InputError(f"{file} is damaged, and cannot be read ({error}).") from None
        return None

    @classmethod
    def _of_release_0_1(cls, folder: Path, place: str) -> "SavedPoint":
        summary = json.loads((folder / place / "summary.json").read_text(encoding="utf-8"))
        columns = [Column("name", "text"), Column("stored", "number or text")]
        table = read_table(folder / place / "estimates.csv", columns)
        stored = dict(zip(table["name"], table["stored"].astype(float), strict=True))
        run = ResultFolder(folder).manifest()["runs"][place.partition("/")[0]]
        facts = {key: summary[key] for key in ("objective", "ofl")} | {
            "fitted": "converged" in summary,
            "start": stored if run["parameters"] else None,
            "corrected": run["corrected"],
            "exact_laplace": run.get("laplace") == "exact",
            "peel": run.get("peel", 0),
        }
        return cls(stored, facts, {})


def is_result(path: Path) -> bool:
    """A folder that holds a model of its own is that model, even if results were written there."""
    return os.path.isfile(path / MANIFEST) and not main_files(Bundle(path))


def saved_model(folder: Path, required: bool = True) -> Any:
    """With its estimates, if it has any. Python functions are only named in it."""
    ResultFolder(folder).require_known_format()
    file = folder / SAVED_MODEL / "model.toml"
    if not file.is_file():
        if not required:
            return None
        raise InputError(
            f"{folder} holds results without their model, as release 0.1.0 wrote them. Name the "
            f"model, with --parameters {folder}, or use crabjax.open('{folder}', model)."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # they were given when it was first read
        model = read_tier_model(file) or read_native(*Bundle.holding(file), saved=True)
    point = SavedPoint.read(folder)
    return remembering(model, Earlier(point.stored, folder, model_digest(model)) if point else None)


def remembering(model: Any, earlier: Earlier | None) -> Any:
    if model.earlier is earlier:
        return model
    if isinstance(model, TierModel):
        return replace(model, earlier=earlier)
    return model.but(earlier=earlier)


def claim(
    out: str | Path, model: Any, command: str, settings: Mapping[str, Any], seed: int | None = None
) -> ResultFolder:
    """Record a run in a result folder, with its model."""
    inputs, place = inputs_of(model), Path(out) / SAVED_MODEL
    recorded = ResultFolder(Path(out)).manifest().get("inputs", inputs)
    if recorded != inputs and place.is_dir():  # it may be this folder's own model, reopened
        inputs = recorded if inputs_of(saved_model(Path(out))) == inputs else inputs
    folder = ResultFolder.claim(out, command, inputs, settings, seed)
    if not place.is_dir():
        write_new_folder(place, _files_of(model))
    return folder


def _files_of(model: Any) -> dict[str, bytes]:
    if isinstance(model, TierModel):
        return tier_files(model.settings.but(name=model.name), model.files)
    return {name: text.encode() for name, text in native_files(model).items()}


def inputs_of(model: Any) -> dict[str, str]:
    """The hashes that a result folder records."""
    functions = {f"function {one.name}": one.hash for one in functions_in(model)}
    return {**model.sources, **functions, "model settings and data": model_digest(model)}


def model_digest(model: Any) -> str:
    """Notices a model that was edited in Python, whose files are unchanged."""
    if isinstance(model, TierModel):
        return digest(model.content())
    tables = (model.tables[name].drop(columns="where") for name in sorted(model.tables))
    settings = model.model_dump_json(exclude={"tables", "sources"})
    return digest(settings, "".join(table.to_csv() for table in tables))
