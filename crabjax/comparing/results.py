"""Whatever is to be compared, as results: those in folders, and models fitted as one batch."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from crabjax.errors import InputError
from crabjax.formats.builtin import builtin_models
from crabjax.formats.bundle import Bundle
from crabjax.formats.load import main_files
from crabjax.formats.saved import PLACES, SavedPoint, saved_model
from crabjax.model.extension.functions import Functions
from crabjax.model.tiers.stocks import Tier5Model
from crabjax.results.loading import load
from crabjax.store.folder import MANIFEST, SAVED_MODEL, ResultFolder

_NEEDED = {"model", "units", "objective", "components", "years", "ofl", "trusted"}


@dataclass(frozen=True, eq=False)
class Result:
    summary: Mapping[str, Any]
    model: Any = None  # None for a folder from release 0.1.0
    stored: Mapping[str, float] | None = None

    @classmethod
    def of(cls, evaluation: Any) -> "Result":
        return cls(evaluation.summary(), evaluation.model, evaluation.parameters)


def summary_in(folder: Path, required: bool = False) -> dict[str, Any] | None:
    """That of the best fit in a result folder."""
    ResultFolder(folder).require_known_format()
    for file in (folder / place / "summary.json" for place in ("", *PLACES)):
        if not file.is_file():
            continue
        try:
            summary = json.loads(file.read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise InputError(f"{file} cannot be read: {error}") from None
        if isinstance(summary, dict) and set(summary) >= _NEEDED:
            return summary
    if required:
        raise InputError(
            f"{folder} holds no fit. Write one with `crabjax fit MODEL --out {folder}`."
        )
    return None


def recorded(given: Any) -> Result | None:
    """What needs no computing, and so no JAX."""
    if hasattr(given, "point"):
        return Result.of(given)
    if hasattr(given, "posterior") and hasattr(given.fit, "point"):  # an assessment
        return Result(given.summary(), given.fit.model, given.fit.parameters)
    if not (isinstance(given, str | Path) and os.path.isdir(given)):
        return None
    has_model = given in builtin_models() or (Path(given) / SAVED_MODEL).is_dir()
    summary = summary_in(Path(given), required=not (has_model or main_files(Bundle(Path(given)))))
    if summary is None:
        return None
    places = (Path(given), *Path(given).resolve().parents[:2])  # it may be one command's folder
    folder = next((one for one in places if (one / MANIFEST).is_file()), None)
    point = SavedPoint.read(folder) if folder else None
    if folder is None or point is None or point.facts["objective"] != summary["objective"]:
        return Result(summary)
    return Result(summary, saved_model(folder, required=False), point.stored)


def evaluations(
    given: Sequence[Any],
    settings: Mapping[str, Any] | None,
    functions: Functions,
    corrected: bool,
    progress: Any,
) -> list[Any]:
    """Results stay as they are, unless `settings` or `corrected` change their models."""
    from crabjax.inference.execution.batch import Runner
    from crabjax.results import fit
    from crabjax.results.reopening import is_as_saved

    def job(one: Any) -> Any:
        if hasattr(one, "point"):
            if not (settings or (corrected and one.model.faults())):
                return lambda: one
            model, start = load(one.model, settings=settings), one
        else:
            model, start = load(one, settings=settings, functions=functions), None
        if isinstance(model, Tier5Model):
            raise InputError(f"{model.name} is in Tier 5, so it has no fit to compare.")
        if start is None and is_as_saved(model) and not (corrected and model.faults()):
            return partial(fit.open, model.earlier.folder, model)  # type: ignore[union-attr,arg-type]
        return partial(fit.fit, model, start, corrected=corrected, progress=False)

    jobs, done = [job(one) for one in given], list[int]()  # a slip need not wait for the fits

    def tick(position: int, _: Any) -> None:
        done.append(position)
        progress("Fitting the models", len(done), len(jobs))

    with warnings.catch_warnings():  # each verdict is in the comparison's own
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        return Runner().map(jobs, tick)
