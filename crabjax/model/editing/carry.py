"""Carries the difference between two models over to a third, which may have been edited since."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from crabjax.model.settings import Settings


def carried_over(own: Any, before: Any, after: Any) -> Any:
    """`own`, changed as `before` was into `after`. Where `own` was edited too, its edit stands."""
    if same(before, after):
        return own
    if same(own, before):
        return after
    if isinstance(own, Settings) and type(own) is type(before) is type(after):
        return own.but(**carried_over(dict(own), dict(before), dict(after)))
    if all(isinstance(one, Mapping) for one in (own, before, after)):
        added = {key: value for key, value in after.items() if key not in before}
        kept = (key for key in own if key in after or not same(own[key], before.get(key)))
        return added | {k: carried_over(own[k], before.get(k), after.get(k)) for k in kept}
    if all(isinstance(one, tuple) for one in (own, before, after)):
        keyed = [_keyed(one) for one in (own, before, after)]
        merged = carried_over(*keyed)
        return tuple(merged[key] for key in {**keyed[0], **merged} if key in merged)
    return own


def same(one: Any, other: Any) -> bool:
    if isinstance(one, Settings) and isinstance(other, Settings):
        return type(one) is type(other) and same(dict(one), dict(other))
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, pd.DataFrame) or isinstance(other, pd.DataFrame):
        return isinstance(one, pd.DataFrame) and one.equals(other)
    return bool(one == other)


def _keyed(items: tuple[Any, ...]) -> dict[Any, Any]:
    """Words are their own keys. Settings go by their names, if any, and then by position."""
    keyed: dict[Any, Any] = {}
    for item in items:
        name = item if isinstance(item, str) else getattr(item, "name", None)
        keyed[name, sum(key[0] == name for key in keyed)] = item
    return keyed
