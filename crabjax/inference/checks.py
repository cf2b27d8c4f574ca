"""Verdicts on a result, each naming what is at fault and what to try."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from crabjax.inference.optimise.curvature import Curvature
from crabjax.inference.optimise.search import GRADIENT_TOLERANCE
from crabjax.inference.problem import Problem


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    finding: str
    advice: str = ""
    warning: bool = False  # worth a look, but no reason to distrust the result


def all_passed(checks: Iterable[Check]) -> bool:
    return all(check.passed for check in checks)


def concerns(checks: Iterable[Check], about: str = "") -> tuple[Check, ...]:
    """Those that failed or warned, which whatever rests on a result inherits."""
    found = (check for check in checks if check.warning or not check.passed)
    return tuple(replace(check, finding=about + check.finding) for check in found)


class Judged:
    """A result that has `checks`."""

    @property
    def trusted(self) -> bool:
        return all_passed(self.checks)  # type: ignore[attr-defined]


def listing(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return "; ".join(names[:most]) + rest


def finite_terms(problem: Problem, terms: np.ndarray) -> Check:
    bad = [
        name for name, term in zip(problem.term_names, terms, strict=True) if not np.isfinite(term)
    ]
    if not bad:
        return Check("finite_objective", True, "Every term of the objective is finite.")
    advice = "Check these terms' data, and the values of the parameters that they use."
    return Check("finite_objective", False, f"These terms are not finite: {listing(bad)}.", advice)


def finite_derived(derived: Mapping[str, np.ndarray]) -> Check:
    bad = [name for name, value in derived.items() if not np.isfinite(value).all()]
    if not bad:
        return Check("finite_derived", True, "Every derived quantity is finite.")
    advice = "Check the parameter values, and the settings for the reference points."
    return Check(
        "finite_derived", False, f"These quantities are not finite: {listing(bad)}.", advice
    )


def small_gradient(names: Sequence[str], projected: np.ndarray) -> Check:
    if not names:
        return Check("gradient", True, "No parameter is estimated.")
    if not np.isfinite(projected).all():
        bad = listing(compress(names, ~np.isfinite(projected)))
        advice = "Start from other values, or narrow the bounds to where the model is defined."
        return Check("gradient", False, f"The gradient is not finite for {bad}.", advice)
    worst = int(np.abs(projected).argmax())
    finding = f"The largest gradient is {abs(projected[worst]):.2g}, for {names[worst]}."
    if abs(projected[worst]) <= GRADIENT_TOLERANCE:
        return Check("gradient", True, finding)
    advice = "Refit from these estimates; if it stays, fix that parameter or give it a prior."
    return Check("gradient", False, finding, advice)


def positive_definite(names: Sequence[str], shape: Curvature, reach: np.ndarray) -> Check:
    if not shape.falling.size:
        finding = "The Hessian is positive definite in every direction that the data inform."
        return Check("hessian", True, finding)
    share = np.abs(shape.falling[:, 0]) / reach
    culprits = listing(names[i] for i in np.argsort(-share) if share[i] > 0.3)
    finding = f"The Hessian is not positive definite: the objective curves down along {culprits}."
    return Check("hessian", False, finding, "Refit from other values, or fix one of these.")


def uninformed(names: Sequence[str], shape: Curvature, affected: Sequence[str]) -> list[Check]:
    if not shape.held.any():
        return []
    finding = f"No data determine {listing(compress(names, shape.uninformed))}."
    if affected:
        finding += f" The standard errors of {listing(affected)} leave out that uncertainty."
    advice = "Each flat direction is held where it lay. Fix these parameters or give them priors."
    return [Check("uninformed", True, finding, advice, warning=True)]


def at_bounds(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, se: np.ndarray
) -> dict[str, np.ndarray]:
    """Which values lie within 1% of their range from the lower bound, and from the upper.

    Wide bounds put a small, well known value that near, so it must be within two `se` too.
    """
    near = np.fmin(np.where(np.isfinite(upper - lower), 0.01 * (upper - lower), 1e-6), 2 * se)
    return {"lower": x - lower <= near, "upper": upper - x <= near}


def near_bounds(
    names: Sequence[str], x: np.ndarray, lower: np.ndarray, upper: np.ndarray, se: np.ndarray
) -> list[Check]:
    found = [
        f"{names[i]} ({'on' if x[i] in (lower[i], upper[i]) else 'near'} its {side} bound)"
        for side, near in at_bounds(x, lower, upper, se).items()
        for i in np.flatnonzero(near).tolist()
    ]
    if not found:
        return []
    advice = "Standard errors treat a parameter on a bound as known. Widen the bound, or fix it."
    return [Check("bounds", True, f"At a bound: {listing(found, 20)}.", advice, warning=True)]
