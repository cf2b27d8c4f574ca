"""What happens round every call of the public API."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from crabjax import runtime
from crabjax.errors import InputError, explained
from crabjax.store.folder import holding_folders

P = ParamSpec("P")
T = TypeVar("T")


def public(function: Callable[P, T]) -> Callable[P, T]:
    """It has JAX's settings and its result folder to itself, and a study is given a fit."""
    wanted = inspect.signature(function).parameters.get("fit")

    @functools.wraps(function)
    def run(*args: P.args, **options: P.kwargs) -> T:
        given = args[0] if args else options.get("fit")
        if wanted and not isinstance(given, wanted.annotation):
            name = function.__name__
            raise InputError(
                f"{name} takes a fit, as in crabjax.{name}(crabjax.fit(model)), and not a value "
                f"of type {type(given).__name__}."
            )
        try:
            with runtime.computing(), holding_folders():
                return function(*args, **options)
        except OSError as error:
            if error.filename is None:
                raise
            raise explained(error, error.filename, "cannot be used") from None

    return run
