"""Names for an imported model's parameters and curves, and the formulas that join them."""

import keyword
import re
from collections.abc import Iterable

from crabjax.model.formula import FUNCTIONS, VARIABLES

_LONGEST_NAME = 80


class Names:
    """Hands out names that are valid in a formula and never repeat."""

    def __init__(self) -> None:
        self._taken = {*FUNCTIONS, *VARIABLES, *keyword.kwlist}

    def new(self, *parts: object) -> str:
        words = re.findall(r"[A-Za-z0-9]+", " ".join(str(part) for part in parts if part))
        stem = "_".join(words)[:_LONGEST_NAME].rstrip("_")
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        name, number = stem, 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name


def added(terms: Iterable[str | None]) -> str:
    """The sum of the terms that are present."""
    return " + ".join(filter(None, terms)) or "0"


def multiplied(factors: Iterable[str | None]) -> str | float:
    """The product of the factors that are present."""
    return " * ".join(filter(None, factors)) or 1.0


def exp_of(terms: Iterable[str | None]) -> str | None:
    """The exponential of a sum, or nothing if no term is present."""
    total = added(terms)
    return None if total == "0" else f"exp({total})"


def from_phase(first: int) -> str:
    """A formula that is 0 before a phase and 1 from it on."""
    return f"min(max(phase - {first - 1}, 0), 1)"
