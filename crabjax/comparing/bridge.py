"""Why the OFL changed from one model to another."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax import runtime
from crabjax.comparing.differences import as_run
from crabjax.comparing.ofl_inputs import divided
from crabjax.comparing.results import evaluations
from crabjax.comparing.steps import are_related, require_possible, steps_between
from crabjax.errors import InputError, InputWarning
from crabjax.formats.saved import model_digest
from crabjax.inference.checks import Check, Judged, concerns
from crabjax.inference.execution.batch import Progress
from crabjax.inference.optima.account import SAME_OPTIMUM
from crabjax.inference.solve import solve
from crabjax.model.editing.estimates import carried
from crabjax.model.extension.functions import Functions
from crabjax.model.stock import Model
from crabjax.results.calls import public, reporting
from crabjax.results.fit import Evaluation, verdict, warn_unless_trusted
from crabjax.results.setup import Setup
from crabjax.store.checkpoints import Checkpoints
from crabjax.store.files import plain
from crabjax.store.folder import ResultFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WAYS = ("refits", "inputs")


class Step(NamedTuple):
    change: str
    objective: float
    ofl: float
    trusted: bool
    alone: float = np.nan  # what this change does to the old OFL, without the others


@dataclass(frozen=True, eq=False)
class Bridge(Judged):
    """The steps from the `old` result to the `new` one."""

    old: Evaluation
    new: Evaluation
    by: str
    _steps: tuple[Step, ...] = field(repr=False)
    _of_units: tuple[Check, ...] = field(repr=False)

    @property
    def steps(self) -> pd.DataFrame:
        """A row for each change. Its `effect` is on the OFL, after the changes above it."""
        table = pd.DataFrame(self._steps)
        table.insert(3, "effect", table["ofl"].diff())
        return table if self.by == "inputs" else table.drop(columns="alone")

    @property
    def checks(self) -> tuple[Check, ...]:
        found = [
            *concerns(self.old.checks, "The old model: "),
            *concerns(self.new.checks, "The new model: "),
        ]
        cause = "the fit did not converge" if self.by == "refits" else "the OFL is not finite"
        for step in (step for step in self._steps[1:-1] if not step.trusted):
            advice = "The effects of that change and the next are known only together."
            found.append(Check("step", False, f"After '{step.change}', {cause}.", advice))
        return (*found, *self._of_units)

    def figure(self) -> "Figure":
        """The OFL as a waterfall."""
        from crabjax.report.comparisons import waterfall_plot

        return waterfall_plot(self.steps, self.new.model.units.biomass).figure()

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = {"old": self.old.model.name, "new": self.new.model.name, "by": self.by}
        facts = {"units": self.new.heading()["units"], "steps": self.steps.to_dict("records")}
        return plain({**names, **facts, **verdict(self.checks)})


@public
def bridge(
    old: Any,
    new: Any,
    *,
    by: str | None = None,
    settings: Mapping[str, Any] | None = None,
    functions: Functions = (),
    corrected: bool = False,
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Bridge:
    """Go from one model, fit or result folder to another, one group of differences at a time.

    Related models are bridged `by` "refits". Others are bridged by the OFL's own "inputs".
    `settings` are laid over both, as in `load`.
    """
    if by not in (None, *WAYS):
        raise InputError(f"A bridge goes by refits or by inputs, not by {by!r}.")
    with runtime.on_device(device), reporting(progress) as report:
        old, new = evaluations([old, new], settings, functions, corrected, report)
        by = by or WAYS[not are_related(old.model, new.model)]
        if type(old.model) is not type(new.model):
            raise InputError(
                "A bridge cannot join a size-structured model to a survey's. Use compare."
            )
        if by == "inputs" and not isinstance(old.model, Model):
            raise InputError("Only size-structured models are bridged by the OFL's inputs.")
        inputs = {"old": model_digest(old.model), "new": model_digest(new.model)}
        ends = {"by": by, "objectives": [round(one.objective, 3) for one in (old, new)]}
        folder = None if out is None else ResultFolder.claim(out, "bridge", inputs, ends)
        saved = folder.checkpoints if folder else Checkpoints()
        if by == "refits":
            finding, advice = "The two models are in different units.", "No value is converted."
            unlike = [Check("units", True, finding, advice, True)] * (
                old.model.units != new.model.units
            )
            steps = _by_refits(old, new, saved, report)
        else:
            steps, unlike = _by_inputs(old, new)
        result = Bridge(old, new, by, tuple(steps), tuple(unlike))
    if folder is not None:
        with folder.writing("bridge/waterfall.png") as scratch:
            result.figure().savefig(scratch, dpi=130)
        folder.write("bridge", {"steps": result.steps}, result.summary())
    warn_unless_trusted("This bridge is not to be trusted.", result.checks)
    return result


def _step(change: str, result: Evaluation) -> Step:
    return Step(change, result.objective, float(result.point.derived["ofl"]), result.trusted)


def _by_refits(
    old: Evaluation, new: Evaluation, checkpoints: Checkpoints, progress: Progress
) -> list[Step]:
    """Each refit starts from the last that converged, so that it stays in the same optimum."""
    ends = [as_run(one.model, one.parameters) for one in (old, new)]
    steps, last = [_step("the old model", old)], (old.parameters, old.model)

    def prepare(model: Any) -> tuple[Any, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # a model that is half way is often odd
            model = Setup.of(model, None, False).model
            require_possible(model, *ends)
            return model, Setup(model, carried(*last, model)).problem()

    for change, (model, problem) in steps_between(*ends, prepare):  # type: ignore[call-arg]
        progress(f"Refitting after {change}", 0, 1)
        fit = solve(problem, phased=False, standard_errors=False, checkpoints=checkpoints)
        progress(f"Refitting after {change}", 1, 1)
        steps.append(Step(change, fit.objective, float(fit.derived["ofl"]), fit.converged))
        if fit.converged:
            last = (dict(zip(problem.parameters.names, fit.x.tolist(), strict=True)), model)
    if not abs(steps[-1].objective - new.objective) <= SAME_OPTIMUM and steps[-1].trusted:
        return [*steps, _step("the new model's own estimates, which are another optimum", new)]
    change = steps.pop().change if len(steps) > 1 else "no difference in settings or data"
    return [*steps, _step(change, new)]


def _by_inputs(old: Evaluation, new: Evaluation) -> tuple[list[Step], list[Check]]:
    found = divided(old, new)
    steps = [Step(k, np.nan, ofl, bool(np.isfinite(ofl)), alone) for k, ofl, alone in found.steps]
    for end, result in ((0, old), (-1, new)):
        steps[end] = steps[end]._replace(objective=result.objective, trusted=result.trusted)
    finding = (
        "The two models' units cannot both be as labelled, so their sizes were matched instead."
    )
    advice = "The new model's label is shown, and may be wrong."
    return steps, [Check("units", True, finding, advice, warning=True)] * found.labels_wrong
