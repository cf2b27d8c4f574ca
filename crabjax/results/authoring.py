"""Start, convert, check and simulate models. JAX is imported only by those that need it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from crabjax.errors import InputError, require_seed, unknown
from crabjax.formats.builtin import DOWNLOAD, builtin_models
from crabjax.formats.native.writer import native_files
from crabjax.model.checking.overview import overview, tier_overview
from crabjax.model.checking.review import review
from crabjax.model.checking.whole import check_model
from crabjax.model.editing.random import spelt_out
from crabjax.model.stock import Model
from crabjax.results.calls import public
from crabjax.results.loading import AnyModel, Parameters, load, warn_of
from crabjax.store.files import plain, write_new_folder


def convert(
    model: AnyModel | str | Path,
    folder: str | Path,
    parameters: Parameters = None,
    *,
    corrected: bool = False,
) -> Path:
    """Write a size-structured model in the native format, starting at `parameters` if given."""
    own, start = _size_structured(model, parameters, corrected, "converted")
    own = check_model(own.starting_at(own.natural(start)))
    files = {name: text.encode() for name, text in native_files(own).items()}
    write_new_folder(Path(folder), files)
    return Path(folder) / "model.toml"


def check(model: AnyModel | str | Path) -> dict[str, Any]:
    """A summary of the model's data. Raises one InputError with every problem found."""
    own = load(model)
    own = spelt_out(check_model(own)) if isinstance(own, Model) else own
    found = review(own)
    if isinstance(own, Model):
        from crabjax.population.problem import build_problem

        try:
            build_problem(own)  # which finds what only the whole model can show
        except InputError:
            warn_of(found)  # one of them may be the cause
            raise
    summary = overview(own) if isinstance(own, Model) else tier_overview(own)
    trusted = not any(one.impossible for one in found)
    return plain({**summary, "remarks": [one.text for one in found], "trusted": trusted})


@public
def simulate(
    model: AnyModel | str | Path,
    parameters: Parameters = None,
    *,
    seed: int = 0,
    corrected: bool = False,
    out: str | Path | None = None,
) -> Model:
    """The model with new observations, drawn about its predictions at `parameters`.

    Its start values stay as they are, so that a refit does not begin at the truth.
    """
    from crabjax.population.simulation import Simulator

    require_seed(seed)
    own, start = _size_structured(model, parameters, corrected, "simulated")
    simulated = Simulator(own, start).draw(seed)
    if out is not None:
        convert(simulated, out)
    return simulated


def _size_structured(
    model: AnyModel | str | Path, parameters: Parameters, corrected: bool, done: str
) -> tuple[Model, Mapping[str, float]]:
    from crabjax.results.setup import Setup
    from crabjax.results.versions import settled

    own = load(model)
    if not isinstance(own, Model):
        raise InputError(f"Only a size-structured model can be {done}, and {own.name} is not one.")
    own = settled(own)
    start, own = Setup.of(own, parameters, corrected).start or {}, own.but(earlier=None)
    own = spelt_out(own) if start else own  # the values may include those of random processes
    return own.corrected() if corrected else own, start


def init(name: str, folder: str | Path) -> Path:
    """Copy a built-in model into a new folder, to edit. Returns its `model.toml`."""
    builtins = builtin_models()
    if name not in builtins:
        cause = unknown("built-in model", name, builtins)
        raise InputError(f"{cause[0].upper()}{cause[1:].rstrip('?')}. See `crabjax models`.")
    if builtins[name].name == DOWNLOAD:
        return convert(name, folder)
    files = {file.name: file.read_bytes() for file in builtins[name].parent.glob("*.*")}
    write_new_folder(Path(folder), files)
    return Path(folder) / "model.toml"
