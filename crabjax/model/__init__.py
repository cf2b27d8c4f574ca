"""What a model is: immutable, validated settings and data tables. No JAX."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crabjax.model.stock import Model

__all__ = ["Model"]


def __getattr__(name: str) -> Any:
    # Imported on demand, so that the survey smoother starts without it.
    if name == "Model":
        from crabjax.model.stock import Model

        return Model
    raise AttributeError(name)
