"""Sets of years or size bins, written as in R: "1965:1984, 1987, last-4:last"."""

import functools
import re
from collections.abc import Iterable

_END = r"(?:(?:first|last)(?:[+-]\d{1,4})?|\d{1,4})"
_RANGE = re.compile(rf"all|{_END}(?::{_END}?)?")

CATCH = re.compile(r"catch\(([^(),]*)(?:,([^(),]*))?\)")
WORD = re.compile(r"\b(?!(?:first|last|all)\b)[^\W\d]\w*")


def check_ranges(text: str, named: bool = False) -> str:
    """If `named`, it may also hold the names of blocks, catch(FLEET) and &."""
    if not is_plain(WORD.sub("1", CATCH.sub("1", text)).replace("&", ",") if named else text):
        raise ValueError(
            f"'{text}' is not a set of years or bins. Write ranges such as "
            "'1982:1990, 1995, 2005:', 'last-4:last' or 'all'"
        )
    return text


@functools.lru_cache(maxsize=4096)
def is_plain(text: str) -> bool:
    return all(_RANGE.fullmatch(piece) for piece in _pieces(text))


@functools.lru_cache(maxsize=4096)
def expand(text: str, first: int, last: int, open_end: int | None = None) -> tuple[int, ...]:
    """The values in the order written. "all" and "2005:" run to `open_end`, or to `last`."""
    open_end = last if open_end is None else open_end

    def number(word: str) -> int:
        for name, base in (("first", first), ("last", last)):
            if word.startswith(name):
                return base + int(word.removeprefix(name) or 0)
        return int(word)

    values: list[int] = []
    for piece in _pieces(text):
        start, colon, end = ("first:" if piece == "all" else piece).partition(":")
        stop = number(end) if end else open_end if colon else number(start)
        values.extend(range(number(start), stop + 1))
    return tuple(dict.fromkeys(values))


def as_ranges(values: Iterable[int]) -> str:
    """The shortest text that expands to `values`."""
    runs: list[list[int]] = []
    for value in values:
        if runs and value == runs[-1][1] + 1:
            runs[-1][1] = value
        else:
            runs.append([value, value])
    return ", ".join(str(a) if a == b else f"{a}:{b}" for a, b in runs)


def _pieces(text: str) -> list[str]:
    return text.replace(" ", "").split(",")
