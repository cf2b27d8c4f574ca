"""Finds a size-structured model in a file, folder or zip, and reads and writes its parameters."""

import re
from collections.abc import Mapping
from pathlib import Path

from crabjax.errors import InputError
from crabjax.formats import published
from crabjax.formats.admb import par_files
from crabjax.formats.bundle import Bundle
from crabjax.formats.gmacs.recognition import read_gmacs
from crabjax.formats.native.data import read_estimates
from crabjax.formats.native.reader import read_native
from crabjax.formats.tcsam02.reader import read_tcsam02
from crabjax.model.checking.whole import check_model
from crabjax.model.stock import Model
from crabjax.store.files import replacing
from crabjax.store.folder import SAVED_MODEL

# A version, a scenario's name and two years.
_TCSAM02_START = re.compile(r"\d{4}\.\d\d\.\d\d \S*[^\s\d.]\S* \d{4} \d{4} |2023\.03\.23 ")
_GMACS_START = re.compile(r"(\S+ )?\S+\.dat \S+\.ctl \S+\.prj ", re.IGNORECASE)


def load_model(path: Path, version: str | None = None) -> Model:
    """`version` is that of the model's program. Without it, the files must show which."""
    bundle, name = main_file(path)
    if name.lower().endswith(".toml"):
        if version is not None:
            raise InputError(f"{path}: only a GMACS or TCSAM02 model has a program version.")
        return read_native(bundle, name)
    start = _first_words(bundle, name)
    if _is_named(name, "gmacs.dat") or _GMACS_START.match(start):
        model = read_gmacs(bundle, name, version)
    elif _TCSAM02_START.match(start):
        model = read_tcsam02(bundle, name, version)
    else:
        raise InputError(
            f"{path}: this is not a model.toml, a TCSAM02 configuration file or a gmacs.dat."
        )
    assert model.origin is not None
    model = model.but(origin=model.origin.but(file=bundle.place.absolute() / name))
    return check_model(model, bundle.shown(name))


def main_file(path: Path) -> tuple[Bundle, str]:
    if not (path.is_dir() or (path.is_file() and path.suffix.lower() == ".zip")):
        return Bundle.holding(path)
    found = main_files(bundle := Bundle(path))
    if len(found) == 1:
        return bundle, found[0]
    if found:
        raise InputError(f"{bundle.place} holds several models: {', '.join(found)}. Name one.")
    raise InputError(f"{bundle.place} holds no model.toml, TCSAM02 configuration or gmacs.dat.")


def read_parameters(model: Model, path: Path) -> dict[str, float]:
    """Stored values by element name, from a table of estimates, an ADMB file or a Gmacsall.out."""
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        return read_estimates(model, path)
    if path.suffix.lower() == ".out":
        stored = published.stored_values(model, published.read_estimates(model, path))
    else:
        stored = par_files.read_par(model, path)
    varied = model.origin.varied if model.origin else ()  # the file would undo the variation
    return {name: value for name, value in stored.items() if name.partition("[")[0] not in varied}


def write_parameters(model: Model, stored: Mapping[str, float], path: Path) -> None:
    """Write a .par or .pin that the model's original program accepts."""
    text = par_files.par_text(model, stored, path)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _is_named(name: str, *names: str) -> bool:
    return name.lower().rpartition("/")[2] in names


def _first_words(bundle: Bundle, name: str) -> str:
    return " ".join(re.sub(r"(?<!\S)#.*", "", bundle.head(name)).split(maxsplit=5)[:5]) + " "


def main_files(bundle: Bundle) -> list[str]:
    """Those nearest the top. The copy of a model that its results keep does not count."""
    names = [name for name in bundle.names() if SAVED_MODEL not in name.split("/")[:-1]]
    starts = {name: _first_words(bundle, name) for name in names}
    found = [
        n
        for n in names
        if _is_named(n, "gmacs.dat", "model.toml") or _TCSAM02_START.match(starts[n])
    ]
    # Authors keep a gmacs.dat under other names too, and GMACS writes a copy of it.
    found = found or [name for name in names if _GMACS_START.match(starts[name])]
    nearest = min((name.count("/") for name in found), default=0)
    return [name for name in found if name.count("/") == nearest]
