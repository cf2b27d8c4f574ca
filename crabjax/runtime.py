"""JAX settings that every computation relies on, and the choice of device."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from crabjax.errors import InputError, MachineError
from crabjax.store.cache import cache_folder, tidy_cache

_lock = threading.Lock()
_at_work = 0  # the calls that need the settings of the whole process
_borrowed = ExitStack()


@contextmanager
def computing() -> Iterator[None]:
    """Float64 and the compilation cache. Afterwards JAX's settings are the caller's again."""
    import jax

    global _at_work
    with _lock:
        if not _at_work:
            _borrow_settings()
        _at_work += 1
    try:
        with jax.enable_x64(True):
            yield
    finally:
        with _lock:
            _at_work -= 1
            if not _at_work:
                _borrowed.close()


def for_another_thread(job: Callable[..., Any]) -> Callable[..., Any]:
    """The job with this thread's device and float64, which JAX holds for each thread apart."""
    import jax

    device = jax.default_device.value

    def run(*args: Any) -> Any:
        with jax.default_device(device), computing():
            return job(*args)

    return run


def in_float64(program: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled program that can be called from anywhere, as a result's tables do."""
    import jax

    def run(*args: Any) -> Any:
        if jax.enable_x64.value:
            return program(*args)
        with jax.enable_x64(True):
            return program(*args)

    return run


def _borrow_settings() -> None:
    """JAX cannot confine these to a thread. A cache that the caller chose is left as it is."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    # Programs then run on the thread that calls them, so that each worker has a core.
    settings: dict[str, Any] = {"jax_cpu_enable_async_dispatch": False}
    unset = jax.config.values["jax_compilation_cache_dir"] is None
    if tidy_cache(cache_folder(), is_whole) and unset:
        settings["jax_compilation_cache_dir"] = str(cache_folder() / "compiled")
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.1
        _borrowed.callback(reset_cache)
    for name, value in settings.items():
        _borrowed.callback(jax.config.update, name, jax.config.values[name])
        jax.config.update(name, value)


def is_whole(program: bytes) -> bool:
    """JAX warns of an entry that was cut short, but never writes it again."""
    from jax._src.compilation_cache import decompress_executable

    try:
        return bool(decompress_executable(program))
    except Exception:  # of whichever compression library JAX found
        return False


def require_memory(needed: float, job: str, advice: str) -> None:
    """Refuse a job at once if it could only end by running out of memory, in bytes."""
    import psutil

    if needed > (present := psutil.virtual_memory().total):
        raise MachineError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{present / 1e9:,.1f} GB. {advice}"
        )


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


def vectorising() -> bool:
    """Whether batches run as on a GPU. CRABJAX_SIMULATE_GPU=1 has a CPU do that, for tests."""
    return devices()[0].platform != "cpu" or os.environ.get("CRABJAX_SIMULATE_GPU") == "1"


@contextmanager
def on_device(name: str | None) -> Iterator[None]:
    """Compute on "cpu" or "cuda". None leaves the choice to JAX, which prefers a GPU."""
    import jax

    with computing():
        if name is None:
            yield
            return
        if name not in ("cpu", "cuda"):
            raise InputError(f"There is no device called {name!r}. Choose cpu or cuda.")
        try:
            device = jax.local_devices(backend=name)[0]
        except RuntimeError:
            raise InputError(
                "JAX finds no CUDA device. With an NVIDIA GPU and its driver, install `crabjax"
                "[cuda13]` (or `crabjax[cuda12]` for an older driver); otherwise use the cpu."
            ) from None
        with jax.default_device(device):
            yield


@functools.cache
def _chain() -> Any:
    import jax

    return jax.make_user_context(None)


def chain(form: str) -> AbstractContextManager[None]:
    """Say where what is traced in here will run: "cpu", "gpu", "wide" (a GPU, full) or "any"."""
    return _chain()(form)


def tracing_for() -> str:
    return _chain().value or devices()[0].platform
