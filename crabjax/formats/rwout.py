"""`rwout.rep`, the report of the ADMB random-effects program, as survey rows."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.tables.grid import read_bytes
from crabjax.formats.text import decode

_NO_SURVEY = -9


@dataclass(frozen=True)
class _Block:
    line: int
    rows: list[tuple[int, list[float]]]


class Report:
    """Named blocks of numbers. Blocks that the smoother does not need are ignored."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._blocks: dict[str, list[_Block]] = {}
        block = _Block(0, [])
        for line, text in enumerate(decode(path, read_bytes(path)).split("\n"), start=1):
            words = text.partition("#")[0].split()
            try:
                numbers = [float(re.sub(r"\(ind\)$", "", word)) for word in words]
            except ValueError:
                if not words[0][0].isalpha():
                    raise InputError(f"{path}, line {line}: not a row of numbers.") from None
                block = _Block(line, [])
                self._blocks.setdefault(words[0], []).append(block)
            else:
                block.rows.extend([(line, numbers)] if numbers else [])

    @property
    def has_cpue(self) -> bool:
        return "srv_est_LL" in self._blocks

    def years(self, name: str = "yrs") -> list[int]:
        block = self._block(name)
        years = [value for _, row in block.rows for value in row]
        usable = all(year.is_integer() and 1000 <= year < 3000 for year in years)
        if not usable or len(set(years)) < len(years):
            raise InputError(f"{self.path}, line {block.line}: {name} must be distinct years.")
        return [int(year) for year in years]

    def survey(self, kind: str, strata: tuple[str, ...] | None) -> pd.DataFrame:
        """Rows of `strata, year, value, cv`. The strata name the columns, from the left."""
        suffix = "_LL" if kind == "cpue" else ""
        years = self.years(f"yrs_srv{suffix}")
        lines, value = self._matrix(f"srv_est{suffix}", len(years))
        log_sd = self._matrix(f"srv_sd{suffix}", len(years))[1]
        count = value.shape[1]
        if log_sd.shape != value.shape:
            raise InputError(f"{self.path}: srv_est{suffix} and srv_sd{suffix} differ in shape.")
        strata = strata or tuple(f"{kind}_strata_{j + 1}" for j in range(count))
        if len(set(strata)) != count or len(strata) != count:
            raise InputError(
                f"{self.path}: srv_est{suffix} has {count} columns, so {kind}_strata needs "
                f"{count} different names."
            )
        with np.errstate(over="ignore"):
            cv = np.sign(log_sd) * np.sqrt(np.expm1(log_sd**2))
        columns = {
            "strata": list(strata) * len(years),
            "year": np.repeat(years, count),
            "value": np.where(value == _NO_SURVEY, np.nan, value).ravel(),
            "cv": cv.ravel(),
        }
        rows = pd.DataFrame(columns, index=np.repeat(lines, count))
        rows.attrs.update(source=str(self.path), place="line")
        return rows

    def _block(self, name: str) -> _Block:
        first, *repeats = self._blocks.get(name, [_Block(0, [])])
        if not first.rows:
            raise InputError(f"{self.path}: the block {name} is missing or empty.")
        for repeat in repeats:
            if [row for _, row in repeat.rows] != [row for _, row in first.rows]:
                raise InputError(
                    f"{self.path}, line {repeat.line}: {name} appears again, with other values "
                    f"than at line {first.line}. Keep one."
                )
        return first

    def _matrix(self, name: str, years: int) -> tuple[list[int], np.ndarray]:
        block = self._block(name)
        rows = block.rows
        if len(rows) == 1 and years > 1:
            rows = [(rows[0][0], [value]) for value in rows[0][1]]
        if len(rows) != years or len({len(row) for _, row in rows}) > 1:
            raise InputError(
                f"{self.path}, line {block.line}: {name} needs a value for every stratum in "
                f"each of the {years} survey years."
            )
        return [line for line, _ in rows], np.array([row for _, row in rows])
