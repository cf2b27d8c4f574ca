"""The names of units of biomass and of numbers."""

import re

POUNDS_PER_TONNE = 1000 / 0.45359237

_TONNES_IN = {
    **dict.fromkeys(("t", "mt", "tonne", "metricton"), 1.0),
    **dict.fromkeys(("lb", "pound"), 1 / POUNDS_PER_TONNE),
    "kt": 1000.0,
    "kg": 0.001,
}
_CRAB_IN = dict.fromkeys(("", "crab", "one", "number", "individual"), 1.0)
_MULTIPLES = {None: 1.0, "1000": 1e3, "thousand": 1e3, "million": 1e6}


def tonnes_in(unit: str) -> float | None:
    """For a unit such as "1000 t" or "millions of lbs"; None for one that is not known."""
    return _size_of(unit, _TONNES_IN)


def crab_in(unit: str) -> float | None:
    return _size_of(unit, _CRAB_IN) if unit.strip() else None


def _size_of(unit: str, known: dict[str, float]) -> float | None:
    words = re.sub(r"[\s_',]", "", unit.lower())
    parts = re.fullmatch(r"(?:(1000|thousand|million)s?(?:of)?)?([a-z]*?)s?", words)
    if parts is None or parts[2] not in known:
        return None
    return _MULTIPLES[parts[1]] * known[parts[2]]
