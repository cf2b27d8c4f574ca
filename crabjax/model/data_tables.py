"""The tidy tables of a size-structured model, and their columns."""

from collections.abc import Iterator, Mapping

import pandas as pd

from crabjax.model.observations import KINDS, REQUIRED

COLUMNS = {name: kind.columns for name, kind in KINDS.items()}
COLUMNS["effort"] = dict.fromkeys(("fleet", "year", "effort"), REQUIRED)
UNIQUE = {name: kind.unique for name, kind in KINDS.items() if kind.unique}
UNIQUE["effort"] = ("fleet", "year")
TEXT_COLUMNS = ("series", "season", "fleet", "sex", "maturity", "shell", "where")
WHOLE_COLUMNS = ("year", "years_at_liberty", "growth_year")


class Tables(Mapping[str, pd.DataFrame]):
    """Hands out copies, so that no edit of one can reach a model or a fit of it."""

    def __init__(self, tables: dict[str, pd.DataFrame]) -> None:
        self._tables = tables

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._tables[name].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __or__(self, other: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        return {**self, **other}


def complete_tables(tables: Mapping[str, pd.DataFrame]) -> Tables:
    """Every table with every column. An optional `where` column locates rows in messages."""
    unknown = sorted(set(tables) - set(COLUMNS))
    if unknown:
        raise ValueError(f"'{unknown[0]}' is not a table; choose from {', '.join(COLUMNS)}")
    return Tables({name: _complete(name, tables.get(name)) for name in COLUMNS})


def _complete(name: str, table: pd.DataFrame | None) -> pd.DataFrame:
    columns = {**COLUMNS[name], "where": ""}
    if table is None or table.empty:
        table = pd.DataFrame({column: [] for column in columns})
    for column in table.columns:
        if column not in columns:
            raise ValueError(f"the {name} table has an unknown column, '{column}'")
    table = table.reset_index(drop=True)
    filled = {}
    for column, default in columns.items():
        if column not in table and default is REQUIRED:
            raise ValueError(f"the {name} table needs the column '{column}'")
        values = table[column] if column in table else pd.Series(default, index=table.index)
        if default is not REQUIRED:
            values = values.fillna(default)
        filled[column] = _typed(values, column, name)
    return pd.DataFrame(filled)


def _typed(values: pd.Series, column: str, table: str) -> pd.Series:
    if column in TEXT_COLUMNS:
        return values.astype(str).astype(object)
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"the {table} table's '{column}' column must hold numbers") from None
    if column not in WHOLE_COLUMNS:
        return numbers
    if not ((numbers % 1 == 0) & (numbers.abs() < 1e9)).all():
        raise ValueError(f"the {table} table's '{column}' column must hold whole numbers")
    return numbers.astype(int)
