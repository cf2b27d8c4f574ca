"""The models that ship with the package.

Each is a folder with a `model.toml`, or with a `download.toml` that says where its files are.
"""

import difflib
import hashlib
import os
import tomllib
from pathlib import Path
from typing import Any

from crabjax.errors import InputError
from crabjax.store.cache import cache_folder

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the folder inside the package; a checkout has it beside the package.
_FOLDER = _PACKAGE / "_models" if (_PACKAGE / "_models").is_dir() else _PACKAGE.parent / "models"
DOWNLOAD = "download.toml"


def builtin_models() -> dict[str, Path]:
    """Each model's main file, by name."""
    files = [*_FOLDER.glob("*/model.toml"), *_FOLDER.glob(f"*/{DOWNLOAD}")]
    return {path.parent.name: path for path in sorted(files)}


def builtin_settings(name: str) -> dict[str, Any]:
    return tomllib.loads(builtin_models()[name].read_text(encoding="utf-8"))


def find_model(model: str | Path) -> Path:
    """A built-in model's file, or else the path as given.

    A built-in name wins over a folder of that name, which may well hold its results.
    Write `./name` for the folder.
    """
    if not str(model).strip():
        raise InputError("The model's name is empty. For the current folder, write a full stop.")
    path = builtin_models().get(model) if isinstance(model, str) else None
    if path is None:
        _refuse_misspelt(str(model))
        return Path(model)
    return _downloaded(builtin_settings(str(model))) if path.name == DOWNLOAD else path


def _refuse_misspelt(name: str) -> None:
    if name != Path(name).stem or os.path.exists(name):
        return
    if close := difflib.get_close_matches(name.lower(), builtin_models(), 1):
        raise InputError(
            f"{name}: there is no such file or folder; did you mean the built-in '{close[0]}'?"
        )


def _downloaded(settings: dict[str, Any]) -> Path:
    """Fetched once. `CRABJAX_MIRROR` names a web folder to use instead of the source."""
    name = settings["url"].rpartition("/")[2]
    file = cache_folder() / "downloads" / name
    if file.is_file() and hashlib.sha256(file.read_bytes()).hexdigest() == settings["sha256"]:
        return file
    import pooch

    mirror = os.environ.get("CRABJAX_MIRROR")
    url = f"{mirror.rstrip('/')}/{name}" if mirror else settings["url"]
    try:
        pooch.retrieve(url, f"sha256:{settings['sha256']}", name, file.parent)
    except (OSError, ValueError) as error:
        cause = "its SHA-256 is wrong" if "SHA256" in str(error) else "it could not be fetched"
        raise InputError(
            f"{settings['name']} needs {url}, but {cause}. Get that file (SHA-256 "
            f"{settings['sha256']}) another way, and put it at {file}."
        ) from None
    return file
