"""Compare a model's results, at its author's estimates, with those that the author published."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax import runtime
from crabjax.errors import InputError
from crabjax.formats.admb.printed import Printed
from crabjax.formats.published import Published, find_published, fixed_values, stored_values
from crabjax.inference.checks import Check, Judged
from crabjax.inference.execution.points import DERIVED, TERMS
from crabjax.inference.problem import Problem
from crabjax.model.checking.usage import used_parameters
from crabjax.model.stock import Model
from crabjax.results import versions
from crabjax.results.calls import public
from crabjax.results.fit import verdict, warn_unless_trusted
from crabjax.results.loading import AnyModel, load
from crabjax.results.setup import Setup
from crabjax.store.files import plain

# Relative. On the slope of the control rule, GMACS stops iterating before it has converged.
_TOLERANCES = {"b_msy": 1e-6, "ofl": 1e-4}
_LABELS = {"objective": "the objective", "b_msy": "B_MSY", "ofl": "the OFL"}


class Pair(NamedTuple):
    ours: float
    theirs: Printed | None
    allowance: float = 0.0

    @property
    def agrees(self) -> bool | None:
        return self.theirs and bool(abs(self.ours - self.theirs.value) <= self.allowance)


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Judged):
    """An author's results beside crabjax's. A value that they did not report is not compared."""

    model: Model
    _published: Published
    _pairs: Mapping[str, Pair]  # the components, then the objective, B_MSY and the OFL

    def __repr__(self) -> str:
        return f"<Verification of {self.model.name}: {self.checks[0].finding}>"

    @property
    def agrees(self) -> bool:
        return not (self._differing or self.left_over)

    @property
    def left_over(self) -> list[str]:
        """The signs that the results come from other inputs than these."""
        return self._published.left_over + self._published.suspicions * bool(self._differing)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each quantity. `decimals` are those that the author's program printed."""
        rows = [
            (name, pair.ours, *(pair.theirs or (math.nan, None)), pair.agrees)
            for name, pair in self._pairs.items()
        ]
        table = pd.DataFrame(rows, columns=["quantity", "ours", "theirs", "decimals", "agrees"])
        return table.astype({"decimals": "Int64", "agrees": "boolean"}).set_index("quantity")

    @property
    def checks(self) -> tuple[Check, ...]:
        published, found = self._published, [self._agreement()]
        if self.left_over:
            finding = f"The results look left over from other inputs. {' '.join(self.left_over)}"
            found.append(Check("left_over", False, finding, "Run the original program again."))
        if names := self.overridden:
            more = f" and {len(names) - 3} more" * (len(names) > 3)
            finding = (
                f"{published.file.name} has other values than the inputs for the fixed "
                f"{', '.join(names[:3])}{more}."
            )
            advice = "A fit has the author's values only if it is given that file as --parameters."
            found.append(Check("fixed_values", True, finding, advice, warning=True))
        return tuple(found)

    @property
    def overridden(self) -> list[str]:
        """The fixed parameters, of those in use, to which the author's file gives other values."""
        model, theirs = self.model, self.estimates or {}
        used = used_parameters(model)
        fixed = fixed_values(model).items()
        return [n for n, v in fixed if theirs.get(n, v) != v and n.partition("[")[0] in used]

    @property
    def estimates(self) -> dict[str, float] | None:
        """The author's, as `parameters=` takes them. None if they are those of another model."""
        printed = self._published.estimates
        return None if printed is None else stored_values(self.model, printed)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        origin, units, published = self.model.origin, self.model.units, self._published
        assert origin is not None
        table = self.table.astype(object).where(self.table.notna(), None).to_dict("index")
        totals = {name: table.pop(name) for name in _LABELS}
        return plain(
            {
                "model": self.model.name,
                "origin": origin.summary(),
                "units": {"biomass": units.biomass, "numbers": units.numbers},
                "program": origin.program,
                "version": origin.version,
                "agrees": self.agrees,
                "estimates_file": published.file.name,
                "results_file": published.results_file and published.results_file.name,
                **{name: row["ours"] for name, row in totals.items()},
                **{f"their_{name}": row["theirs"] for name, row in totals.items()},
                "totals": totals,
                "components": table,
                "first_difference": next(iter(self._differing), None),
                "left_over": self.left_over,
                **verdict(self.checks),
            }
        )

    @property
    def _differing(self) -> list[str]:
        if self._published.estimates is None:
            return []
        return [name for name, pair in self._pairs.items() if pair.agrees is False]

    def _agreement(self) -> Check:
        file, pairs = self._published.file.name, self._pairs
        if self._published.estimates is None:
            return Check("agreement", False, f"The estimates in {file} do not fit this model.", "")
        if not self._differing:
            n = sum(pair.theirs is not None for name, pair in pairs.items() if name not in _LABELS)
            compared = [label for name, label in _LABELS.items() if pairs[name].theirs]
            compared[1:1] = [f"its {n} components"] * bool(n)
            listed = " and ".join(filter(None, [", ".join(compared[:-1]), compared[-1]]))
            finding = (
                f"At the estimates in {file}, crabjax reproduces the author's results: {listed}."
            )
            return Check("agreement", True, finding, "")
        first = self._differing[0]
        ours, theirs, _ = pairs[first]
        assert theirs is not None
        digits = min(max(theirs.decimals, 0), 8)
        finding = (
            f"At the estimates in {file}, crabjax differs from the author's results, first in "
            f"{_LABELS.get(first, first)}: {ours:.{digits}f} against {theirs.value:.{digits}f}."
        )
        return Check("agreement", False, finding, self._advice())

    def _advice(self) -> str:
        groups = {name.partition("/")[0] for name in self._differing} - {"objective"}
        if self.left_over:
            return ""
        if self.model.notes:
            return " ".join(self.model.notes)
        if groups and groups <= set(_TOLERANCES):
            return "The objective agrees, so the projection file may have been edited since."
        if len(groups) == 1:
            return "The rest agrees, so those data or their weights may have been edited since."
        return "The inputs may have been edited since, or the version may not be the author's."


