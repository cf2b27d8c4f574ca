"""A result folder: what was run, on which inputs, and what came of it."""

import json
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from crabjax.errors import InputError
from crabjax.store.checkpoints import Checkpoints
from crabjax.store.files import csv_text, plain, replacing, to_json
from crabjax.version import __version__

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


@dataclass(frozen=True)
class ResultFolder:
    path: Path

    @classmethod
    def claim(
        cls,
        path: str | Path,
        command: str,
        inputs: Mapping[str, str],
        settings: Mapping[str, Any],
        seed: int | None = None,
    ) -> "ResultFolder":
        """Record a run in the folder's manifest before it starts.

        Several commands on the same inputs can share a folder. A run that would replace
        the results of a different one is refused; the same run again resumes.
        """
        folder = cls(Path(path))
        manifest = {
            "format_version": FORMAT_VERSION,
            "crabjax_version": __version__,
            "inputs": dict(inputs),
        }
        run = plain({**settings, "seed": seed})
        earlier = folder._manifest()
        runs = earlier.get("runs", {})
        changed = _differences(manifest, earlier) if earlier else []
        changed += _differences(run, runs.get(command, run))
        if changed:
            raise InputError(
                f"{path} holds the results of another run, which differs in "
                f"{', '.join(changed)}. Choose another folder, or delete this one."
            )
        try:
            folder.write_json(MANIFEST, {**manifest, "runs": {**runs, command: run}})
        except OSError as error:
            raise InputError(f"Results cannot be written to {path}: {error.strerror}.") from None
        return folder

    def _manifest(self) -> dict[str, Any]:
        file = self.path / MANIFEST
        if not file.is_file():
            return {}
        try:
            manifest = json.loads(file.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            manifest = None
        if not isinstance(manifest, dict) or "format_version" not in manifest:
            raise InputError(f"{file} is not the manifest of a result. Choose another folder.")
        return manifest

    def require_known_format(self) -> None:
        version = self._manifest().get("format_version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise InputError(
                f"{self.path} holds results of format {version}, and this release reads format "
                f"{FORMAT_VERSION}. Upgrade crabjax."
            )

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.path / "checkpoints")

    def writing(self, name: str) -> AbstractContextManager[Path]:
        """A path to write to, which becomes the file `name` once it is whole."""
        return replacing(self.path / name)

    def write_json(self, name: str, value: Any) -> None:
        with self.writing(name) as scratch:
            scratch.write_text(to_json(value) + "\n", encoding="utf-8")

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        with self.writing(name) as scratch:
            scratch.write_text(csv_text(table), encoding="utf-8")


def _differences(new: Mapping[str, Any], old: Mapping[str, Any]) -> list[str]:
    changed = []
    for name, value in new.items():
        before = old.get(name)
        if isinstance(value, Mapping) and isinstance(before, Mapping):
            changed += [key for key in {**before, **value} if before.get(key) != value.get(key)]
        elif value != before:
            changed.append(name)
    return changed
