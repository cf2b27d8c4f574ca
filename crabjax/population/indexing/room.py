"""Spare room in a model's arrays, so that an edit or a new year leaves their shapes as they were.

A compiled program serves only arrays of its own shapes. So each axis is made a little longer than
it need be, and that length is remembered for the next model with the same parts.
"""

import contextlib
import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from crabjax.model.observations import KINDS
from crabjax.model.stock import Model
from crabjax.store.cache import cache_folder
from crabjax.store.files import digest, keep_if_possible

T = TypeVar("T")
_YEARS_AHEAD = 3  # of an axis's mean growth; it grows faster than that in recent years


class Room:
    """Call it with an axis's name and length, for the length to give it. By default, the same."""

    def __init__(self, model: Model | None = None) -> None:
        self.spare = model is not None
        if model is not None:
            parts = [
                (kind, one.name) for kind in ("fleets", *KINDS) for one in getattr(model, kind)
            ]
            name = digest(parts, list(model.parameters), model.first_year, model.size_edges)
            self._file, self._years = cache_folder() / "rooms" / name, len(model.years_in("all"))

    def __call__(self, axis: str, needed: int, spare: int = 4) -> int:
        if not (self.spare and needed):
            return needed
        lengths = _remembered(self._file)
        if not needed <= lengths.get(axis, 0) <= 1.25 * needed + 8 * spare:
            lengths[axis] = (
                needed + spare + _YEARS_AHEAD * needed // self._years * (axis != "years")
            )
            keep_if_possible(self._file, json.dumps(lengths).encode())
        return lengths[axis]

    def padded(self, axis: str, items: Sequence[T], filler: T | None = None) -> list[T]:
        """With `filler` in the spare places, or else the last item again."""
        spare = range(self(axis, len(items)) - len(items))
        return [*items, *(items[-1] if filler is None else filler for _ in spare)]


@functools.cache
def _remembered(file: Path) -> dict[str, int]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        return {axis: int(length) for axis, length in dict(json.loads(file.read_bytes())).items()}
    return {}
