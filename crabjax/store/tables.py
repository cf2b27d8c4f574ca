"""The tables of a result folder, read back as they were before they were written."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from crabjax.errors import InputError

# These hold users' names and sets of years, which may look like numbers.
_TEXT = "series fleet group crab years name strata source result component over unit joined_to Year"
_GUARD = re.compile(r"^'(?=[=+\-@\t\r])")  # against a spreadsheet's formulas


class SavedTables(Mapping[str, pd.DataFrame]):
    """By name. Each is read when it is first asked for."""

    def __init__(self, folder: Path) -> None:
        self._files = {file.stem: file for file in sorted(folder.glob("[!.]*.csv"))}
        self._read: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._read:
            self._read[name] = _table_in(self._files[name])
        return self._read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._files

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)


def _table_in(file: Path) -> pd.DataFrame:
    text = dict.fromkeys(_TEXT.split(), str)
    try:
        table = pd.read_csv(file, dtype=text, keep_default_na=False, na_values=[""])
    except ValueError as error:
        raise InputError(f"{file} is damaged, and cannot be read ({error}).") from None
    for name in table.columns.intersection(list(text)):
        table[name] = table[name].fillna("").str.replace(_GUARD, "", regex=True)
    return table
