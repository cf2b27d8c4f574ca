"""Reads a positional ADMB input file, token by token, and says where it went wrong."""

import copy
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NoReturn, Self, TypeVar

import numpy as np
from pydantic import ValidationError

from crabjax.errors import DepartureWarning, InputError, InputWarning
from crabjax.formats.admb.printed import NUMBER, Printed, printed
from crabjax.formats.bundle import Bundle

T = TypeVar("T")

_NUMBER = re.compile(NUMBER, re.ASCII)
_RUN_TOGETHER = re.compile(r"([\d.]+)[^\d.eE+-]([\d.]+)")
_COMMENT_AT_TOKEN = re.compile(r"(?<!\S)#.*")


class Tokens:
    """`what` arguments finish the sentence "expected ...", as in "the number of fleets"."""

    def __init__(self, bundle: Bundle, name: str, comments_anywhere: bool = False) -> None:
        self.bundle, self.name, self.file = bundle, name, bundle.shown(name)
        self.section = ""  # named in messages
        self.position = 0
        self.furthest = 0  # how far a reading got before it last went back
        self.refusal: str | None = None
        self.ended = False  # whether the end was found where the layout puts it
        self._tokens: list[str] = []
        self._lines: list[int] = []
        for number, line in enumerate(bundle.text(name).split("\n"), 1):
            kept = line.partition("#")[0] if comments_anywhere else _COMMENT_AT_TOKEN.sub("", line)
            words = kept.split()
            self._tokens += words
            self._lines += [number] * len(words)

    def rewound(self) -> Self:
        """The same file from its start, to read it another way."""
        fresh = copy.copy(self)
        fresh.section, fresh.position, fresh.furthest, fresh.refusal = "", 0, 0, None
        fresh.ended = False
        return fresh

    @contextmanager
    def back_at(self, position: int) -> Iterator[None]:
        """Return to values whose meaning came later in the file."""
        self.furthest, self.position = self.position, position
        yield
        self.position = self.furthest

    @property
    def left(self) -> int:
        return len(self._tokens) - self.position

    @property
    def where(self) -> str:
        """The place of the token last read."""
        return self.at(self.position - 1)

    def at(self, position: int) -> str:
        line = self._lines[min(max(position, 0), len(self._lines) - 1)] if self._lines else 1
        return f"{self.file}, line {line}"

    def refuse(self, cause: str) -> None:
        """Note a fault that leaves the file readable, so that reading on can confirm its layout."""
        section = f" ({self.section})" if self.section else ""
        self.refusal = self.refusal or f"{self.where}{section}: {cause}."

    def fail(self, cause: str) -> NoReturn:
        self.refuse(cause)
        raise InputError(self.refusal)

    def warn(self, cause: str, category: type[InputWarning] = InputWarning) -> None:
        warnings.warn(f"{self.where}: {cause}.", category, stacklevel=2)

    def depart(self, cause: str) -> None:
        self.warn(cause, DepartureWarning)

    def finish(self) -> None:
        """Values after the last that is needed are usually rows that a count leaves out."""
        if self.left:
            self.position += 1
            self.warn("this and what follows are not read; a count above may be too low")

    def peek(self, ahead: int = 0) -> str:
        return self._tokens[self.position + ahead] if ahead < self.left else ""

    def word(self, what: str) -> str:
        if not self.left:
            self.fail(f"the file ends where {what} should be; it may be cut short")
        self.position += 1
        return self._tokens[self.position - 1]

    def expect(self, keyword: str) -> None:
        found = self.word(f"'{keyword}'")
        if found.lower() != keyword.lower():
            self.fail(
                f"expected '{keyword}' but found {quoted(found)}; a value before it may be "
                "missing or extra, or a count wrong"
            )

    def choice(self, what: str, meanings: Mapping[str, T]) -> T:
        found = self.word(what)
        for word, meaning in meanings.items():
            if word.lower() == found.lower():
                return meaning
        self.fail(f"expected {what} ({', '.join(meanings)}) but found {quoted(found)}")

    def number(self, what: str, low: float = -math.inf, high: float = math.inf) -> float:
        found = self.word(what)
        match = _NUMBER.match(found)
        # ADMB drops whatever follows a number. Only a stray stop or comma is safe to drop.
        if match is None or found[match.end() :] not in ("", ".", ",", ";"):
            self.fail(f"expected {what}, a number, but found {quoted(found)}")
        if found[match.end() :] == ".":
            self.warn(f"'{found}' is read as {match[0]}")
        value = float(match[0])
        if not (math.isfinite(value) and low <= value <= high):
            limits = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            self.fail(f"{what} is {found}; it must be {limits if low > -math.inf else 'finite'}")
        return value

    def printed(self, what: str) -> Printed:
        text = self.peek()
        self.number(what)
        return printed(text.rstrip(".,;"))

    def part_numbers(self, why: str) -> None:
        """If a stray letter joins the next two numbers, read it as a space, and warn."""
        if match := _RUN_TOGETHER.fullmatch(self.peek()):
            self._tokens[self.position : self.position + 1] = match.groups()
            self._lines.insert(self.position, self._lines[self.position])
            where, found = self.at(self.position), quoted(match[0])
            message = f"{where}: {found} is read as {match[1]} and {match[2]}, since {why}."
            warnings.warn(message, InputWarning, stacklevel=2)

    def integer(self, what: str, low: int = -(10**9), high: int = 10**9) -> int:
        value = self.number(what, low, high)
        if value != int(value):
            self.fail(f"expected {what}, a whole number, but found {value:g}")
        return int(value)

    def code(self, what: str, allowed: Sequence[int]) -> int:
        value = self.integer(what)
        if value not in allowed:
            self.fail(f"{what} is {value}; it must be one of {', '.join(map(str, allowed))}")
        return value

    def count(self, what: str, most: int = 10**6, least: int = 0) -> int:
        return self.integer(f"the number of {what}", least, most)

    def year(self, what: str = "a year") -> int:
        return self.integer(what, 1, 9000)

    def numbers(self, count: int, what: str, low: float = -math.inf) -> np.ndarray:
        return np.array([self.number(what, low) for _ in range(count)], float)

    def integers(self, count: int, what: str, low: int = -(10**9), high: int = 10**9) -> list[int]:
        return [self.integer(what, low, high) for _ in range(count)]

    def edges(self, count: int) -> tuple[float, ...]:
        edges = self.numbers(count, "a bin edge", 0)
        if not (np.diff(edges) > 0).all():
            self.fail("the bin edges must increase")
        return tuple(edges.tolist())

    def named_file(self, what: str) -> str:
        return self.bundle.find(self.word(what), self.name, self.where)


def quoted(token: str) -> str:
    return repr(token if len(token) <= 60 else token[:57] + "...")


@contextmanager
def located(where: str) -> Iterator[None]:
    """Turns a setting that fails validation into bad input at `where`."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        field = f"{first['loc'][0]}: " if first["loc"] else ""
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(f"{where}: {field}{cause}.") from None
