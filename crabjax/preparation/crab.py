"""Measured crab: their weights, their maturity and the classes that they count in.

A table of crab has `sex`, `maturity` and `shell` ("" if unknown), `size`, `grams`, and the
number `measured` in each row. Its index is the line of the file that it came from.
"""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from crabjax.errors import InputError, InputWarning
from crabjax.preparation.recipe import Selection, Weight

Tables = dict[str, pd.DataFrame]
Shares = Float[np.ndarray, " crab"]
CLASSES = {"sex": ("male", "female"), "maturity": ("immature", "mature"), "shell": ("new", "old")}

_NEEDS = {
    "sex": "a SEX column",
    "shell": "a SHELL_CONDITION column",
    "maturity": "CLUTCH_SIZE for females; for males, the setting mature_males with SIZE, and for "
    "an ogive SHELL_CONDITION too",
    "size": "a SIZE column",
}


def remark(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


def place(rows: pd.DataFrame, mask: np.ndarray) -> str:
    lines = rows.index[mask]
    more = f" and {len(lines) - 1:,} more" if len(lines) > 1 else ""
    return f"{rows.attrs['source']}, {rows.attrs['place']} {lines[0]}{more}"


def size_bins(size: Float[np.ndarray, " crab"], edges: Sequence[float]) -> Int[np.ndarray, " crab"]:
    """Larger crab join the last bin. Smaller ones get the first, and must be given no share."""
    return np.clip(np.searchsorted(edges, size, "right") - 1, 0, len(edges) - 2)


def midpoints(edges: Sequence[float]) -> Float[np.ndarray, " size"]:
    return (np.asarray(edges[:-1]) + np.asarray(edges[1:])) / 2


@dataclass(frozen=True)
class Biology:
    edges: tuple[float, ...]
    weights: tuple[Weight, ...] = ()
    mature_males: Callable[[pd.DataFrame], Shares] | None = None  # the mature share of each

    def described(self, crab: pd.DataFrame) -> pd.DataFrame:
        """Adds `tonnes` per crab, and each crab's share in each class, or NaN if unknown."""
        added = {
            word: np.where(crab[kind] == "", np.nan, crab[kind] == word)
            for kind, words in CLASSES.items()
            for word in words
        }
        if self.mature_males is not None:
            unclassed = (added["male"] == 1) & np.isnan(added["mature"])
            added["mature"] = np.where(unclassed, self.mature_males(crab), added["mature"])
            added["immature"] = 1 - added["mature"]
        grams, size = crab["grams"].to_numpy(), crab["size"].to_numpy()
        for rule in self.weights:
            applies = ~np.isnan(size)
            for word in filter(None, (rule.sex, rule.maturity)):
                applies &= added[word] == 1
            grams = np.where(applies, rule.a * size**rule.b, grams)
        return crab.assign(tonnes=grams / 1e6, **added)

    def shares(
        self, name: str, crab: pd.DataFrame, chosen: Selection, by: Sequence[str] = ()
    ) -> list[tuple[dict[str, str], Shares]]:
        """The classes of a series, each with its labels and how much of each crab is in it."""
        size = crab["size"].to_numpy()
        if np.isnan(size).any() and (chosen.from_size or chosen.below_size):
            raise InputError(f"{crab.attrs['source']}: {name} needs {_NEEDS['size']}.")
        outside = (size < (chosen.from_size or self.edges[0])) | (
            size >= (chosen.below_size or np.inf)
        )
        words = {
            kind: (named,) if named else options
            for kind, options in CLASSES.items()
            if (named := getattr(chosen, kind)) or kind in by
        }
        classes, unknown = [], np.zeros(len(crab), bool)
        for labels in itertools.product(*words.values()):
            share = 1.0 - outside
            for word in labels:
                share = np.where((share == 0) | (crab[word] == 0), 0.0, share * crab[word])
            unknown |= np.isnan(share)
            classes.append((dict(zip(words, labels, strict=True)), np.nan_to_num(share)))
        if unknown.any():
            _report_unknown(name, crab, unknown, list(words))
        return classes

    def amounts(self, name: str, crab: pd.DataFrame, chosen: Selection, measure: str) -> Shares:
        """What each crab adds to a total, in tonnes or in crab."""
        share = self.shares(name, crab, chosen)[0][1]
        small = (crab["size"] < self.edges[0]).to_numpy()
        if chosen.from_size is None and small.any():
            unbounded = chosen.but(from_size=float(crab["size"].min()))
            if (left_out := small & (self.shares(name, crab, unbounded)[0][1] > 0)).any():
                remark(
                    f"{place(crab, left_out)}: left out of {name}, being under the first size "
                    f"edge, {self.edges[0]:g} mm. Set its from_size to choose where it starts."
                )
        if measure == "numbers":
            return share
        unweighed = ((share * crab["measured"] > 0) & crab["tonnes"].isna()).to_numpy()
        if unweighed.any():
            raise InputError(
                f"{place(crab, unweighed)}: {name} needs this crab's weight. Give "
                "CALCULATED_WEIGHT in grams, or a rule for it under 'weights'."
            )
        return share * crab["tonnes"].fillna(0.0).to_numpy()


def _report_unknown(name: str, crab: pd.DataFrame, unknown: np.ndarray, kinds: list[str]) -> None:
    """A few crab that nobody classed are left out. A whole sex of them is a missing input."""
    for kind in kinds:
        blank = crab[CLASSES[kind][0]].isna().to_numpy()
        groups = [crab[sex].to_numpy() == 1 for sex in CLASSES["sex"]] + [np.ones_like(blank)]
        if any((group & unknown).any() and blank[group].all() for group in groups):
            raise InputError(f"{crab.attrs['source']}: {name} needs {_NEEDS[kind]}.")
    remark(f"{place(crab, unknown)}: left out of {name}, with no known {' or '.join(kinds)}.")
