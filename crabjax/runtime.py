"""JAX settings that every computation relies on, and the choice of device."""

import functools
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from crabjax.errors import InputError
from crabjax.store.cache import cache_folder


@functools.cache
def configure() -> None:
    """Turn on float64 and the persistent compilation cache."""
    import jax

    jax.config.update("jax_enable_x64", True)
    # Programs then run on the thread that calls them, so that each worker has a core.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def one_blas_thread() -> AbstractContextManager[Any]:
    """The matrices are small, and idle BLAS threads would spin on the workers' cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def devices() -> list[Any]:
    """Every device of the kind in use."""
    import jax

    chosen = jax.default_device.value
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


@contextmanager
def on_device(name: str | None) -> Iterator[None]:
    """Compute on "cpu" or "cuda". None leaves the choice to JAX, which prefers a GPU."""
    import jax

    configure()
    if name is None:
        yield
        return
    if name not in ("cpu", "cuda"):
        raise InputError(f"There is no device called {name!r}. Choose cpu or cuda.")
    try:
        device = jax.local_devices(backend=name)[0]
    except RuntimeError:
        raise InputError(
            "JAX finds no CUDA device. With an NVIDIA GPU and its driver, install "
            "`crabjax[cuda13]` (or `crabjax[cuda12]` for an older driver); otherwise use the cpu."
        ) from None
    with jax.default_device(device):
        yield
