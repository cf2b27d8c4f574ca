"""Everything that is impossible or unlikely in a model that can be built.

Every command asks here, so that `fit` says whatever `check` says.
"""

from collections.abc import Iterable, Mapping

from crabjax.model import row_checks, value_checks
from crabjax.model.remarks import Remark
from crabjax.model.stock import Model
from crabjax.model.tiers import TierModel
from crabjax.model.values import Values

_MOST_UNLIKELY = 20


def review(model: Model | TierModel, natural: Mapping[str, float] | None = None) -> list[Remark]:
    """At the start values, or at `natural` where that gives them. It has passed `check_model`."""
    if isinstance(model, TierModel):
        return list(model.remarks)
    values = Values(model, natural)
    unlikely = [*value_checks.unlikely_settings(values), *row_checks.unlikely_rows(values)]
    if (more := len(unlikely) - _MOST_UNLIKELY) > 0:
        unlikely[_MOST_UNLIKELY:] = [Remark(f"There are {more} more warnings about the input.")]
    return [*impossible_in(model, values), *_located(model, unlikely)]


def impossible_in(model: Model, values: Values | None = None) -> list[Remark]:
    settings = value_checks.impossible_settings(values or Values(model))
    return _located(model, [*settings, *row_checks.empty_samples(model)])


def out_of_range_at(model: Model, natural: Mapping[str, float]) -> list[Remark]:
    return _located(model, value_checks.out_of_range(Values(model, natural)))


def _located(model: Model, remarks: Iterable[Remark]) -> list[Remark]:
    locate = model.locate or str
    return list(dict.fromkeys(one._replace(text=locate(one.text)) for one in remarks))
