"""Crab stock assessment on JAX."""

import importlib
from typing import Any

from crabjax.version import __version__

# Each name is imported when first used, so that `import crabjax` does not import JAX.
_HOMES = {
    "InputError": "crabjax.errors",
    "load": "crabjax.api.models",
    "build": "crabjax.api.authoring",
    "check": "crabjax.api.authoring",
    "convert": "crabjax.api.authoring",
    "init": "crabjax.api.authoring",
    "models": "crabjax.api.authoring",
    "simulate": "crabjax.api.authoring",
    "assess": "crabjax.api.assessment",
    "evaluate": "crabjax.api.fitting",
    "verify": "crabjax.api.verifying",
    "fit": "crabjax.api.fitting",
    "sample": "crabjax.api.sampling",
    "retro": "crabjax.api.retrospective",
    "jitter": "crabjax.api.jittering",
    "profile": "crabjax.api.profiling",
    "residuals": "crabjax.api.goodness",
    "reweight": "crabjax.api.goodness",
    "hindcast": "crabjax.api.hindcasting",
    "sensitivity": "crabjax.api.sensitivities",
    "missing_survey": "crabjax.api.sensitivities",
    "laplace_check": "crabjax.api.laplace_checking",
    "compare": "crabjax.api.comparison",
    "prepare": "crabjax.api.preparing",
    "project": "crabjax.api.projecting",
    "mse": "crabjax.api.strategies",
    "harvest_rule": "crabjax.management.harvest_rules",
    "Situation": "crabjax.management.harvest_rules",
    "smooth": "crabjax.api.smoothing",
    "f_ofl": "crabjax.management.tiers",
    "unprojected_ofl": "crabjax.management.tiers",
}

__all__ = ["__version__"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'crabjax' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
