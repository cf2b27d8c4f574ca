"""The tables beside a model.toml, and tables of parameter values."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax.errors import InputError, InputWarning, unknown
from crabjax.formats.bundle import Bundle
from crabjax.formats.tables.read import LARGEST_CV, YEAR, Column, locate, located, read_table
from crabjax.model.data_tables import COLUMNS, TEXT_COLUMNS, UNIQUE, WHOLE_COLUMNS
from crabjax.model.observations import REQUIRED, YEARLY
from crabjax.model.stock import Model

_CLASS_WORDS = {
    "sex": {"m": "male", "males": "male", "f": "female", "females": "female"},
    "maturity": {},
    "shell": {"new_shell": "new", "new shell": "new", "old_shell": "old", "old shell": "old"},
}
_REMARKS = {"note", "notes", "comment", "comments", "source", "where"}


class File(NamedTuple):
    bundle: Bundle
    name: str


Source = File | pd.DataFrame


def read_columns(source: Source, columns: list[Column], label: str, **options: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return read_table(source, columns, label=label, **options)
    path = Path(source.bundle.shown(source.name))
    return read_table(path, columns, content=source.bundle.read(source.name), **options)


def read_data(
    kind: str, source: Source, names: Mapping[str, Iterable[str]], calendar_years: bool
) -> pd.DataFrame:
    """`names` holds the spelling of each series, fleet and season."""
    columns = [YEAR if calendar_years else Column("year", "integer")] * ("year" in COLUMNS[kind])
    for name, default in COLUMNS[kind].items():
        form: Any = "text" if name in TEXT_COLUMNS else "number"
        form = "integer" if name in WHOLE_COLUMNS else form
        if name != "year":
            columns.append(Column(name, form, default is REQUIRED, default is not REQUIRED))
    others = Column("", "text", blank=True)
    table = read_columns(source, columns, f"the {kind} table", others=others)
    for heading in [name for name in table if name not in COLUMNS[kind]]:
        if str(heading).casefold() not in _REMARKS and not str(heading).startswith(("X", "...")):
            cause = unknown("column", str(heading).casefold(), COLUMNS[kind])
            warnings.warn(f"{table.attrs['source']}: {cause}", InputWarning, stacklevel=2)
        del table[heading]
    for column in table.columns.intersection(list(TEXT_COLUMNS)):
        spelt = {str(name).casefold(): name for name in names.get(column, ())}
        table[column] = table[column].map({c: _spelt(c, column, spelt) for c in set(table[column])})
    return located(table)


def _spelt(cell: str, column: str, names: Mapping[str, str]) -> str:
    if column in _CLASS_WORDS:
        return {"all": "", **_CLASS_WORDS[column]}.get(cell.casefold(), cell.casefold())
    # A name that a spreadsheet would take for a formula is written after an apostrophe.
    matches = (names.get(text.casefold()) for text in (cell, cell.removeprefix("'")))
    return cell if cell in names.values() else next(filter(None, matches), cell)


def repeated_rows(model: Model) -> Iterator[str]:
    """Those that `doubtful_rows` cannot see, since one copy names the season that is implied."""
    for kind in YEARLY:
        table, series = model.tables[kind], {one.name: one for one in getattr(model, kind)}
        if table["season"].nunique() > 1:
            keys = list(zip(table["series"], table["season"], table["year"], strict=True))
            seasons = {
                (name, named, year): model.season_of(
                    series[name].fleet, named or series[name].season, year
                )
                for name, named, year in set(keys)
            }
            yield from _repeats(kind, table.assign(season=[seasons[key] for key in keys]))


def _repeats(kind: str, table: pd.DataFrame) -> Iterator[str]:
    first = table.groupby(list(UNIQUE[kind]))["where"].transform("first")
    repeats = table["where"] != first
    for where, earlier in zip(table["where"][repeats], first[repeats], strict=True):
        line = earlier.rpartition(", ")[2]
        yield f"{where}: this row repeats the {', '.join(UNIQUE[kind])} of {line}"


def doubtful_rows(
    tables: Mapping[str, pd.DataFrame], largest_cvs: Mapping[tuple[str, str], float]
) -> Iterator[str]:
    """Rows that an original program would accept, but that are nearly always a slip."""
    for kind in UNIQUE:
        yield from _repeats(kind, tables[kind])
    for kind in ("catch", "indices"):
        for series, cv, where in tables[kind][["series", "cv", "where"]].to_numpy():
            if cv > largest_cvs.get((kind, series), LARGEST_CV):
                yield (
                    f"{where}: a cv of {cv:g} looks like a percentage. Write {cv / 100:g}, or "
                    "raise the series' 'largest_cv'"
                )


def read_values(source: Source) -> pd.DataFrame:
    """Natural values by element name, as in a fit's estimates.csv."""
    value = Column("value", aliases=("estimate", "start"))
    stored = Column("stored", required=False)
    columns = [Column("name", "text"), value, stored]
    return read_columns(source, columns, "the table of parameters", unique=["name"])


def read_estimates(model: Model, path: Path) -> dict[str, float]:
    """Stored values for those of the model's estimated parameters that the table names.

    A value that the model fixes stays as the model has it.
    """
    table, elements = read_values(File(*Bundle.holding(path))), model.elements().set_index("name")
    known = table["name"].isin(elements.index)
    if not known.any():
        raise InputError(f"{path}: none of these names is a parameter of {model.name}.")
    remarks, values = [], {}
    if not known.all():
        remarks.append(f"the model has no {_some(table['name'][~known])}")
    rows = table[known].assign(stored=table.get("stored", np.nan))
    differing = []
    for line, name, value, stored in rows[["name", "value", "stored"]].itertuples():
        own = elements.loc[name]
        parameter = model.parameters[own["parameter"]]
        if own["phase"] <= 0:
            differing += [name] * (not np.isclose(value, own["start"], rtol=1e-6, atol=1e-9))
            continue
        within = np.clip(value, parameter.lower, parameter.upper)
        if not np.isclose(value, within, rtol=1e-9, atol=1e-12):
            raise InputError(
                f"{locate(table, line)}: {name} is {value:g}, outside its bounds, "
                f"{parameter.lower:g} to {parameter.upper:g}."
            )
        if parameter.scale == "log" and value <= 0:
            raise InputError(f"{locate(table, line)}: {name} must be positive.")
        exact = np.isclose(parameter.natural(np.asarray(stored)), value, rtol=1e-13, atol=0)
        values[name] = float(stored if exact else parameter.stored(within))
    if differing:
        remarks.append(f"the model keeps its own fixed value of {_some(differing)}")
    for remark in remarks:
        warnings.warn(f"{path}: {remark}.", InputWarning, stacklevel=2)
    return values


def _some(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
