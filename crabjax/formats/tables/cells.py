"""Numbers and years as people write them. A cell that cannot be read raises ValueError."""

import datetime
import functools
import math
import numbers
import re
from collections.abc import Iterable

import pandas as pd

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-", "\u2013", "\u2014"}
_PLAIN = re.compile(r"[+-]?\d+(?:e[+-]?\d+)?", re.ASCII)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?", re.ASCII
    )


_WRITTEN_WITH = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING
    return cell is None or cell is pd.NA or cell is pd.NaT or cell != cell


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that these cells prove: `0,15` proves a comma, `1,234` nothing."""
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


def number(cell: object, marks: set[str], separator: str = "") -> float:
    """The cell's value, given the decimal marks in use around it."""
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        value = float(cell)
    else:
        value = _written_number(str(cell), marks, separator)
    if not math.isfinite(value):
        raise ValueError("is not a finite number")
    return value


def year(cell: object) -> int:
    """A calendar year, or the first year of a crab year such as 2021/22."""
    if isinstance(cell, datetime.date):
        if (cell.month, cell.day) == (1, 1):
            return cell.year
        raise ValueError("is a date; Excel does this to crab years, so format the column as text")
    text = str(cell).strip().lstrip("'")
    if crab_year := re.fullmatch(r"(\d{4}) ?[/\u2013-] ?(\d{2}|\d{4})", text):
        first, second = crab_year.groups()
        if not str(int(first) + 1).endswith(second):
            raise ValueError("is not a crab year, which spans two consecutive years")
        return int(first)
    if plain := re.fullmatch(r"([12])[,. \u00a0\u202f]?(\d{3})(?:[.,]0+)?", text):
        return int("".join(plain.groups()))
    raise ValueError("is not a year such as 2021 or 2021/22")


def _written_number(text: str, marks: set[str], separator: str) -> float:
    readings = _readings(text)
    if not readings:
        if text.strip().endswith("%"):
            raise ValueError("is a percentage; write it as a fraction, such as 0.15 for 15%")
        raise ValueError("is not a number")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if len(marks) == 1:
        return readings[next(iter(marks))]
    if "." in text and not marks and separator != ";":
        return readings["."]
    low, high = sorted(readings.values(), key=abs)
    raise ValueError(f"could be {low:g} or {high:g}; write it without a thousands separator")


@functools.lru_cache(maxsize=2**16)  # a cell is read twice, and many are alike
def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark with which the text is a number."""
    text = text.strip().lower().lstrip("'").replace("\u2212", "-").replace("\u2019", "'")
    text = re.sub(r"[\u00a0\u2009\u202f]", " ", text)
    if _PLAIN.fullmatch(text):
        return dict.fromkeys(_WRITTEN_WITH, float(text))
    return {
        mark: float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _WRITTEN_WITH.items()
        if pattern.fullmatch(text)
    }
