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
from crabjax.model.editing.overlay import nested
from crabjax.model.editing.variation import earlier_for, end_of_data, varied
from crabjax.model.sections import Sections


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
        return self.but(parameters=parameters, earlier=None)

    def with_parameters(self, **changes: float | Mapping[str, Any]) -> Self:
        """As in a model.toml, a number fixes a parameter. A mapping changes those settings."""
        parameters = dict(self.parameters)
        for name, given in changes.items():
            if name not in parameters:
                raise InputError(f"{self.name}: {unknown('parameter', name, parameters)}")
            settings = given if isinstance(given, Mapping) else {"start": given, "phase": 0}
            parameters[name] = parameters[name].but(**settings)
        edited = self.but(parameters=parameters)
        # Estimates from a result folder would undo a new value.
        return check_model(edited.but(earlier=earlier_for(self, edited, set(changes))))

    def with_settings(self, changes: Mapping[str, Any], **rows: pd.DataFrame) -> Self:
        """The model with changes laid over it, by dotted path: {"parameters.q.phase": 0}.

        A new series needs its `rows` at the same time, as in `with_rows`.
        """
        try:
            new, tables = complete_tables({k: pd.DataFrame(one) for k, one in rows.items()}), {}
        except ValueError as error:
            raise InputError(f"{self.name}: {error}.") from None
        for kind in rows:
            known = len(self.tables[kind])
            tables[kind] = table = pd.concat([self.tables[kind], new[kind]], ignore_index=True)
            if kind in UNIQUE and (again := table.duplicated(list(UNIQUE[kind]))[known:]).any():
                cause = f"repeats the {', '.join(UNIQUE[kind])} of another"
                raise InputError(f"{self.name}: new {kind} row {again.argmax() + 1} {cause}.")
        last = {"last_year": max(self.last_year, end_of_data(new) or 0)}
        return check_model(varied(self, last | nested(changes), tables))

    def with_rows(self, **rows: pd.DataFrame) -> Self:
        """The model with rows added to the tables named. A later catch or survey moves its end."""
        return self.with_settings({}, **rows)

    def resolved(self) -> Self:
        """With blocks and catch(FLEET) written out, so that its years no longer follow its data."""
        return written_out(self, self.plain).model_copy(update={"blocks": {}})

    def corrected(self) -> Self:
        habits = tuple(name for name in self.conventions if name in known.HABITS)
        changes = mended(dict(self), self.years_in, list(self.faults()))
        return self.but(**changes, conventions=habits, corrections={})
