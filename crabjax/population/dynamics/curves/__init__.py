"""The forms of a curve over size. A form is the function of its name in any module here.

Each argument after `size` is the setting of that name in `model.curves`, or 0 if it is not given.
"""

import functools
import importlib
import pkgutil
from collections.abc import Callable

from jaxtyping import Array, Float

Sizes = Float[Array, "curve size"]
Column = Float[Array, "curve 1"]


@functools.cache
def formula_of(form: str) -> Callable[..., Sizes]:
    names = (found.name for found in pkgutil.iter_modules(__path__, f"{__name__}."))
    return next(vars(m)[form] for m in map(importlib.import_module, names) if form in vars(m))
