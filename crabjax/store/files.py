"""Files that are written whole or not at all, and hashes of what went into them."""

import functools
import hashlib
import json
import math
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError, MachineError, explained


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path, which takes the place of `path` if the block finishes."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise explained(error, path, "cannot be written") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def keep_if_possible(path: Path, content: bytes) -> None:
    """For the cache, without which everything still works."""
    with suppress(InputError, MachineError), replacing(path) as scratch:
        scratch.write_bytes(content)


def write_new_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """All of the files or none, and never over anything."""
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} already exists and is not an empty folder. Choose another.")
    scratch = folder.resolve().with_name(f".{uuid.uuid4().hex}")
    try:
        scratch.mkdir(parents=True)
        for name, content in files.items():
            (scratch / name).write_bytes(content)
        if not folder.exists():
            scratch.rename(folder)
        for file in scratch.glob("*"):
            file.rename(folder / file.name)
    except OSError as error:
        raise explained(error, folder, "cannot be written") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def csv_text(table: pd.DataFrame) -> str:
    safe = table.rename(columns=_as_text)
    for column in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[column]):
            safe[column] = safe[column].map(_as_text)
    return safe.to_csv(index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from reading a name such as =1+1 as a formula."""
    formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if formula else cell


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON. Numbers that are not finite become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False)


def digest(*parts: Any) -> str:
    """A SHA-256 of arrays, bytes and values with a stable `repr`."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            part = f"{part.dtype}{part.shape}".encode() + part.tobytes()
        total.update(
            hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest()
        )
    return total.hexdigest()


@functools.cache
def source_digest() -> str:
    """A hash of this package's code, so that nothing cached outlives an edit or an upgrade."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(*(file.read_bytes() for file in files))
