"""The determinations of stock status, and the buffered ABC."""

import math
import re

POUNDS_PER_TONNE = 1000 / 0.45359237
AVERAGE_CATCH_SHARE = 0.9
"""The maximum ABC as a share of an OFL that is an average catch."""

_TONNES_IN = {
    **dict.fromkeys(("t", "mt", "tonne", "metricton"), 1.0),
    **dict.fromkeys(("lb", "pound"), 1 / POUNDS_PER_TONNE),
    "kt": 1000.0,
    "kg": 0.001,
}
_MULTIPLES = {None: 1.0, "1000": 1e3, "thousand": 1e3, "million": 1e6}


def level(status_ratio: float, beta: float) -> str:
    """Which part of the control rule applies at this MMB over B_MSY."""
    return "a" if status_ratio > 1 else "b" if status_ratio > beta else "c"


def msst(b_msy: float) -> float:
    """The minimum stock size threshold."""
    return b_msy / 2


def overfished(mmb: float, b_msy: float) -> bool:
    return bool(mmb < msst(b_msy))


def overfishing(total_catch: float, ofl: float) -> bool:
    """Whether a year's catch mortality exceeded the OFL that was set for it."""
    return bool(total_catch > ofl)


def buffered_abc(ofl: float, buffer: float | None, max_abc: float = math.inf) -> float:
    """NaN if the maximum is, for then nothing shows that the buffer is enough."""
    return min(max_abc, (1 - (buffer or 0.0)) * ofl)


def million_pounds(tonnes: float) -> float:
    return tonnes * POUNDS_PER_TONNE / 1e6


def tonnes_in(unit: str) -> float | None:
    """For a unit such as "1000 t" or "millions of lbs"; None for one that is not known."""
    words = re.sub(r"[\s_',]", "", unit.lower())
    parts = re.fullmatch(r"(?:(1000|thousand|million)s?(?:of)?)?([a-z]+?)s?", words)
    if parts is None or parts[2] not in _TONNES_IN:
        return None
    return _MULTIPLES[parts[1]] * _TONNES_IN[parts[2]]
