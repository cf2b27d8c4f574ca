"""The finished pieces of a long run, from which it resumes."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from crabjax.store.files import replacing


@dataclass(frozen=True)
class Checkpoints:
    """Named sets of arrays. Callers put a hash of the inputs in the name, so none is stale."""

    folder: Path | None = None  # None keeps nothing

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        if self.folder is None:
            return None
        try:
            with (self.folder / f"{name}.npz").open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None  # absent or damaged: the piece is computed again

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.folder is not None:
            with replacing(self.folder / f"{name}.npz") as scratch:
                np.savez(scratch, allow_pickle=False, **arrays)
