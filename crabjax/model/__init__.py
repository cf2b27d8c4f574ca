"""What a model is: immutable, validated settings and data tables. No JAX."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "Model":  # which is imported on demand, so that the smoother starts without it
        raise AttributeError(name)
    return importlib.import_module(f"{__name__}.stock").Model
