"""Keeps the dotted names of release 0.1.0, such as `crabjax.api.fitting.Fit`, working."""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

# Each module of that release, and those that now hold its names.
_HOMES = {
    "assessment": "assessment.assess",
    "authoring": "results.authoring results.loading",
    "comparison": "comparing.comparison",
    "fitting": "results.fit",
    "goodness": "studies.residuals studies.reweighting",
    "hindcasting": "studies.hindcast",
    "jittering": "studies.jitter",
    "laplace_checking": "studies.laplace_check",
    "models": "results.loading results.setup",
    "preparing": "preparation.prepare",
    "profiling": "studies.profile",
    "projecting": "futures.projection",
    "retrospective": "studies.retrospective",
    "sampling": "results.posterior",
    "sensitivities": "studies.sensitivity studies.missing_survey",
    "smoothing": "results.smoothing",
    "strategies": "futures.mse",
}


def _find(old: str, name: str) -> Any:
    for home in () if name.startswith("__") else _HOMES[old].split():
        if hasattr(module := importlib.import_module(f"crabjax.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module '{__name__}.{old}' has no attribute {name!r}")


for _old in _HOMES:
    globals()[_old] = sys.modules[f"{__name__}.{_old}"] = ModuleType(f"{__name__}.{_old}")
    globals()[_old].__getattr__ = partial(_find, _old)
