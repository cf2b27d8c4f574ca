"""ADMB's parameter files: .par and .pin text, and binary .bar."""

import re
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path

import numpy as np

from crabjax.errors import InputError
from crabjax.formats.admb.printed import Printed
from crabjax.formats.admb.tokens import Tokens
from crabjax.formats.bundle import Bundle
from crabjax.model.sections import Origin
from crabjax.model.stock import Model

_LABEL = re.compile(r"^#\s*(\w+(?:\[\d+\])?):\s*$")
_LEAST_DECIMALS = 5


def read_par(model: Model, path: Path) -> dict[str, float]:
    """Stored values by element name, fixed parameters included."""
    return {name: one.value for name, one in read_printed(model, path).items()}


def read_printed(model: Model, path: Path) -> dict[str, Printed]:
    origin, (bundle, name) = origin_of(model, path), Bundle.holding(path)
    if path.suffix.lower() == ".bar":
        content = bundle.read(name)
        numbers = np.frombuffer(content[: len(content) // 8 * 8], "<f8")
        if len(content) % 8 or not np.isfinite(numbers).all():
            raise InputError(f"{path}: this is not a whole binary parameter file.")
        values, difference = [Printed(number, 300) for number in numbers.tolist()], ""
    else:
        tokens = Tokens(bundle, name, comments_anywhere=True)
        idle = {k for k, slot in enumerate(origin.slots) if slot.element is None}
        values = [_value(tokens, k in idle) for k in range(tokens.left)]
        # ADMB drops a number's last zeros.
        values = [one._replace(decimals=max(one.decimals, _LEAST_DECIMALS)) for one in values]
        difference = _first_wrong_label(origin, bundle.text(name))
    if len(values) != len(origin.slots):
        raise InputError(
            f"{path}: the file holds {len(values)} values, but this model has "
            f"{len(origin.slots)}, fixed ones included. It is cut short or from another model."
            f"{difference}"
        )
    if difference:
        raise InputError(f"{path}: the file is from another model.{difference}")
    pairs = zip(origin.slots, values, strict=True)
    return {slot.element: value for slot, value in pairs if slot.element is not None}


def _value(tokens: Tokens, idle: bool) -> Printed:
    if idle and tokens.peek().lower().lstrip("-") in ("inf", "nan"):  # the logarithm of a filler
        tokens.position += 1
        return Printed(0.0, 0)
    return tokens.printed("a parameter's value")


def par_text(model: Model, stored: Mapping[str, float], path: Path) -> str:
    """A file that the original program takes as a .pin, with every digit of each value."""
    origin = origin_of(model, path)
    lines = [f"# Parameters of {' '.join(model.name.split())}, written by crabjax"]
    for label, slots in groupby(origin.slots, lambda slot: slot.label):
        values = (stored[s.element] if s.element else s.placeholder for s in slots)
        lines += [f"# {label}:", " ".join(repr(float(value)) for value in values)]
    return "\n".join(lines) + "\n"


def origin_of(model: Model, path: Path) -> Origin:
    names = {slot.element for slot in model.origin.slots} - {None} if model.origin else None
    own = set(model.elements()["name"])
    if names and (model.random or model.covariates):  # these add parameters of their own
        own &= names
    if model.origin is None or names != own:
        raise InputError(
            f"{path}: an ADMB parameter file lists values by position, so it fits only an imported "
            "model with its original parameters. Use the estimates.csv of a fit instead."
        )
    return model.origin


def _first_wrong_label(origin: Origin, text: str) -> str:
    """Labels are checked only where the file names its groups as this model does."""
    found = [
        (match[1], number)
        for number, line in enumerate(text.split("\n"), 1)
        if (match := _LABEL.match(line))
    ]
    expected = [label for label, _ in groupby(slot.label for slot in origin.slots)]

    def groups(labels: list[str]) -> set[str]:
        return {label.partition("[")[0] for label in labels}

    if groups([label for label, _ in found]) == groups(expected):
        for (label, line), wanted in zip(found, expected, strict=False):
            if label != wanted:
                return f" Line {line} has {label} where {wanted} should be."
    return ""
