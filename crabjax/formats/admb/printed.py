"""Numbers as another program printed them, with the digits that it kept."""

import math
from typing import NamedTuple

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


class Printed(NamedTuple):
    value: float
    decimals: int

    @property
    def rounding(self) -> float:
        return 0.5 * 10.0**-self.decimals


class Component(NamedTuple):
    name: str
    terms: tuple[str, ...]  # the groups of our terms that it sums
    printed: Printed


def printed(text: str) -> Printed:
    if not math.isfinite(float(text)):
        return Printed(math.nan, 0)
    digits, _, exponent = text.lower().partition("e")
    decimals = len(digits.partition(".")[2]) - float(exponent or 0)
    return Printed(float(text), int(min(max(decimals, -300), 300)))
