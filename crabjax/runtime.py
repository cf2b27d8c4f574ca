"""JAX settings that every computation relies on."""

import functools
import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """Where compiled programs and downloads are kept. `CRABJAX_CACHE` overrides it."""
    return Path(os.environ.get("CRABJAX_CACHE") or platformdirs.user_cache_dir("crabjax"))


@functools.cache
def configure() -> None:
    """Turn on float64 and the persistent compilation cache."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
