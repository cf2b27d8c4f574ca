"""The determinations of stock status, and the buffered ABC."""

import math

from crabjax.model.units import POUNDS_PER_TONNE

MSST_SHARE = 0.5
AVERAGE_CATCH_SHARE = 0.9
"""The maximum ABC as a share of an OFL that is an average catch."""


def level(status_ratio: float, beta: float) -> str:
    """Which part of the control rule applies at this MMB over B_MSY."""
    return "a" if status_ratio > 1 else "b" if status_ratio > beta else "c"


def msst(b_msy: float, share: float = MSST_SHARE) -> float:
    """The minimum stock size threshold."""
    return share * b_msy


def overfished(mmb: float, b_msy: float, share: float = MSST_SHARE) -> bool:
    return bool(mmb < msst(b_msy, share))


def overfishing(total_catch: float, ofl: float) -> bool:
    """Whether a year's catch mortality exceeded the OFL that was set for it."""
    return bool(total_catch > ofl)


def buffered_abc(ofl: float, buffer: float | None, max_abc: float = math.inf) -> float:
    """NaN if the maximum is, for then nothing shows that the buffer is enough."""
    return min(max_abc, (1 - (buffer or 0.0)) * ofl)


def million_pounds(tonnes: float) -> float:
    return tonnes * POUNDS_PER_TONNE / 1e6
