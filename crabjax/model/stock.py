"""A size-structured model, and the edits that make one from another."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from crabjax.errors import InputError, unknown
from crabjax.model import conventions as known
from crabjax.model.checking.whole import check_model
from crabjax.model.data_tables import UNIQUE, complete_tables
from crabjax.model.editing.blocks import written_out
from crabjax.model.editing.faults import mended
from crabjax.model.parameters import Parameter
from crabjax.model.sections import Sections, one_each


class Model(Sections):
    """Immutable settings and data. It keeps what its author wrote, so that edits carry through."""

    def starting_at(self, natural: Mapping[str, float]) -> Self:
        """The model with new start values, given by element."""
        parameters = dict(self.parameters)
        for name, rows in self.elements().groupby("parameter", sort=False):
            p = parameters[str(name)]
            starts = tuple(map(natural.get, rows["name"], rows["start"]))
            one = len(set(starts)) == 1
            parameters[str(name)] = p.but(start=starts[0] if one else starts)
        return self.but(parameters=parameters)

    def with_parameters(self, **changes: float | Mapping[str, Any]) -> Self:
        """As in a model.toml, a number fixes a parameter. A mapping changes those settings."""
        parameters = dict(self.parameters)
        for name, given in changes.items():
            if name not in parameters:
                raise InputError(f"{self.name}: {unknown('parameter', name, parameters)}")
            settings = given if isinstance(given, Mapping) else {"start": given, "phase": 0}
            parameters[name] = parameters[name].but(**settings)
        return check_model(self.but(parameters=parameters))

    def with_rows(self, **rows: pd.DataFrame) -> Self:
        """The model with rows added to the tables named. A later catch or survey moves its end."""
        new, tables = complete_tables(rows), dict(self.tables)
        for kind in rows:
            known = len(tables[kind])
            tables[kind] = table = pd.concat([tables[kind], new[kind]], ignore_index=True)
            if kind in UNIQUE and (again := table.duplicated(list(UNIQUE[kind]))[known:]).any():
                cause = f"repeats the {', '.join(UNIQUE[kind])} of another"
                raise InputError(f"{self.name}: new {kind} row {again.argmax() + 1} {cause}.")
        last = max([self.last_year, *new["catch"]["year"], *(new["indices"]["year"] - 1)])
        longer = self.but(tables=tables, last_year=last)
        moved = {
            name: _for_years(p, before, after)
            for name, p in self.parameters.items()
            if (before := self.labels_of(p) or ()) != (after := longer.labels_of(p) or ())
        }
        # The original program's parameter file has no place for new years.
        origin = None if moved else self.origin
        return check_model(longer.but(parameters=self.parameters | moved, origin=origin))

    def resolved(self) -> Self:
        """With blocks and catch(FLEET) written out, so that its years no longer follow its data."""
        return written_out(self, self.plain).model_copy(update={"blocks": {}})

    def corrected(self) -> Self:
        habits = tuple(name for name in self.conventions if name in known.HABITS)
        changes = mended(dict(self), self.years_in, list(self.faults()))
        return self.but(**changes, conventions=habits, corrections={})


def _for_years(parameter: Parameter, before: tuple[int, ...], after: tuple[int, ...]) -> Parameter:
    """Each year keeps its start and phase. A new one gets those of an open-ended vector's."""
    changes = {}
    for field, filler in (("start", 0.0), ("phase", None)):
        if isinstance(given := getattr(parameter, field), tuple):
            *own, new = one_each(given, len(before) + 1, filler)
            changes[field] = tuple(dict(zip(before, own, strict=True)).get(y, new) for y in after)
    return parameter.but(**changes)
