"""Compile each of a Problem's programs once, and keep its trace for the next process."""

import io
import pickle
import sys
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from crabjax import runtime
from crabjax.inference.execution.xla_cpu import compile_for
from crabjax.inference.problem import Problem
from crabjax.store.cache import cache_folder
from crabjax.store.files import digest, keep_if_possible, source_digest

Builder = Callable[[Problem], Callable[..., Any]]
"""Makes a pure function from a Problem's structure. It returns tuples and dicts of arrays."""

_compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}
_lock = threading.RLock()


def signature(args: Any) -> tuple[Any, ...]:
    """The structure, shapes and types of a pytree of arrays."""
    leaves, tree = jax.tree.flatten(args)
    return tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def compiled(problem: Problem, build: Builder, args: tuple[Any, ...]) -> Callable[..., Any]:
    """`build(problem)`, compiled for arguments like `args` and shared by Problems of its key."""
    return _once((problem.key, build), args, lambda on: _compile(problem, build, args, on))


def compiled_function(function: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
    """The same for a function that belongs to no Problem."""
    return _once(function, args, lambda on: compile_for(on, function, args))


def _once(name: Any, args: Any, make: Callable[[str], Callable[..., Any]]) -> Callable[..., Any]:
    device = runtime.devices()[0]
    key = (name, device, signature(args))
    if key not in _compiled:
        with _lock:  # workers wait for one compilation rather than each starting its own
            if key not in _compiled:
                with runtime.computing():
                    _compiled[key] = runtime.in_float64(make(device.platform))
    return _compiled[key]


def fingerprint(problem: Problem, *settings: Any) -> str:
    """A hash of everything that a result depends on, to name its checkpoint."""
    table = problem.parameters
    arrays = (table.start, table.lower, table.upper, table.phase, table.random, problem.data)
    leaves = (np.asarray(leaf) for leaf in jax.tree.leaves(arrays))
    return digest(problem.key, source_digest(), *leaves, *settings)[:24]


def _compile(
    problem: Problem, build: Builder, args: tuple[Any, ...], platform: str
) -> Callable[..., Any]:
    code = _code_digest(problem)
    if code is None:
        return compile_for(platform, build(problem), args)

    leaves, tree = jax.tree.flatten(args)
    name = (problem.key, build.__module__, build.__qualname__, str(signature(args)))
    file = cache_folder() / "traced" / digest(*name, jax.__version__, platform, code)
    trace = _read_trace(file)
    if trace is None:
        function = build(problem)
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)))
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        # Left to itself, JAX exports for the best device present, and not for the one in use.
        target = "cpu" if platform == "cpu" else jax.export.default_export_platform()
        trace = bytes(jax.export.export(flat, platforms=[target])(*shapes).serialize())
        keep_if_possible(file, digest(trace).encode() + trace)
    if b"lapack" in trace:
        # JAX loads LAPACK when it lowers a call to it, which a stored trace never does.
        jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
    # The first process also runs the stored form, so that the second finds it compiled.
    call = jax.export.deserialize(bytearray(trace)).call
    return compile_for(platform, lambda *args: call(*jax.tree.leaves(args)), args)


def _read_trace(file: Path) -> bytes | None:
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    check, trace = stored[:64], stored[64:]
    return trace if check == digest(trace).encode() else None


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
