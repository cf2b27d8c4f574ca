"""Compile each of a Problem's programs once, and keep it for the next process."""

import contextlib
import functools
import io
import os
import pickle
import sys
import threading
import types
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from crabjax import runtime
from crabjax.inference.execution.lifting import lift
from crabjax.inference.execution.xla_cpu import (
    executable_for,
    first_result,
    is_tuned,
    processor,
    traced,
)
from crabjax.inference.problem import Problem
from crabjax.store.cache import cache_folder
from crabjax.store.files import digest, keep_if_possible, source_digest

Builder = Callable[[Problem], Callable[..., Any]]
"""Makes a pure function from a Problem's structure. It returns tuples and dicts of arrays."""

_compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}
_locks: dict[Any, Any] = {}


def signature(args: Any) -> tuple[Any, ...]:
    """The structure, shapes and types of a pytree of arrays."""
    leaves, tree = jax.tree.flatten(args)
    return tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def compiled(problem: Problem, build: Builder, args: tuple[Any, ...]) -> Callable[..., Any]:
    """`build(problem)`, compiled for arguments like `args` and shared by Problems of its key."""
    dense = problem.random.blocks is not None

    def make(platform: str) -> Callable[..., Any]:
        name = (problem.key, build, _code_digest(problem))
        return _compile(name, lambda: build(problem), args, platform, dense)

    return _once((problem.key, build), args, make)


def compiled_for_edits(
    problem: Problem, build: Builder, reads: str, args: tuple[Any, Any]
) -> Callable[..., Any]:
    """The same, and shared with any edit of the model that fits in the Problem's room.

    The program takes x and data, and uses only the one of the Problem's functions that it `reads`.
    """

    def make(platform: str) -> Callable[..., Any]:
        code = _code_digest(problem)
        lifted = functools.cache(lambda: lift(getattr(problem, reads), *args))

        def pack() -> bytes:
            np.savez(file := io.BytesIO(), lifted().skeleton, *lifted().numbers)
            return file.getvalue()

        def program(numbers: Any, *args: Any) -> Any:
            return build(replace(problem, **{reads: lifted().bound(numbers)}))(*args)  # type: ignore[arg-type]

        name = (problem.key, reads, str(signature(args)), platform)
        skeleton, *numbers = np.load(io.BytesIO(_stored(name, code, pack))).values()
        shared, whole = (str(skeleton), build, code), (jax.device_put(numbers), *args)
        found = _once(shared, whole, lambda on: _compile(shared, lambda: program, whole, on))
        return functools.partial(found, whole[0])

    if not problem.room.parameters:
        return compiled(problem, build, args)
    return _once((problem.key, build, reads), args, make)


def compiled_function(function: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
    """The same for one of this package's functions that belongs to no Problem."""
    code = source_digest() if isinstance(function, types.FunctionType) else None
    name = ("", function, code)
    return _once(function, args, lambda on: _compile(name, lambda: function, args, on))


def _once(name: Any, args: Any, make: Callable[[str], Callable[..., Any]]) -> Callable[..., Any]:
    device = runtime.devices()[0]
    key = (name, device, signature(args))
    if key not in _compiled:
        with _locks.setdefault(key, threading.Lock()):  # workers wait for one compilation
            if key not in _compiled:
                with runtime.computing(), runtime.chain(device.platform):
                    _compiled[key] = runtime.in_float64(make(device.platform))
    return _compiled[key]


def fingerprint(problem: Problem, *settings: Any) -> str:
    """A hash of everything that a result depends on, to name its checkpoint."""
    table = problem.parameters
    arrays = (table.start, table.lower, table.upper, table.phase, table.random, problem.data)
    leaves = (np.asarray(leaf) for leaf in jax.tree.leaves(arrays))
    return digest(problem.key, source_digest(), *leaves, *settings)[:24]


def _compile(
    name: tuple[str, Any, str | None],
    make: Callable[[], Any],
    args: tuple[Any, ...],
    platform: str,
    dense: bool = False,
) -> Callable[..., Any]:
    key, build, code = name
    if code is None:
        return first_result(executable_for(platform, make(), args, dense=dense))
    device, made = runtime.devices()[0], None

    def pack() -> bytes:
        nonlocal made
        made = executable_for(platform, make(), args, afresh=True, dense=dense)
        with contextlib.suppress(ValueError, RuntimeError):  # JAX cannot store every one
            return pickle.dumps(serialize(made))
        return b""

    place = (key, build.__module__, build.__qualname__, str(signature(args)), _machine(device))
    stored = _stored(place, code, pack)
    if made or not stored:
        return first_result(made or executable_for(platform, make(), args, dense=dense))
    if b"lapack" in stored:
        # JAX loads LAPACK when it lowers a call to it, which a stored program never does.
        jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
    traced.set()
    where = {"backend": device.client, "execution_devices": [device]}
    return first_result(deserialize_and_load(*pickle.loads(stored), **where))


def _machine(device: Any) -> tuple[Any, ...]:
    """Machine code suits only its own processor, and a cache may be on a shared disk."""
    host = (processor(), os.environ.get("XLA_FLAGS"), sys.version, jax.lib.__version__)
    backend = (device.id, device.device_kind, device.client.platform_version)
    return (*host, *backend, is_tuned(device.platform))


def _stored(name: tuple[Any, ...], code: str | None, make: Callable[[], bytes]) -> bytes:
    """From the cache, unless it is missing there or damaged."""
    file = cache_folder() / "programs" / digest(*name, jax.__version__, code)
    with contextlib.suppress(OSError):
        stored = file.read_bytes()
        if stored[:64] == digest(stored[64:]).encode():
            return stored[64:]
    content = make()
    if code is not None:
        keep_if_possible(file, digest(content).encode() + content)
    return content


def _code_digest(problem: Problem) -> str | None:
    """A hash of this package and of every module that the Problem's functions come from.

    None where that cannot be known, as for a closure or a function typed into a notebook.
    """
    modules: set[str] = set()

    class Walker(pickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, types.FunctionType | type):
                modules.add(value.__module__)
            return NotImplemented

    try:
        Walker(io.BytesIO()).dump((problem.terms, problem.derived))
        outside = (name for name in modules if name.split(".")[0] not in sys.stdlib_module_names)
        files = [Path(str(sys.modules[name].__file__)) for name in sorted(outside)]
        return digest(source_digest(), *(file.read_bytes() for file in files))
    except (pickle.PicklingError, AttributeError, TypeError, KeyError, OSError):
        return None
