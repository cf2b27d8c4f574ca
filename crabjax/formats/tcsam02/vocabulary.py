"""The words, units and index blocks that all of TCSAM02's files share."""

import re
from typing import Any, NamedTuple

from crabjax.formats.admb.tokens import Tokens, quoted

BOOLEANS = {"TRUE": True, "FALSE": False}
SWITCHES = {"ON": True, "OFF": False}
SEXES: dict[str, Any] = {"MALE": "male", "FEMALE": "female", "ALL_SEX": None, "ALL": None}
MATURITIES = {"IMMATURE": "immature", "MATURE": "mature", "ALL_MATURITY": None, "ALL": None}
SHELLS = {"NEW_SHELL": "new", "OLD_SHELL": "old", "ALL_SHELL": None, "ALL": None}
ONE_SEX: dict[str, Any] = {"MALE": "male", "FEMALE": "female"}

_POUND = 1 / 2.20462262
TO_MILLIONS = {"ONES": 1e-6, "THOUSANDS": 1e-3, "MILLIONS": 1.0, "BILLIONS": 1e3}
TO_KG = {
    "GM": 1e-3,
    "KG": 1.0,
    "MT": 1e3,
    "THOUSANDS_MT": 1e6,
    "LBS": _POUND,
    "MILLIONS_LBS": 1e6 * _POUND,
}

_RANGE = re.compile(r"(-?\d{1,4})(?::(-?\d{1,4}))?", re.ASCII)


class Classes(NamedTuple):
    """None means all."""

    sex: Any = None
    maturity: Any = None
    shell: Any = None

    def holds(self, other: "Classes") -> bool:
        return all(mine in (None, theirs) for mine, theirs in zip(self, other, strict=True))

    @property
    def words(self) -> str:
        """As the program's reports write it."""
        axes = zip(self, (SEXES, MATURITIES, SHELLS), strict=True)
        return "/".join(next(k for k, v in words.items() if v == own) for own, words in axes)


def read_classes(tokens: Tokens) -> Classes:
    return Classes(
        tokens.choice("a sex", SEXES),
        tokens.choice("a maturity", MATURITIES),
        tokens.choice("a shell condition", SHELLS),
    )


def read_flag(tokens: Tokens, what: str) -> bool:
    return tokens.choice(what, BOOLEANS)


def read_version(tokens: Tokens, kind: str, *known: str) -> str:
    version = tokens.word("the version")
    if version not in known:
        tokens.fail(
            f"this {kind} file's version is {quoted(version)}; crabjax reads {' and '.join(known)}"
        )
    return version


def read_block(tokens: Tokens, low: int, high: int) -> tuple[int, ...]:
    """A block such as [1965:1984;1987]. Negative values count outwards from `low` and `high`."""
    text = tokens.word("a block such as [1965:1984;1987]")
    ranges = [_RANGE.fullmatch(piece) for piece in text[1:-1].split(";")]
    if text[0] + text[-1] != "[]" or not all(ranges) or len(ranges) > 1000:
        tokens.fail(f"expected a block such as [1965:1984;1987] but found {quoted(text)}")
    values: list[int] = []
    for match in filter(None, ranges):
        start, end = int(match[1]), int(match[2] or match[1])
        end = end if end >= 0 else high - 1 - end
        start = end if match[2] is None else start if start >= 0 else low + 1 + start
        if not 0 <= start <= end <= 9999:
            tokens.fail(f"in the block {quoted(text)}, {match[0]} is not a rising range")
        values += range(start, end + 1)
    return tuple(dict.fromkeys(values))
