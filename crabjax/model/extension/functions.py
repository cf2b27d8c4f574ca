"""A setting that is a Python function. Files hold only its name and hash."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import Field, model_validator

from crabjax.errors import InputError
from crabjax.model.extension.hashing import fingerprint
from crabjax.model.settings import Settings

T = TypeVar("T")
Functions = Callable[..., Any] | Iterable[Callable[..., Any]] | Mapping[str, Callable[..., Any]]
"""Python functions that a model names: one, a list, or a mapping by name."""


class Function(Settings):
    name: str
    hash: str = ""  # without one, any function of that name will do
    call: Callable[..., Any] | None = Field(default=None, exclude=True, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _may_be_itself_or_its_name(cls, given: Any) -> Any:
        if callable(given):
            name = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
            return {"name": name, "hash": fingerprint(given, portable=True)[:16], "call": given}
        return {"name": given} if isinstance(given, str) else given

    def giving(self, shape: tuple[int, ...] | None, *arguments: Any) -> Any:
        """Its result, as an array of this shape. It is called only while a model is traced."""
        assert self.call is not None
        try:
            found = self.call(*arguments)
            return (
                found + np.zeros(()) if shape is None else (found + np.zeros(shape)).reshape(shape)
            )
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            wanted = f" It should give an array of shape {shape}." * (shape is not None)
            raise InputError(f"The function {self.name} failed ({cause}).{wanted}") from error


def functions_in(item: Any) -> Iterator[Function]:
    if isinstance(item, Function):
        yield item
    elif isinstance(item, Settings | dict):
        # Those two are long, and hold none.
        parts = (part for key, part in dict(item).items() if key not in ("origin", "parameters"))
        yield from functions_in(tuple(parts))
    elif isinstance(item, tuple):
        for part in item:
            yield from functions_in(part)


def supplied(item: T, functions: Functions | Iterable[Function]) -> T:
    """The settings, with each function that they only name taken from among `functions`."""
    if isinstance(functions, Mapping):
        offered = [Function.model_validate(f).but(name=name) for name, f in functions.items()]
    else:
        offered = list(
            map(Function.model_validate, [functions] if callable(functions) else functions)
        )

    def fill(part: Any) -> Any:
        if isinstance(part, Function):
            return part if part.call else _chosen(part, offered)
        if not any(one.call is None for one in functions_in(part)):
            return part
        if isinstance(part, tuple):
            return tuple(map(fill, part))
        filled = {key: fill(value) for key, value in dict(part).items()}
        return part.but(**filled) if isinstance(part, Settings) else filled

    return fill(item)


def _chosen(wanted: Function, offered: list[Function]) -> Function:
    named = [one for one in offered if one.name == wanted.name]
    same = [one for one in named if wanted.hash in ("", one.hash)]
    if named and not same:
        raise InputError(
            f"The function {wanted.name} is not the one that the model was saved with: its hash is "
            f"{named[0].hash}, and not {wanted.hash}. Its code or a value in it changed."
        )
    return same[0] if same else wanted


def require_supplied(model: Any) -> None:
    if missing := sorted({one.name for one in functions_in(model) if one.call is None}):
        raise InputError(
            f"{model.name} uses Python functions, which no file can hold: {', '.join(missing)}. In "
            f"Python, give crabjax.load or crabjax.open functions=[{', '.join(missing)}]."
        )
