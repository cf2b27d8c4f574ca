"""A result folder: what was run, on which inputs, and what came of it."""

import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import BaseFileLock, FileLock, Timeout

from crabjax.errors import InputError, explained
from crabjax.store.checkpoints import Checkpoints
from crabjax.store.files import csv_text, plain, replacing, to_json
from crabjax.version import __version__

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
SAVED_MODEL = "saved-model"
_LOCK = ".lock"
# What a command writes, where that is more than the folder of its name.
_WRITTEN = {
    "assess": ("report.html", "summary.json", "tables", "figures", "summary.csv", "crabjax.R")
}

_locks: ContextVar[dict[Path, BaseFileLock] | None] = ContextVar("locks", default=None)
_claiming = threading.Lock()  # an assessment's studies share its manifest


@contextmanager
def holding_folders() -> Iterator[None]:
    """No other run may claim a folder that is claimed in here, until the outermost block ends."""
    if _locks.get() is not None:
        yield
        return
    locks: dict[Path, BaseFileLock] = {}
    token = _locks.set(locks)
    try:
        yield
    finally:
        _locks.reset(token)
        for lock in locks.values():
            lock.release()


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
        with _claiming:
            return cls(Path(path))._claimed(command, inputs, plain({**settings, "seed": seed}))

    def _claimed(self, command: str, inputs: Mapping[str, str], run: Any) -> "ResultFolder":
        manifest = {
            "format_version": FORMAT_VERSION,
            "crabjax_version": __version__,
            "inputs": dict(inputs),
        }
        self._lock()
        earlier = self.manifest()
        runs = earlier.get("runs", {})
        changed = _differences(manifest, earlier) if earlier else []
        changed += _differences(run, runs.get(command, run))
        if changed:
            raise InputError(
                f"{self.path} holds the results of another run, which differs in "
                f"{', '.join(changed)}. Choose another folder, or delete this one."
            )
        for name in () if command in runs else _WRITTEN.get(command, (command,)):
            if (self.path / name).is_file() or any((self.path / name).glob("*")):
                raise InputError(
                    f"{self.path} already holds {name}, with no record of the run that wrote it. "
                    "Choose another folder."
                )
        runs = dict(sorted({**runs, command: run}.items()))
        self.write_json(MANIFEST, {**manifest, "runs": runs})
        return self

    def _lock(self) -> None:
        locks = _locks.get()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if locks is not None and (place := self.path.resolve()) not in locks:
                locks[place] = FileLock(place / _LOCK).acquire(blocking=False).lock
        except Timeout:
            raise InputError(
                f"Another run is writing to {self.path}. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            raise explained(error, f"Results in {self.path}", "cannot be written") from None

    def manifest(self) -> dict[str, Any]:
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
        version = self.manifest().get("format_version", FORMAT_VERSION)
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

    def write(self, place: str, tables: Mapping[str, pd.DataFrame], summary: Any = None) -> None:
        """The summary comes last, since it shows that a result is whole."""
        for name, table in tables.items():
            self.write_table(f"{place}/{name}.csv", table)
        if summary is not None:
            self.write_json(f"{place}/summary.json", summary)


def _differences(new: Mapping[str, Any], old: Mapping[str, Any]) -> list[str]:
    changed = []
    for name, value in new.items():
        before = old.get(name)
        if isinstance(value, Mapping) and isinstance(before, Mapping):
            changed += [key for key in {**before, **value} if before.get(key) != value.get(key)]
        elif value != before:
            changed.append(name)
    return changed