@public
def verify(
    model: AnyModel | str | Path,
    parameters: str | Path | None = None,
    *,
    device: str | None = None,
    out: str | Path | None = None,
) -> Verification:
    """Evaluate a GMACS or TCSAM02 model at its author's estimates, and compare the results.

    Both are found beside the model's files, unless `parameters` names the file of estimates.
    """
    own = load(model)
    if not isinstance(own, Model) or own.origin is None:
        raise InputError(
            f"{own.name} is not a GMACS or TCSAM02 model, so it has no author's results."
        )
    if parameters is not None and Path(parameters).suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError(
            f"{parameters}: the author's estimates are in a .par, .pin or Gmacsall.out."
        )
    with runtime.on_device(device):
        result = verified(own, None if parameters is None else Path(parameters))
    if result is None:
        place = own.origin.file.parent if own.origin.file else own.name
        raise InputError(
            f"{parameters or place}: there are no results to compare with. They must be a .par or "
            ".pin with the objective in its first line, or a Gmacsall.out."
        )
    if folder := Setup(result.model, result.estimates).claim(out, "verify"):
        folder.write("verify", {"comparison": result.table.reset_index()}, result.summary())
    warn_unless_trusted("The author's results were not reproduced.", result.checks)
    return result


def verified(model: Model, parameters: Path | None = None) -> Verification | None:
    """None if the author left no results."""
    if find_published(model, parameters) is None:
        return None
    model = versions.settled(model, parameters)
    published = find_published(model, parameters)
    assert published is not None
    if published.estimates is None:
        theirs = (published.objective, published.b_msy, published.ofl)
        pairs = {name: Pair(math.nan, one) for name, one in zip(_LABELS, theirs, strict=True)}
        return Verification(model, published, pairs)
    problem = versions.at_estimates(model, published.estimates)
    pairs = dict(_terms(problem, published)) | dict(_reference_points(problem, published))
    return Verification(model, published, pairs)


def _terms(problem: Problem, published: Published) -> Iterator[tuple[str, Pair]]:
    terms = versions.with_rounding(TERMS, problem, published.estimates or {})
    names = [name for name in problem.term_names if name not in problem.anchors]
    columns = dict(zip(problem.term_names, terms.T, strict=True))

    def pair(own: list[str], theirs: Printed | None) -> Pair:
        values = sum((columns[name] for name in own), np.zeros(len(terms)))
        return Pair(float(values[0]), theirs, versions.allowance(values, theirs) if theirs else 0.0)

    unreported = dict.fromkeys(names)
    for component in published.components:
        groups = tuple(f"{group}/" for group in component.terms)
        own = [name for name in names if f"{name}/".startswith(groups)]
        unreported = {name: None for name in unreported if name not in own}
        yield component.name, pair(own, component.printed)
    for group in dict.fromkeys(name.partition("/")[0] for name in unreported):
        yield group, pair([name for name in unreported if name.partition("/")[0] == group], None)
    yield "objective", pair(names, published.objective)


def _reference_points(problem: Problem, published: Published) -> Iterator[tuple[str, Pair]]:
    derived = versions.with_rounding(DERIVED, problem, published.estimates or {})
    for name, theirs in (("b_msy", published.b_msy), ("ofl", published.ofl)):
        values, tolerance = derived[name], _TOLERANCES[name] * abs(theirs.value if theirs else 0)
        allowance = versions.allowance(values, theirs, tolerance) if theirs else 0.0
        yield name, Pair(float(values[0]), theirs, allowance)
