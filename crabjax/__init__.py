"""Crab stock assessment on JAX."""

import importlib
from typing import Any

from crabjax.version import __version__

# Each name is imported when first used, so that `import crabjax` does not import JAX.
_HOMES = {
    "InputError": "crabjax.errors",
    "load": "crabjax.results.loading",
    "build": "crabjax.results.loading",
    "check": "crabjax.results.authoring",
    "convert": "crabjax.results.authoring",
    "init": "crabjax.results.authoring",
    "models": "crabjax.results.loading",
    "simulate": "crabjax.results.authoring",
    "assess": "crabjax.assessment.assess",
    "evaluate": "crabjax.results.fit",
    "verify": "crabjax.results.verification",
    "fit": "crabjax.results.fit",
    "sample": "crabjax.results.posterior",
    "retro": "crabjax.studies.retrospective",
    "jitter": "crabjax.studies.jitter",
    "profile": "crabjax.studies.profile",
    "residuals": "crabjax.studies.residuals",
    "reweight": "crabjax.studies.reweighting",
    "hindcast": "crabjax.studies.hindcast",
    "sensitivity": "crabjax.studies.sensitivity",
    "missing_survey": "crabjax.studies.missing_survey",
    "laplace_check": "crabjax.studies.laplace_check",
    "compare": "crabjax.results.comparison",
    "prepare": "crabjax.preparation.prepare",
    "project": "crabjax.futures.projection",
    "mse": "crabjax.futures.mse",
    "harvest_rule": "crabjax.management.harvest_rules",
    "Situation": "crabjax.management.harvest_rules",
    "smooth": "crabjax.results.smoothing",
    "f_ofl": "crabjax.management.tiers",
    "unprojected_ofl": "crabjax.management.tiers",
}

__all__ = ["__version__"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "api":
        return importlib.import_module("crabjax.api")
    if name not in _HOMES:
        raise AttributeError(f"module 'crabjax' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
