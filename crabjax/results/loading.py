"""Read a model of any kind, by its name or from its files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from crabjax.errors import InputError, explained
from crabjax.formats.builtin import find_model
from crabjax.formats.tier_models import read_tier_model
from crabjax.model.settings import Settings
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model, Tier5Model, TierModel

AnyModel = Model | Tier4Model | Tier5Model


def load(
    model: AnyModel | str | Path,
    *,
    random: str | Iterable[str] = (),
    program_version: str | None = None,
    biomass_unit: str | None = None,
    numbers_unit: str | None = None,
) -> AnyModel:
    """Read a built-in model by name, or one from its main file, or from its folder or zip.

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
    if units := {k: v for k, v in (("biomass", biomass_unit), ("numbers", numbers_unit)) if v}:
        if isinstance(own, TierModel):
            raise InputError(f"{own.name} is not size-structured, so its tables must be in tonnes.")
        own = own.but(units=own.units.but(**units))
    if not random:
        return own
    if isinstance(own, TierModel):
        raise InputError(f"{own.name} is not size-structured, so no process can be made random.")
    from crabjax.model.editing.random import with_random

    return with_random(own, [random] if isinstance(random, str) else random)


def _read(model: str | Path, version: str | None) -> AnyModel:
    path = find_model(model)
    if version is None and (tier_model := read_tier_model(path)):
        return tier_model
    from crabjax.formats.load import load_model

    return load_model(path, None if version is None else str(version))
