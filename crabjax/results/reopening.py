"""What a result keeps so that it can be opened again, and the check that it is still the same."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from crabjax.errors import InputError
from crabjax.formats.saved import SavedPoint, model_digest, remembering
from crabjax.inference.checks import Check
from crabjax.inference.result import Point, Solution
from crabjax.inference.solve import evaluate, restore
from crabjax.results.setup import Setup

_END = ("gradient", "hessian", "evaluations")
_SAME_OBJECTIVE, _SAME_OFL = 1e-5, 1e-6


def saved_point(
    setup: Setup, point: Point, extras: Mapping[str, Any], means: Mapping[str, np.ndarray] | None
) -> SavedPoint:
    """`extras` are what only a search can find."""
    facts = {"objective": point.objective, "ofl": point.derived["ofl"], **extras}
    facts |= {name: getattr(setup, name) for name in ("start", "corrected", "exact_laplace")}
    facts |= {"fitted": isinstance(point, Solution), "last_year": point.problem.years[-1]}
    arrays = {f"means/{name}": values for name, values in (means or {}).items()}
    if isinstance(point, Solution):
        end = (point.gradient + point.pressure, point.hessian, np.asarray(point.evaluations))
        arrays |= zip(_END, end, strict=True)
    stored = dict(zip(point.problem.parameters.names, point.x.tolist(), strict=True))
    return SavedPoint(stored, facts, arrays)


def is_as_saved(model: Any) -> bool:
    earlier = model.earlier
    return bool(earlier and earlier.folder and earlier.digest == model_digest(model))


def fit_behind(model: Any, corrected: bool, laplace: str | None = None) -> Path | None:
    """The folder whose fit is that of this very model, if it came from one."""
    if not is_as_saved(model):
        return None
    earlier = model.earlier
    saved = SavedPoint.read(earlier.folder)
    if saved is None or saved.stored != earlier.estimates or (corrected and model.faults()):
        return None
    same_form = laplace is None or saved.facts["exact_laplace"] == (laplace == "exact")
    return earlier.folder if saved.facts["fitted"] and same_form else None


def reopened(folder: Path, model: Any) -> tuple[Setup, Point, SavedPoint]:
    """The objective and the OFL are computed again, so an edited folder cannot pass for whole."""
    if (saved := SavedPoint.read(folder)) is None:
        raise InputError(f"{folder} holds no finished fit or evaluation.")
    facts, own = saved.facts, model.earlier is not None and model.earlier.folder == folder
    laplace = "exact" if facts["exact_laplace"] else None
    setup = Setup.of(remembering(model, None), None, facts["corrected"], laplace)
    names = list(setup.model.elements()["name"])
    if names != list(saved.stored):
        raise InputError(f"{folder} holds the results of another model, with other parameters.")
    start = facts["start"] and {
        n: saved.stored[n] if v is None else v for n, v in facts["start"].items()
    }
    setup, x = replace(setup, start=start), np.array(list(saved.stored.values()))
    problem = setup.problem()
    if facts["fitted"]:
        point: Point = restore(problem, x, {k: saved.arrays[k] for k in _END if k in saved.arrays})
    else:
        peel = problem.years[-1] - facts["last_year"] if "last_year" in facts else facts["peel"]
        point = evaluate(problem.starting_at(x).peeled(peel))
    then = {name: np.nan if facts[name] is None else facts[name] for name in ("objective", "ofl")}
    ofl, changed = float(point.derived["ofl"]), []
    if not _close(point.objective, then["objective"], _SAME_OBJECTIVE):
        finding = (
            f"The model gives an objective of {point.objective:.6f} at the estimates in {folder}, "
            f"which records {then['objective']:.6f}."
        )
        if not own:
            raise InputError(f"{finding} It is not the model of that result.")
        advice = "Its model was edited, or crabjax has corrected something. Fit it again."
        changed.append(Check("reopened", False, finding, advice))
    elif not _close(ofl, then["ofl"], _SAME_OFL * abs(ofl)):
        finding = f"The OFL is now {ofl:.6g}, and {folder} records {then['ofl']:.6g}."
        advice = "The reference points' settings differ, or crabjax has corrected something."
        changed.append(Check("reopened", True, finding, advice, warning=True))
    return setup, replace(point, checks=(*point.checks, *changed)), saved


def _close(now: float, then: float, within: float) -> bool:
    return bool(abs(now - then) <= within) or not (np.isfinite(now) or np.isfinite(then))
