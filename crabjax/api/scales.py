"""Between a parameter's natural value and the value that is stored and estimated."""

from typing import Any

import numpy as np

from crabjax.model.parameters import LOGIT_LIMIT

SCALE_COLUMNS = ("scale", "lower", "upper")  # of a table of estimates


def to_natural(stored: Any, scale: Any, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The natural values, and their slopes in the stored ones. The arguments broadcast."""
    scales = [np.asarray(scale) == name for name in ("log", "logit")]
    with np.errstate(all="ignore"):  # each form is also computed where it does not apply
        grown, share, span = np.exp(stored), 1 / (1 + np.exp(-stored)), upper - lower
        natural = np.select(scales, [grown, lower + span * share], stored)
        return natural, np.select(scales, [grown, span * share * (1 - share)], 1.0)


def to_stored(natural: np.ndarray, scale: str, lower: float, upper: float) -> np.ndarray:
    if scale == "logit":
        with np.errstate(divide="ignore"):
            logits = np.log(natural - lower) - np.log(upper - natural)
        return np.clip(logits, -LOGIT_LIMIT, LOGIT_LIMIT)
    return np.log(natural) if scale == "log" else natural
