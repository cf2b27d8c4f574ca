"""Which terms of two models' objectives can be compared: those with the same data and weights."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from crabjax.model.formula import names_in, parse_formula
from crabjax.model.observations import KINDS, Series
from crabjax.model.settings import Holds, formulas_in, marks_of
from crabjax.model.stock import Model

# These change what every likelihood is, or what its value means.
_OF_ALL = ("kind", "units", "size_edges", "years peeled", "survey", "cpue", "smoother")
_OF_ALL_CONVENTIONS = (
    *("sizes_as_share_of_all_crab", "sizes_folded_above_last_bin", "merged_tails_miscounted"),
    *("joined_dirichlet_split", "tails_must_be_exceeded", "uncut_ogive_bins"),
)


class Unlike(NamedTuple):
    """The components that differ in their data, their weights or their form."""

    everything: bool
    of_data: frozenset[str] = frozenset()
    of_priors: frozenset[str] = frozenset()  # and of penalties

    def includes(self, component: str) -> bool:
        return self.everything or component in self.of_data | self.of_priors


def unlike(first: Any, other: Any, paths: list[str]) -> Unlike:
    """`paths` say what differs between the two."""
    general = (*_OF_ALL, *(f"conventions.{name}" for name in _OF_ALL_CONVENTIONS))
    if any(_within(path, one) for path in paths for one in general):
        return Unlike(True)
    if not isinstance(first, Model):
        return Unlike(False)
    data = {term for model in (first, other) for term in _of_data(model, paths)}
    priors = {*_of_priors(first, other, paths), *_of_priors(other, first, paths)}
    return Unlike(False, frozenset(data), frozenset(priors))


def _within(path: str, start: str) -> bool:
    return path.startswith(start) and path[len(start) :][:1] in ("", ".", "/", "[", " ")


def _of_data(model: Model, paths: list[str]) -> Iterator[str]:
    for one in (one for kind in KINDS for one in getattr(model, kind) if one.weight):
        own = f"{one.table}.{one.name}"
        starts = (own, *(f"parameters.{name}" for name in _weighting(one)))
        edits = (p for p in paths if any(_within(p, start) for start in starts))
        if f"{one.table}/{one.name}" in paths or any(p != f"{own}.catchability" for p in edits):
            joined = (one.name, getattr(one, "joined_to", None))
            yield from (s.term for s in getattr(model, one.table) if s.name in joined)


def _weighting(series: Series) -> set[str]:
    """The parameters in its errors, such as an extra CV."""
    marks, predicting = marks_of(type(series)), ("catchability", "arguments")
    values = (v for key, v in series if marks[key].holds is Holds.VALUE and key not in predicting)
    texts = (text for value in values for text in formulas_in(value))
    return {name.name for text in texts for name in names_in(parse_formula(text))}


def _of_priors(model: Model, other: Model, paths: list[str]) -> Iterator[str]:
    for penalty in model.penalties:
        if any(_within(path, f"penalties.{penalty.name}") for path in paths):
            yield penalty.name
    for name in (name for name, parameter in model.parameters.items() if parameter.prior):
        edited = any(_within(path, f"parameters.{name}.prior") for path in paths)
        if edited or name not in other.parameters:
            yield f"prior/{name}"
