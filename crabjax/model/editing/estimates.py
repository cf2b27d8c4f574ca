"""Estimates that outlive their fit, as the start of another model's."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Earlier:
    """What a model from a result folder remembers. Its own start values stay as they were."""

    estimates: Mapping[str, float]  # stored values
    folder: Path | None = None  # None once the model has been varied
    digest: str = ""  # of the model as it was saved


def carried(stored: Mapping[str, float], before: Any, after: Any) -> dict[str, float]:
    """Values of `before`, for the elements that `after` estimates: on its scales, in its bounds."""
    table, found = after.elements().set_index("name"), {}
    table = table[table["phase"] > 0] if "phase" in table else table
    for element in filter(table.index.__contains__, stored):
        found[element] = value = stored[element]
        if hasattr(after, "parameters") and hasattr(before, "parameters"):
            old, new = (model.parameters[element.partition("[")[0]] for model in (before, after))
            if (old.scale, old.lower, old.upper) != (new.scale, new.lower, new.upper):
                natural = np.clip(old.natural(np.asarray(value)), new.lower, new.upper)
                found[element] = float(new.stored(natural))
    return {name: value for name, value in found.items() if np.isfinite(value)}
