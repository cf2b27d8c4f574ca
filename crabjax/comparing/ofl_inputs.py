"""The OFL of one model, as its inputs are replaced one at a time by those of another.

The two need have no parameter in common. The first model's inputs are put on the second's size
bins and classes of crab, so the last replacement gives the second's own OFL.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from crabjax.errors import InputError
from crabjax.inference.execution.batch import run_task
from crabjax.inference.execution.points import DERIVED, at_point, on_device
from crabjax.inference.problem import Data
from crabjax.model.reference_points import ReferencePoints
from crabjax.model.stock import Model
from crabjax.model.units import crab_in, tonnes_in
from crabjax.population.dynamics.molt import Molt
from crabjax.population.dynamics.year import Calendar
from crabjax.population.problem import Engine, build_engine, build_scope, reading
from crabjax.population.reference.average_year import Future
from crabjax.population.reference.averages import MeanFishing
from crabjax.population.reference.limits import Basis, limits

Arrays = dict[str, Any]
_FLEETS = ("fully_selected", "capturing", "retaining", "killing", "directed", "mean_f")
_WHEN = ("seasons", "in_equilibrium")
GROUPS = {
    "numbers at size": ("now",),
    "natural mortality": ("natural", "tier_4_m"),
    "growth and molting": ("growth", "p_molt"),
    "maturity": ("p_mature", "ogive"),
    "weight at size": ("weight",),
    "the fleets' curves and bycatch": _FLEETS,
    "mean recruitment": ("recruits", "mean_mmb"),
    "conventions": ("shares", "swapped", "five_steps", "sex_weight"),
}
# After any axis of fisheries: seX, Maturity, Shell and siZe.
_AXES = dict.fromkeys(("natural", "weight", "capturing", "retaining", "killing"), "xmsz")
_AXES |= dict.fromkeys(("p_molt", "p_mature", "ogive"), "xz")
_UNLIKE = 5.0  # a ratio of weights that only a wrong unit explains


class Frame(NamedTuple):
    calendar: Calendar
    recapture: tuple[bool, ...]
    settings: ReferencePoints


class Inputs(NamedTuple):
    frame: Frame
    arrays: Arrays

    @property
    def ofl(self) -> float:
        return float(_program(self.frame)(self.arrays))


class Division(NamedTuple):
    steps: list[tuple[str, float, float]]  # each change, the OFL after it, and its effect alone
    labels_wrong: bool  # whether the units were found from the models' numbers instead


def divided(old: Any, new: Any) -> Division:
    """Between two evaluations, in the new one's units."""
    before, after = _inputs_of(old), _inputs_of(new)
    biomass, numbers, labels_wrong = _units(old.model, before.arrays, new.model, after.arrays)
    factors = {"ofl": biomass, "mean_mmb": biomass, "now": numbers, "recruits": numbers}
    scaled = {k: before.arrays[k] * f for k, f in (factors | {"weight": biomass / numbers}).items()}
    start = _regridded(before._replace(arrays=before.arrays | scaled), old.model, after, new.model)
    steps, first = [("the old model", scaled["ofl"], np.nan)], start.ofl
    if _grid(old.model) != _grid(new.model):
        steps.append(("size bins and classes of crab", first, np.nan))
    current = start
    for group in GROUPS:
        current = _swapped(current, after, group)
        steps.append((group, current.ofl, _swapped(start, after, group).ofl - first))
    return Division(steps, labels_wrong)


def _grid(model: Model) -> tuple[Any, ...]:
    return model.size_edges, model.sexes, model.tracks_maturity, model.tracks_shell


class _Reader:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def __call__(self, x: Any, data: Data) -> Arrays:
        basis = self.engine.reference_points.basis(self.engine.state(x, data), data)
        future, natural = basis.future, basis.future.natural.sum(0)
        return {
            **{
                name: getattr(future, name)
                for name in ("recruits", "directed", "mean_f", "seasons")
            },
            **{name: getattr(basis, name) for name in Basis._fields[1:]},
            **future.fishing._asdict(),
            "natural": natural + 0 * basis.now,
            "shares": future.natural.sum((1, 2, 3, 4)) / natural.sum(),
            "growth": jax.numpy.tensordot(future.molt.period, future.growth, 1),
            "p_molt": future.molt.p_molt,
            "p_mature": future.molt.p_mature,
            "ogive": future.ogive[:, 0, 0],
            "weight": future.weight + 0 * basis.now,
            "sex_weight": future.sex_weight,
            "swapped": future.swapped_catch_equation,
        }


