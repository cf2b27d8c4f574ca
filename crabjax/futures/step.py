"""A year ahead, in three compiled steps: the catch limit, the F that takes a catch, the year."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from crabjax.futures.outlook import Frame, Outlook, Rates
from crabjax.inference.execution.batch import answer, in_lanes
from crabjax.inference.execution.calls import Call, Kernel
from crabjax.inference.execution.points import on_device
from crabjax.inference.execution.programs import compiled_function
from crabjax.management.control_rule import solve_control_rule
from crabjax.management.roots import falling_root
from crabjax.management.stock_recruit import MOST_F, Yield
from crabjax.population.dynamics.molt import Numbers
from crabjax.population.dynamics.year import mature_biomass


class Limits(NamedTuple):
    """The federal limits for a year, and what state rules ask of the stock at its start."""

    f_ofl: float
    ofl: float
    ofl_retained: float
    ofl_large_male_share: float
    projected_mmb: float
    c_msy: float
    large_new: float
    large_old: float


class Totals(NamedTuple):
    """Biomass, over a year."""

    mmb: float  # at mating
    mfb: float
    july_mmb: float  # at the start
    retained: float
    total_catch: float  # retained crab and dead discards, of all fleets
    male_discards: float  # dead
    female_discards: float


class Passed(NamedTuple):
    totals: Totals
    numbers: Any  # at the start of the next year
    starts: Any  # [season, sex, maturity, shell, size]
    exposure: Any  # likewise
    scaling: Any  # [season, fishery]


class Harvest:
    """An outlook's rates, held on the device, with the programs that use them."""

    def __init__(self, outlook: Outlook) -> None:
        self.outlook, self.rates = outlook, on_device(outlook.rates)
        self._programs: dict[Any, Callable[..., Any]] = {}

    def limits(self, numbers: Any, large: np.ndarray, b_msy: float, f_msy: float) -> Limits:
        """`large` is 1 for the size bins of large males."""
        found = self._call(_limits, numbers, large, np.array([b_msy, f_msy]))
        return Limits(*np.asarray(found).tolist())

    def f_for(self, numbers: Any, retained: float, most_killed: float = np.inf) -> float:
        """The directed F that lands `retained`, or less if it would kill more than allowed."""
        if retained <= 0 or most_killed <= 0:
            return 0.0
        order = np.array([retained, most_killed, max(MOST_F, self.outlook.f_msy)])
        f = float(np.asarray(self._call(_f_for, numbers, order)))
        return f if f > 1e-12 else 0.0

    def pass_year(self, numbers: Any, f: float, recruits: float, bycatch: bool = True) -> Passed:
        totals, *rest = self._call(_pass_year, numbers, np.array([f, recruits, bycatch], float))
        return Passed(Totals(*np.asarray(totals).tolist()), *rest)

    def per_recruit(self, f: float) -> Yield:
        found = self._call(_per_recruit, np.array(f, float))
        return Yield(*np.asarray(found).tolist())

    def _call(self, step: Callable[..., Any], *args: Any) -> Any:
        args = (self.rates, *args)
        if in_lanes():
            return answer(Call(_in_frame(step, self.outlook.frame), None, args))
        if step not in self._programs:
            function = _in_frame(step, self.outlook.frame).build(None)
            self._programs[step] = compiled_function(function, args)
        return self._programs[step](*args)


@functools.cache
def _in_frame(step: Callable[..., Any], frame: Frame) -> Kernel:
    """The same object every time, so that it is compiled once."""
    function = functools.partial(step, frame)
    return Kernel(lambda _: function)


def _limits(frame: Frame, rates: Rates, numbers: Numbers, large: Array, points: Array) -> Array:
    future, (b_msy, f_msy) = frame.future(rates), points

    def status_after(share: Array) -> Array:
        return future.pass_year(numbers, future.scaling(share * f_msy)).mature_biomass / b_msy

    f_ofl = f_msy * solve_control_rule(status_after, frame.alpha, frame.beta)
    at_ofl = future.pass_year(numbers, future.scaling(f_ofl))
    only_large = future._replace(weight=future.weight * large)
    large_killed = only_large.pass_year(numbers, future.scaling(f_ofl)).killed[:, 0].sum()
    by_shell = (numbers * only_large.weight * future.ogive)[0, -1].sum(1)
    ofl = at_ofl.killed.sum()
    return jnp.stack(
        [
            f_ofl,
            ofl,
            at_ofl.retained.sum(),
            large_killed / jnp.where(ofl > 0, ofl, 1.0),
            at_ofl.mature_biomass,
            future.pass_year(numbers, future.scaling(f_msy)).retained.sum(),
            by_shell[0],
            by_shell[1:].sum(),
        ]
    )


def _f_for(frame: Frame, rates: Rates, numbers: Numbers, order: Array) -> Array:
    future, (retained, most_killed, most_f) = frame.future(rates), order

    def room(f: Array) -> Array:
        outcome = future.pass_year(numbers, future.scaling(f))
        return 1 - jnp.maximum(
            outcome.retained.sum() / retained, outcome.killed.sum() / most_killed
        )

    return falling_root(room, 0.2, most_f)


def _pass_year(frame: Frame, rates: Rates, numbers: Numbers, order: Array) -> tuple[Array, ...]:
    future, (f, recruits, bycatch) = frame.future(rates), order
    future = future._replace(recruits=future.recruits * (recruits / future.recruits.sum()))
    scaling = future.scaling(f) * jnp.where(future.directed, 1.0, bycatch)
    outcome = future.pass_year(numbers, scaling)
    at_mating = mature_biomass(outcome.starts[frame.calendar.mating], future.weight, future.ogive)
    discards = (outcome.killed - outcome.retained).sum(0)
    totals = [
        outcome.mature_biomass,
        at_mating[1] if len(at_mating) == 2 else jnp.array(jnp.nan),
        mature_biomass(numbers, future.weight, future.ogive) @ future.sex_weight,
        outcome.retained.sum(),
        outcome.killed.sum(),
        discards[0],
        discards[1:].sum(),
    ]
    seasons = jnp.stack(outcome.starts), jnp.stack(outcome.exposure)
    return jnp.stack(totals), outcome.numbers, *seasons, scaling


def _per_recruit(frame: Frame, rates: Rates, f: Array) -> Array:
    future = frame.future(rates)
    future = future._replace(recruits=future.recruits / future.recruits.sum())
    steady = future.at_equilibrium(future.scaling(f), frame.spin_up)
    return jnp.stack([steady.mature_biomass, steady.retained.sum(), steady.killed.sum()])
