"""Crab stock assessment on JAX."""

import importlib
from typing import Any

from crabjax.version import __version__

# Each name is imported when first used, so that `import crabjax` does not import JAX.
_NAMES = {
    "errors": "InputError",
    "results.loading": "load build models",
    "results.authoring": "check convert init simulate",
    "assessment.assess": "assess",
    "safe.chapter": "chapter",
    "results.fit": "evaluate fit",
    "results.objective": "objective",
    "results.verification": "verify",
    "results.posterior": "sample",
    "studies.retrospective": "retro",
    "studies.jitter": "jitter",
    "studies.profile": "profile",
    "studies.residuals": "residuals",
    "studies.reweighting": "reweight",
    "studies.hindcast": "hindcast",
    "studies.sensitivity": "sensitivity",
    "studies.missing_survey": "missing_survey",
    "studies.laplace_check": "laplace_check",
    "comparing.comparison": "compare",
    "comparing.bridge": "bridge",
    "preparation.prepare": "prepare",
    "futures.projection": "project",
    "futures.mse": "mse",
    "management.harvest_rules": "harvest_rule",
    "management.situation": "Situation",
    "results.smoothing": "smooth",
    "assessment.survey_index": "index",
    "management.tiers": "f_ofl unprojected_ofl winter_summer_ofl",
    "assessment.fallback": "fallback",
    "assessment.combination": "combine",
    "studies.per_recruit": "per_recruit",
}
_HOMES = {name: f"crabjax.{home}" for home, names in _NAMES.items() for name in names.split()}

__all__ = ["__version__"]
__all__ += list(_HOMES)
_HOMES["open"] = "crabjax.results.fit"  # `from crabjax import *` must not hide the built-in


def __getattr__(name: str) -> Any:
    if name == "api":
        return importlib.import_module("crabjax.api")
    if name not in _HOMES:
        raise AttributeError(f"module 'crabjax' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "open"])
