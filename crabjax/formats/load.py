"""Finds a size-structured model in a file, folder or zip, and reads and writes its parameters."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from crabjax.errors import InputError
from crabjax.formats import admb
from crabjax.formats.bundle import Bundle
from crabjax.formats.gmacs.reader import read_gmacs
from crabjax.formats.native.data import read_estimates
from crabjax.formats.native.reader import read_native
from crabjax.formats.tcsam02.reader import read_tcsam02
from crabjax.model.checks import check_model
from crabjax.model.stock import Model
from crabjax.store.files import replacing

# A version, a scenario's name and two years.
_TCSAM02_START = re.compile(r"\d{4}\.\d\d\.\d\d \S*[^\s\d.]\S* \d{4} \d{4} |2023\.03\.23 ")
_GMACS_START = re.compile(r"\S+\.dat \S+\.ctl \S+\.prj ", re.IGNORECASE)


def load_model(path: Path) -> Model:
    if path.is_dir() or (path.is_file() and path.suffix.lower() == ".zip"):
        bundle = Bundle(path)
        name = _main_file(bundle)
    else:
        bundle, name = Bundle.holding(path)
    read = read_native if name.lower().endswith(".toml") else _reader(bundle, name)
    if read is None and _GMACS_START.match(_first_words(bundle, name)):
        read = read_gmacs
    if read is None:
        raise InputError(
            f"{path}: this is not a model.toml, a TCSAM02 configuration file or a gmacs.dat."
        )
    model = read(bundle, name)
    return model if read is read_native else check_model(model, bundle.shown(name))


def read_parameters(model: Model, path: Path) -> dict[str, float]:
    """Stored values by element name, from a table of estimates or from an ADMB file."""
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        return read_estimates(model, path)
    return admb.read_par(model, path)


def write_parameters(model: Model, stored: Mapping[str, float], path: Path) -> None:
    """Write a .par or .pin that the model's original program accepts."""
    text = admb.par_text(model, stored, path)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _reader(bundle: Bundle, name: str) -> Callable[[Bundle, str], Model] | None:
    by_name = {"gmacs.dat": read_gmacs, "model.toml": read_native}
    if reader := by_name.get(name.lower().rpartition("/")[2]):
        return reader
    return read_tcsam02 if _TCSAM02_START.match(_first_words(bundle, name)) else None


def _first_words(bundle: Bundle, name: str) -> str:
    return " ".join(re.sub(r"(?<!\S)#.*", "", bundle.head(name)).split(maxsplit=5)[:5]) + " "


def _main_file(bundle: Bundle) -> str:
    found = [name for name in bundle.names() if _reader(bundle, name)]
    nearest = min((name.count("/") for name in found), default=0)
    found = [name for name in found if name.count("/") == nearest]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{bundle.place} holds several models: {', '.join(found)}. Name one.")
    raise InputError(f"{bundle.place} holds no model.toml, TCSAM02 configuration or gmacs.dat.")
