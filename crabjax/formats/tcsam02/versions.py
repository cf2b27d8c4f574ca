"""The versions of TCSAM02 whose files are read, and how their arithmetic differs."""

import math
from typing import NamedTuple

from crabjax.errors import InputError


class Version(NamedTuple):
    name: str  # the date from which it was in use
    options: str  # the stamp of its options file
    last_assessment: float  # the year
    # A class's tables all count in a year if one of them does, and stand for the whole class.
    whole_classes: bool
    sizes_as_share_of_all_crab: bool


# The arithmetic changed on 1 October 2024, with no new stamp.
VERSIONS = (
    Version("2023.03.07", "2023.03.07", math.inf, True, True),
    Version("2024.08.07", "2024.08.07", 2024, True, True),
    Version("2024.10.01", "2024.08.07", math.inf, False, False),
)


def versions_with(options: str, assessed: int, chosen: str | None) -> list[Version]:
    """Those that an options file and an assessment year allow, or the one that was asked for."""
    if chosen is None:
        return [v for v in VERSIONS if v.options == options and assessed <= v.last_assessment]
    if named := [version for version in VERSIONS if version.name == chosen.replace("-", ".")]:
        return named
    known = ", ".join(version.name for version in VERSIONS)
    raise InputError(f"There is no TCSAM02 version {chosen}; choose from {known}.")