def _inputs_of(result: Any) -> Inputs:
    scope = build_scope(result.model, result.parameters)
    engine, data, _ = build_engine(scope)
    problem = reading(scope, engine, data, _Reader(engine))
    problem = problem.peeled(result.model.last_year - result.point.problem.years[-1])
    arrays = run_task(partial(at_point, DERIVED, problem, result.point.x, on_device(problem.data)))
    frame = Frame(engine.stock.calendar, engine.reference_points.recapture, _rule(result.model))
    return Inputs(frame, arrays | {"ofl": float(result.point.derived["ofl"])})


def _rule(model: Model) -> ReferencePoints:
    """Only the settings that `limits` reads."""
    kept = ("tier", "target", "gamma", "alpha", "beta", "spin_up")
    return ReferencePoints.model_construct(**{k: getattr(model.reference_points, k) for k in kept})


@functools.lru_cache(maxsize=8)
def _program(frame: Frame) -> Callable[[Arrays], Any]:
    def ofl(a: Arrays) -> Any:
        future = Future(
            frame.calendar,
            frame.recapture,
            a["swapped"],
            a["growth"][None],
            Molt(a["p_molt"], a["p_mature"], jax.numpy.ones(1)),
            a["recruits"],
            a["shares"][:, None, None, None, None] * a["natural"],
            MeanFishing(*(a[name] for name in MeanFishing._fields)),
            *(a[name] for name in ("directed", "mean_f", "seasons", "weight")),
            a["ogive"][:, None, None],
            a["sex_weight"],
        )  # type: ignore[call-arg]
        basis = Basis(future, *(a[name] for name in Basis._fields[1:]))
        return limits(basis, frame.settings).outcome.killed.sum()

    return jax.jit(ofl)


def _swapped(now: Inputs, new: Inputs, group: str) -> Inputs:
    (frame, arrays), theirs = now, new.frame.calendar
    keeps_m = new.frame.settings.tier != 4  # which has no such rate
    arrays = arrays | {k: new.arrays[k] for k in GROUPS[group] if not (k == "tier_4_m" and keeps_m)}
    if group == "maturity":
        habits = {name: getattr(theirs, name) for name in ("terminal_molt", "matures_by_old_size")}
        frame = frame._replace(calendar=frame.calendar._replace(**habits))
    elif GROUPS[group] is _FLEETS:
        arrays |= _retimed(new.arrays, now.arrays)
    elif group == "conventions":
        own_fleets = arrays["capturing"] is new.arrays["capturing"]
        arrays |= (
            {k: new.arrays[k] for k in _WHEN} if own_fleets else _retimed(now.arrays, new.arrays)
        )
        arrays["tier_4_m"] = arrays["tier_4_m"] or new.arrays["tier_4_m"]
        frame = new.frame._replace(calendar=Calendar(*theirs[:3], *frame.calendar[3:]))  # type: ignore[call-arg]
    return Inputs(frame, arrays)


def _retimed(fleets: Arrays, calendar: Arrays) -> Arrays:
    """Each fishery goes to the nearest of the other calendar's seasons that has one of its kind."""
    ours, theirs = (np.cumsum(one["shares"]) - one["shares"] / 2 for one in (fleets, calendar))
    found = {name: np.zeros((len(theirs), len(fleets["directed"]))) for name in _WHEN}
    for fishery, directed in enumerate(fleets["directed"]):
        like = calendar["directed"] == directed
        fished = calendar["seasons"][:, like if like.any() else ~like].any(1)
        nearest = np.where(fished, np.abs(ours[:, None] - theirs), np.inf).argmin(1)
        for name in _WHEN:
            np.add.at(found[name][:, fishery], nearest, fleets[name][:, fishery])
    return found


