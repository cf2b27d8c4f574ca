"""What the checks of input find, and the signs of a slip in any series of numbers by year."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from crabjax.model.settings import Within

ODD = {"index": 4, "catch": 6, "cv": 4, "sample_size": 6}  # times the nearest years' values
LARGEST_CATCH, SMALLEST_CATCH = 3, 1 / 300  # times the largest biomass that a survey saw
_NEIGHBOURS = 4
_SPREADS = 3.0  # times a series' usual distance from its neighbours
_FAR = 6  # years without any data


class Remark(NamedTuple):
    """A sentence that starts with its place. Input that is not impossible is only unlikely."""

    text: str
    impossible: bool = False


def unusual(where: str, value: float, limits: Within) -> Iterator[Remark]:
    if limits.usual and not limits.usual[0] <= value <= limits.usual[1]:
        low, high = limits.usual
        yield Remark(f"{where}: it is about {value:.3g}, where {low:g} to {high:g} is usual.")


def odd_values(
    rows: pd.DataFrame, column: str, what: str, factor: float, below: float | None = None
) -> Iterator[Remark]:
    """Values `factor` times those of the nearest years, or more in a series that jumps about.

    `rows` have a `year` and a `where`. `below` is the factor for small values, if that differs.
    A step to a new level is not odd.
    """
    rows = rows[rows[column] > 0].sort_values("year", kind="stable")
    logs, years = np.log(rows[column].to_numpy(float)), rows["year"].to_numpy()
    if len(logs) <= _NEIGHBOURS:
        return
    apart = np.abs(years - years[:, None]) + np.diag(np.full(len(years), np.inf))
    near = logs[np.argsort(apart, kind="stable")[:, :_NEIGHBOURS]]
    excess = logs - np.median(near, 1)
    limit = max(np.log(factor), _SPREADS * np.quantile(np.abs(excess), 0.75))
    rises = np.diff(logs)
    # How far each value is beyond both of the years beside it.
    up, down = (
        np.fmin(np.append(np.nan, sign * rises), np.append(-sign * rises, np.nan))
        for sign in (1, -1)
    )
    high, low = (excess > limit) & (up > limit / 2), (-excess > limit) & (down > limit / 2)
    high |= logs - np.sort(logs)[-2] > np.log(3 * factor)  # however much the series jumps
    for i in np.flatnonzero(high | (low & (-excess > np.log(below or factor)))):
        ratio, row = np.exp(abs(excess[i])), rows.iloc[i]
        size = f"{ratio:,.0f} times" if high[i] else f"1/{ratio:,.0f} of"
        yield Remark(
            f"{row['where']}: {what} in {row['year']} is {row[column]:g}, about {size} that of the "
            "nearest years. Check its unit and decimal point."
        )


def year_out_of_order(rows: pd.DataFrame, what: str) -> Iterator[Remark]:
    """The one year that breaks the order in which a series is otherwise written."""
    rows = rows[rows["year"] != rows["year"].shift()]
    years = rows["year"].to_numpy()
    if len(years) <= _NEIGHBOURS or (np.diff(years) > 0).sum() != len(years) - 2:
        return
    fall = int(np.flatnonzero(np.diff(years) < 0)[0])
    culprits = [i for i in (fall, fall + 1) if (np.diff(np.delete(years, i)) >= 0).all()]
    if len(culprits) == 1:  # two are neighbours that were exchanged
        where, year = rows[["where", "year"]].iloc[culprits[0]]
        yield Remark(f"{where}: the year {year} is out of order in {what}. Check that it is meant.")


def far_years(rows: pd.DataFrame) -> Iterator[Remark]:
    """A first or last year that stands alone, long before or after all of the rest."""
    years = np.unique(rows["year"])
    for year, nearest in (years[:2], years[:-3:-1]) if len(years) > _NEIGHBOURS else ():
        if abs(year - nearest) > max(_FAR, 3 * np.median(np.diff(years))):
            where = rows.loc[rows["year"] == year, "where"].iloc[0]
            yield Remark(
                f"{where}: the year {year} is far from all other data, whose nearest year is "
                f"{nearest}. The model is stretched to reach it."
            )


def plain_spelling(name: str) -> str:
    """Without case, spaces or stops. Those between digits, and signs such as <, mean something."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<!\d)[\s.,;:'*_]|[\s.,;:'*_](?!\d)|(?<=[^\W\d])-", "", name)


def alike(names: Iterable[str], slips_too: bool = False) -> Iterator[Sequence[str]]:
    """Pairs that differ only in spelling or, with `slips_too`, by a slip of a letter or two."""
    plain = {name: plain_spelling(name) for name in names}
    if len(set(plain.values())) == len(plain) and not slips_too:
        return
    for (one, a), (other, b) in combinations(plain.items(), 2):
        digits = re.findall(r"\d+", a) == re.findall(r"\d+", b)
        if a == b or (slips_too and digits and difflib.SequenceMatcher(None, a, b).ratio() > 0.8):
            yield one, other
