"""Read a model of any kind: by its name, from its files, or from settings in Python."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from crabjax.errors import InputError, InputWarning, explained
from crabjax.formats.builtin import builtin_models, builtin_settings, find_model
from crabjax.formats.load import load_model, main_file
from crabjax.formats.native import KIND
from crabjax.formats.native.places import Places
from crabjax.formats.native.reader import build_model
from crabjax.formats.saved import is_result, saved_model
from crabjax.formats.tier_models import read_tier_model
from crabjax.formats.variations import Variation
from crabjax.model.checking.remarks import Remark
from crabjax.model.editing.overlay import nested
from crabjax.model.editing.random import with_random
from crabjax.model.extension.functions import Functions, require_supplied, supplied
from crabjax.model.settings import Settings
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model, Tier5Model, TierModel

AnyModel = Model | Tier4Model | Tier5Model


class Estimated(Protocol):
    """A fit or an evaluation."""

    @property
    def model(self) -> Any: ...

    @property
    def parameters(self) -> Mapping[str, float]: ...


Parameters = str | Path | Mapping[str, float] | Estimated | None
"""A parameter file, a result or its folder, or stored values by name, which may be logarithms.

None means the model's initial values.
"""


def load(
    model: AnyModel | str | Path,
    *,
    settings: Mapping[str, Any] | None = None,
    functions: Functions = (),
    random: str | Iterable[str] = (),
    program_version: str | None = None,
    biomass_unit: str | None = None,
    numbers_unit: str | None = None,
) -> AnyModel:
    """Read a built-in model by name, or one from its main file, or from its folder or zip.

    A result folder gives its model, at its estimates. `settings` are laid over the model, by dotted
    path, as in {"parameters.q": 0.9}. `functions` are those in Python that its files name.
    `random` adds random processes, such as "recruitment" or "natural_mortality=ar1".
    `program_version` is the version of GMACS or TCSAM02 to read its files as, such as "2.20.14".
    The units, such as "t" and "thousands", replace the model's labels and convert nothing.
    """
    if program_version is not None and not isinstance(model, str | Path):
        raise InputError("A program version is for reading files, and this model is read already.")
    own: Any = model
    if isinstance(model, str | Path):
        try:
            own = _read(model, program_version)
        except OSError as error:
            raise explained(error, model, "cannot be read") from None
    elif not isinstance(model, Settings | TierModel):
        raise InputError(f"A model is a name, a path or what `load` gives, not {model!r:.80}.")
    if settings:
        own = Variation(nested(settings), Places(f"The settings for {own.name}")).over(
            _settled(own)
        )
    if isinstance(own, Model):
        require_supplied(own := supplied(own, functions))
    if units := {k: v for k, v in (("biomass", biomass_unit), ("numbers", numbers_unit)) if v}:
        if isinstance(own, TierModel):
            raise InputError(f"{own.name} is not size-structured, so its tables must be in tonnes.")
        own = own.but(units=own.units.but(**units))
    if not random:
        return own
    if isinstance(own, TierModel):
        raise InputError(f"{own.name} is not size-structured, so no process can be made random.")
    return with_random(own, [random] if isinstance(random, str) else random)


def _read(model: str | Path, version: str | None, extending: tuple[Path, ...] = ()) -> AnyModel:
    path = find_model(model)
    if version is None and is_result(path):
        return saved_model(path)
    if version is None and (tier_model := read_tier_model(path)):
        return tier_model
    if (variation := Variation.read(*main_file(path))) is None:
        return load_model(path, None if version is None else str(version))
    where, file = variation.places(("extends",)), Path(variation.places.file).resolve()
    if file in extending:
        raise InputError(f"{where}: this model extends itself. Name the base model's own file.")
    try:
        base = _read(variation.base, version, (*extending, file))
    except InputError as error:
        raise InputError(f"{where}: the model that it extends cannot be read. {error}") from None
    return variation.over(_settled(base))


def _settled(model: AnyModel) -> AnyModel:
    """Only the unedited model can show which version of its program it was written for."""
    if not isinstance(model, Model) or model.origin is None or len(model.origin.possible) < 2:
        return model
    from crabjax.results.versions import settled  # which needs JAX

    return settled(model)


def models() -> pd.DataFrame:
    """The built-in models: a row for each, with its kind and the source of its figures."""
    rows = {name: builtin_settings(name) for name in builtin_models()}
    facts = [(name, own.get("kind", KIND), own["source"]) for name, own in rows.items()]
    return pd.DataFrame(facts, columns=["name", "kind", "source"])


def build(settings: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Model:
    """A size-structured model from what a `model.toml` would hold, and its tables by name."""
    settings = {k: v for k, v in settings.items() if k not in ("format_version", "kind")}
    return build_model({"name": "model", **settings}, tables, Places("the settings"))


def warn_of(remarks: Iterable[Remark]) -> None:
    for remark in remarks:
        warnings.warn(remark.text, InputWarning, stacklevel=1)  # from one place, so each shows once
