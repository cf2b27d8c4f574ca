"""Everything that is impossible or unlikely in a model that can be built.

Every command asks here, so that `fit` says whatever `check` says.
"""

from collections.abc import Iterable, Mapping

from crabjax.model.checking import rows, settings
from crabjax.model.checking.remarks import Remark
from crabjax.model.checking.values import Values
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import TierModel

_MOST_UNLIKELY = 20


def review(model: Model | TierModel, natural: Mapping[str, float] | None = None) -> list[Remark]:
    """At the start values, or at `natural` where that gives them. It has passed `check_model`."""
    if isinstance(model, TierModel):
        return list(model.remarks)
    values = Values(model, natural)
    unlikely = [*settings.unlikely_settings(values), *rows.unlikely_rows(values)]
    if (more := len(unlikely) - _MOST_UNLIKELY) > 0:
        unlikely[_MOST_UNLIKELY:] = [Remark(f"There are {more} more warnings about the input.")]
    return [*impossible_in(model, values), *_located(model, unlikely)]


def impossible_in(model: Model, values: Values | None = None) -> list[Remark]:
    found = settings.impossible_settings(values or Values(model))
    return _located(model, [*found, *rows.empty_samples(model)])


def out_of_range_at(model: Model, natural: Mapping[str, float]) -> list[Remark]:
    return _located(model, settings.out_of_range(Values(model, natural)))


def _located(model: Model, remarks: Iterable[Remark]) -> list[Remark]:
    locate = model.locate or str
    return list(dict.fromkeys(one._replace(text=locate(one.text)) for one in remarks))
