"""How programs are compiled for a CPU, where a model is hundreds of very small array operations.

XLA's defaults suit a few large ones: it compiles each separately and hands them out to a pool
of threads. Compiled as one function, a gradient takes half the time and stays on the thread
that calls it, so that each worker has a core to itself.
"""

import contextlib
import functools
import math
import os
import re
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from platform import machine
from platform import processor as processor_name
from typing import Any

import jax
import jax.numpy as jnp
from jax._src.config import persistent_cache_min_compile_time_secs

Program = Callable[..., Any]

traced = threading.Event()
"""Set as Python's part in making a program ends, after which another thread delays it less."""

# They compile faster, in the releases that still have them.
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_OPTIONS: dict[str, Any] = {
    **OLDER_EMITTERS,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}
# XLA's own library multiplies large matrices in under half the time, but slows small programs.
_SMALL: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# These settings are not a stable interface, so other releases of JAX keep their defaults.
_TESTED_WITH = ("0.10.", "0.12.")
_NEEDS_THE_RUNTIME = re.compile(r"stablehlo\.(custom_call|sort|fft|cholesky|triangular_solve)")


def first_result(executable: Program) -> Program:
    return lambda *args: executable(*args)[0]


def is_tuned(platform: str) -> bool:
    """CRABJAX_PLAIN_XLA=1 keeps XLA's defaults, should these settings ever fail."""
    wanted = os.environ.get("CRABJAX_PLAIN_XLA") != "1"
    return wanted and platform == "cpu" and jax.__version__.startswith(_TESTED_WITH)


@functools.cache
def processor() -> str:
    """What decides which instructions XLA may use."""
    with contextlib.suppress(OSError):
        facts = Path("/proc/cpuinfo").read_text(encoding="utf-8")
        return "".join(re.findall(r"^(?:flags|Features)\s*:.*", facts, re.M)[:1])
    return f"{machine()} {processor_name()}"


def executable_for(
    platform: str,
    function: Program,
    args: tuple[Any, ...],
    afresh: bool = False,
    dense: bool = False,
) -> Any:
    """Of a pair, whose first item is the function's result.

    One that is to be stored must be made `afresh`. If it came from JAX's own cache, it would be
    stored without its machine code. A `dense` one spends its time in products of large matrices.
    """
    function = jax.jit(function)  # so that it is traced once, whichever form is compiled

    def plain(*args: Any) -> Any:
        return function(*args), ()

    def lowered(form: Program) -> Any:
        form.__name__ += f"_{uuid.uuid4().hex}" * afresh  # the name is part of JAX's key
        return jax.jit(form).lower(*args)

    with persistent_cache_min_compile_time_secs(math.inf) if afresh else contextlib.nullcontext():
        if is_tuned(platform):
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                program = lowered(plain if dense else _as_one_function(function))
                if not dense and _NEEDS_THE_RUNTIME.search(program.as_text()):
                    program = lowered(plain)
                traced.set()
                return program.compile(_OPTIONS | ({} if dense else _SMALL))
        program = lowered(plain)
        traced.set()
        return program.compile()


def _as_one_function(function: Program) -> Program:
    """XLA aborts if such a function has an unused argument, so a second result reads them all."""
    from jax.experimental.scheduling_groups import xla_metadata_call

    def outer(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)

        def inner(filled: list[Any]) -> Any:
            given = iter(filled)
            restored = [next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in leaves]
            read = sum(leaf.ravel()[0].astype(float) for leaf in filled)
            return function(*jax.tree.unflatten(tree, restored)), read

        whole = xla_metadata_call(inner, xla_cpu_small_call="true", inlineable="false")
        return whole([leaf for leaf in leaves if leaf.size])

    return outer
