"""A hash of everything in an object, its functions' code too, and the same in any process."""

import ast
import contextlib
import dis
import hashlib
import inspect
import sysconfig
import textwrap
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = (*(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")), "<frozen")
_PACKAGE = str(Path(__file__).parents[2])


def fingerprint(structure: Any, portable: bool = False) -> str:
    """A `portable` one reads a function's source if it can, and so outlasts a Python upgrade."""
    digest, open_now = hashlib.sha256(), set[int]()

    def add(item: Any) -> None:
        digest.update(type(item).__name__.encode())
        if id(item) in open_now:  # a function may call itself
            return
        parts = _parts(item, portable)
        if isinstance(parts, bytes):
            return digest.update(parts)
        open_now.add(id(item))
        digest.update(f"{len(parts)}".encode())
        for part in parts:
            add(part)
        open_now.remove(id(item))

    add(structure)
    return digest.hexdigest()


def _parts(item: Any, portable: bool) -> bytes | list[Any]:
    if isinstance(item, str | int | float | None):
        return repr(item).encode()
    if isinstance(item, list | tuple):
        return list(item)
    if isinstance(item, dict):
        return list(item.items())
    if isinstance(item, set | frozenset):
        return sorted(map(repr, item))
    if isinstance(item, ModuleType):
        return item.__name__.encode()
    if isinstance(item, type):
        return [item.__name__, *_methods(item)]
    if hasattr(item, "__array__"):
        array = np.asarray(item)
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        return f"{array.shape}{array.dtype}".encode() + content
    if isinstance(item, FunctionType):
        return _of_function(item, portable)
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if type(item).__name__ == "PjitFunction":
        return [item.__wrapped__]
    return [*_methods(type(item)), vars(item)] if hasattr(item, "__dict__") else repr(item).encode()


def _of_function(function: FunctionType, portable: bool) -> list[Any]:
    """A library's goes by its name and by what it wraps. Others include what they read."""
    code, enclosed = function.__code__, inspect.getclosurevars(function).nonlocals
    if code.co_filename.startswith(_LIBRARIES) and not code.co_filename.startswith(_PACKAGE):
        return [function.__qualname__, [one for one in enclosed.values() if callable(one)]]
    text, outer = None, function.__globals__
    read = {name: outer[name] for name in sorted(set(_names(code, "LOAD_GLOBAL"))) if name in outer}
    names = sorted({*_names(code, "LOAD_ATTR"), *_names(code, "LOAD_METHOD")})
    modules = (one for one in (*read.values(), *enclosed.values()) if isinstance(one, ModuleType))
    inside = [vars(one).get(name) for one in modules if _is_users(one) for name in names]
    if portable and code.co_name != "<lambda>":  # a line may hold several of those
        with contextlib.suppress(OSError, SyntaxError):
            text = ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(code))))
    return [text or code, function.__defaults__, function.__kwdefaults__, enclosed, read, inside]


def _names(code: CodeType, operation: str) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == operation)
    for inner in (one for one in code.co_consts if isinstance(one, CodeType)):
        yield from _names(inner, operation)


def _is_users(module: ModuleType) -> bool:
    return not str(getattr(module, "__file__", "<frozen")).startswith((*_LIBRARIES, _PACKAGE))


def _methods(kind: type) -> list[FunctionType]:
    own = (one for one in vars(kind).values() if isinstance(one, FunctionType))
    known = (*_LIBRARIES, _PACKAGE, "<string>")  # the last are those that a dataclass writes
    return [one for one in own if not one.__code__.co_filename.startswith(known)]
