"""A model with other settings or tables, in which years and parameters follow the change."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import pandas as pd

from crabjax.errors import unknown
from crabjax.model.checking.usage import uses
from crabjax.model.editing.estimates import Earlier, carried
from crabjax.model.editing.open_ends import opened
from crabjax.model.editing.overlay import Slip, overlaid
from crabjax.model.formula import names_in, parse_formula
from crabjax.model.observations import KINDS
from crabjax.model.parameters import Parameter
from crabjax.model.sections import MOST_PARAMETERS, Sections, one_each
from crabjax.model.settings import formulas_in

M = TypeVar("M", bound=Sections)
_OF_PROCESSES = ("_process_sd", "_process_correlation", "_process_mean", "_effect")


def end_of_data(tables: Mapping[str, pd.DataFrame]) -> int | None:
    """The last year with catch, or the one before the last survey."""
    return max([*tables["catch"]["year"], *(tables["indices"]["year"] - 1)], default=None)


def varied(base: M, changes: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> M:
    """`tables` replace the model's own. The result is not yet checked as a whole."""
    tables, last = {**base.tables, **tables}, base.last_year
    if end_of_data(base.tables) == last:
        last = end_of_data(tables) or last
    changes = {"last_year": last, **changes}
    # An original program writes every year out.
    model = opened(base) if base.origin and changes["last_year"] != base.last_year else base
    model = overlaid(model.but(tables=tables), changes)
    for name, one in model.parameters.items():  # before any is written out
        if (one.length or 0) > MOST_PARAMETERS:
            raise Slip(("parameters", name, "length"), f"it may be at most {MOST_PARAMETERS}")
    edits = changes.get("parameters") or {}
    restarted = {n for n, one in edits.items() if not isinstance(one, Mapping) or "start" in one}
    parameters = dict(model.parameters)
    for name in parameters.keys() & base.parameters.keys():
        given = edits.get(name) if isinstance(edits.get(name), Mapping) else ()
        labels = base.labels_of(base.parameters[name]), model.labels_of(parameters[name])
        parameters[name] = relabelled(parameters[name], *labels, keeping=given)
    model = model.but(parameters=parameters)
    for slip in _unused(base, model):
        raise slip
    return model.but(
        origin=_origin(base, model, restarted), earlier=earlier_for(base, model, restarted)
    )


def relabelled(parameter: Parameter, before: Any, after: Any, keeping: Any = ()) -> Parameter:
    """Each year keeps its start and phase. A new one gets those of an open-ended vector's."""
    changes = {}
    for field, filler in (("start", 0.0), ("phase", None)) if before != after else ():
        if isinstance(given := getattr(parameter, field), tuple) and field not in keeping:
            *own, new = one_each(given, len(before or ()) + 1, filler)
            known = dict(zip(before or (), own, strict=True))
            changes[field] = tuple(known.get(label, new) for label in after or ()) or new
    return parameter.but(**changes) if changes else parameter


def named_in(model: Sections) -> set[str]:
    """The parameters and curves that some setting names."""
    found = list(uses(model))
    texts = (text for use in found for text in formulas_in(use.value))
    names = {name.name for text in texts for name in names_in(parse_formula(text))}
    names |= {name for name in model.parameters if name.endswith(_OF_PROCESSES)}
    return names | {use.curve for use in found if use.curve}


def _unused(base: Sections, model: Sections) -> Iterator[Slip]:
    """Something new that nothing uses would change nothing, and is most likely misspelt."""
    series = [one for kind in KINDS for one in getattr(model, kind)]
    fleets = {fleet.name for fleet in model.fleets if fleet.fishing or fleet.gear}
    used = {kind: set(model.tables[kind]["series"]) for kind in KINDS}
    used["fleets"] = fleets | {getattr(one, "fleet", "") for one in series}
    for section in ("parameters", "curves", "blocks", *used):
        old, new = (
            [getattr(one, "name", one) for one in getattr(own, section)] for own in (base, model)
        )
        for name in (name for name in new if name not in old):
            if section == "blocks":
                in_use = model.model_dump_json(exclude={"tables"}).count(name) > 1
            else:
                in_use = name in (used[section] if section in used else named_in(model))
            if not in_use:
                why = "no row of the table has it" if section in KINDS else "nothing uses it"
                absent = unknown("entry", name, old)
                yield Slip(
                    (section, name), f"{absent}{'.' * (absent[-1] != '?')} As a new one, {why}"
                )


def _origin(base: Sections, model: Sections, restarted: set[str]) -> Any:
    """The original program's parameter file has no place for new years or new parameters."""
    if base.origin is None or list(base.elements()["name"]) != list(model.elements()["name"]):
        return None
    old, new = base.parameters, model.parameters
    rescaled = {n for n in new if _stored_as(old[n]) != _stored_as(new[n])}
    return base.origin.but(varied=tuple(sorted({*base.origin.varied, *restarted, *rescaled})))


def _stored_as(parameter: Parameter) -> tuple[Any, ...]:
    return parameter.scale, *(parameter.lower, parameter.upper) * (parameter.scale == "logit")


def earlier_for(base: Sections, model: Sections, restarted: set[str]) -> Earlier | None:
    if base.earlier is None:
        return None
    stored = {
        n: v for n, v in base.earlier.estimates.items() if n.partition("[")[0] not in restarted
    }
    fixed = {
        name: stored[name]
        for name, owner in model.elements().query("phase <= 0")[["name", "parameter"]].to_numpy()
        if name in stored
        and _stored_as(base.parameters[owner]) == _stored_as(model.parameters[owner])
    }
    return Earlier(fixed | carried(stored, base, model))