def _units(old: Model, before: Arrays, new: Model, after: Arrays) -> tuple[float, float, bool]:
    """What multiplies the old biomass and numbers. The labels in GMACS's files are often wrong."""

    def by_label(size_of: Callable[[str], float | None], kind: str) -> float:
        ours, theirs = (size_of(getattr(one.units, kind)) for one in (old, new))
        return ours / theirs if ours and theirs else 1.0

    heavier, larger = (after[k].max() / before[k].max() for k in ("weight", "mean_mmb"))
    biomass, numbers = by_label(tonnes_in, "biomass"), by_label(crab_in, "numbers")
    if _near(heavier, biomass / numbers) and _near(larger, biomass, _UNLIKE**2):
        return biomass, numbers, False
    biomass, weight = (1000.0 ** round(np.log10(one) / 3) for one in (larger, heavier))
    if not _near(heavier, weight):
        units = "; ".join(
            f"{m.name} is in {m.units.biomass} and {m.units.numbers}" for m in (old, new)
        )
        raise InputError(
            f"The units of the two models cannot be matched ({units}), and the largest crab's "
            f"weights differ by a factor of {heavier:.3g}. Fit each with --biomass-unit and "
            "--numbers-unit."
        )
    return biomass, biomass / weight, True


def _near(ratio: float, expected: float, within: float = _UNLIKE) -> bool:
    return bool(1 / within < ratio / expected < within)


def _regridded(before: Inputs, old: Model, after: Inputs, new: Model) -> Inputs:
    """Numbers are shared out and rates averaged. What the old model lacks is the new one's."""
    ours, theirs = before.arrays, after.arrays
    edges = np.array([-np.inf, *new.size_edges[1:-1], np.inf])
    low, high = np.array(old.size_edges[:-1])[:, None], np.array(old.size_edges[1:])[:, None]
    moves = np.maximum(np.minimum(high, edges[1:]) - np.maximum(low, edges[:-1]), 0) / (high - low)
    nearest = np.eye(old.n_bins)[np.abs(old.midpoints - new.midpoints[:, None]).argmin(1)].T
    means = np.where(moves.any(0), moves, nearest)
    means = means / means.sum(0)
    shape, counts = theirs["now"].shape, ours["now"] @ moves + 1e-300

    def by_class(values: np.ndarray, summed: bool = False) -> np.ndarray:
        """The last four axes are sex, maturity, shell and size."""
        weights = counts
        for axis in (-3, -2):
            if values.shape[axis] > shape[axis]:
                shares = 1.0 if summed else weights / weights.sum(axis, keepdims=True)
                values, weights = (
                    (one).sum(axis, keepdims=True) for one in (values * shares, weights)
                )
            elif summed and values.shape[axis] < shape[axis]:
                like = theirs["now"][: len(values)].sum(-5 - axis, keepdims=True) + 1e-300
                values = values[: len(like)] * like / like.sum(axis, keepdims=True)
        return np.broadcast_to(values, (*values.shape[:-3], *shape[1:]))

    arrays = dict(ours)
    for name, axes in _AXES.items():
        arrays[name] = by_class(ours[name] @ means) if axes == "xmsz" else ours[name] @ means
    arrays["now"], arrays["recruits"] = by_class(counts, summed=True), ours["recruits"] @ moves
    arrays["growth"] = means.T @ ours["growth"] @ moves
    calendar = before.frame.calendar
    if old.tracks_maturity != new.tracks_maturity:
        mature = counts[:, -1].sum(1) / counts.sum((1, 2)) * arrays["ogive"]
        arrays["ogive"] = mature if old.tracks_maturity else theirs["ogive"]
        arrays["p_mature"], calendar = (
            theirs["p_mature"],
            Calendar(*calendar[:3], *after.frame.calendar[3:]),
        )  # type: ignore[call-arg]
    for name in (*_AXES, "now", "recruits", "growth", "sex_weight"):
        axis = int(name in _FLEETS)
        own = np.take(arrays[name], range(min(shape[0], arrays[name].shape[axis])), axis)
        females = 0 * own if axis else theirs[name][1:]
        arrays[name] = own if own.shape[axis] == shape[0] else np.concatenate([own, females], axis)
    return Inputs(before.frame._replace(calendar=calendar), arrays)
