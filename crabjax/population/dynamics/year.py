"""A year in the life of the stock: the one step behind history, equilibrium and projection."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.population.dynamics.molt import Molt, Numbers, molt
from crabjax.population.dynamics.mortality import Rate
from crabjax.population.dynamics.recurrence import recur

Growth = Float[Array, "period sex size new_size"]

_NEGLIGIBLE = 1e-16  # of a cohort
_MOST_MOVES = 20_000


class Calendar(NamedTuple):
    """The positions of the seasons in which things happen."""

    mating: int
    molt: int
    recruit: int
    terminal_molt: bool
    matures_by_old_size: bool = False


class Year(NamedTuple):
    """One year's rates. Over many years each has a year axis, of length 1 if it is constant."""

    survival: tuple[Rate, ...]  # by season
    molt: Molt
    recruits: Float[Array, "sex size"]


def pass_year(
    calendar: Calendar, growth: Growth, numbers: Numbers, year: Year
) -> tuple[Numbers, tuple[Numbers, ...]]:
    """Return next year's numbers, and the numbers at the start of each season."""
    immature_new_shell = np.zeros((*numbers.shape[1:3], 1))
    immature_new_shell[0, 0] = 1
    starts = []
    for season, survival in enumerate(year.survival):
        starts.append(numbers)
        numbers = numbers * survival
        if season == calendar.molt:
            numbers = molt(
                numbers, year.molt, growth, calendar.terminal_molt, calendar.matures_by_old_size
            )
        if season == calendar.recruit:
            numbers = numbers + year.recruits[:, None, None] * immature_new_shell
    return numbers, tuple(starts)


def _barren(year: Year) -> Year:
    return year._replace(recruits=jnp.zeros_like(year.recruits))


def history(
    calendar: Calendar, growth: Growth, first: Numbers, years: Year
) -> tuple[Float[Array, "year sex maturity shell size"], ...]:
    """Numbers at the start of each season of every year."""
    return recur(partial(pass_year, calendar, growth), first, years, _barren)


def recruits_from(
    calendar: Calendar,
    growth: Growth,
    first: Numbers,
    years: Year,
    curve: Callable[[Array], Array],
    earlier: Float[Array, " lag"],
    mature_weight: Float[Array, "year sex maturity shell size"],
) -> Float[Array, " year"]:
    """The curve's recruits, when they multiply each year's own. `earlier` are past spawners."""

    def advance(state: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], Array]:
        (numbers, spawners), (year, weight) = state, given
        recruits = curve(spawners[0])
        year = year._replace(recruits=recruits * year.recruits)
        numbers, starts = pass_year(calendar, growth, numbers, year)
        mating = (starts[calendar.mating] * weight).sum()
        return (numbers, jnp.append(spawners[1:], mating)), recruits

    whole = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (len(years.recruits), *a.shape[1:])), (years, mature_weight)
    )
    return jax.lax.scan(advance, (first, earlier), whole)[1]


def equilibrium(
    calendar: Calendar,
    growth: Growth,
    year: Year,
    shape: tuple[int, ...],
    spin_up: int | None = None,
) -> Numbers:
    """The numbers that `year` leaves unchanged, or those after `spin_up` years from empty.

    A year is linear in the numbers, so the equilibrium is the recruits plus all their
    survivors. Summing those is cheaper than factoring a matrix, and avoids jaxlib's batched
    LAPACK calls, which can deadlock on a CPU.
    """
    empty = jnp.zeros(shape)
    if spin_up is not None:
        return jax.lax.fori_loop(
            0, spin_up, lambda _, numbers: pass_year(calendar, growth, numbers, year)[0], empty
        )
    barren = _barren(year)

    def lost(numbers: Numbers) -> Numbers:
        return numbers - pass_year(calendar, growth, numbers, barren)[0]

    entering = pass_year(calendar, growth, empty, year)[0]
    solve = partial(_accumulate, 1 / (1 - _staying(calendar, growth, barren, shape)))
    return jax.lax.custom_linear_solve(lost, entering, solve, solve)


def _staying(calendar: Calendar, growth: Growth, barren: Year, shape: tuple[int, ...]) -> Numbers:
    """The share of each class and size that is still there a year later."""
    classes = np.eye(shape[1] * shape[2]).reshape(-1, 1, *shape[1:3], 1) * np.ones(shape)
    unmoved = growth * np.eye(shape[-1])
    left = jax.vmap(lambda numbers: pass_year(calendar, unmoved, numbers, barren)[0])(classes)
    return jax.lax.stop_gradient((left * classes).sum(0))


def _accumulate(stay: Numbers, lost: Callable[[Numbers], Numbers], entering: Numbers) -> Numbers:
    """Follow a cohort from class to class, counting its whole mean `stay` in each at once.

    The answer is NaN if it never dies out.
    """
    negligible = _NEGLIGIBLE * jnp.abs(entering).sum()

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, cohort, moves = state
        return total + cohort * stay, cohort - lost(cohort * stay), moves + 1

    def alive(state: tuple[Array, Array, Array]) -> Array:
        return (jnp.abs(state[1]).sum() > negligible) & (state[2] < _MOST_MOVES)

    start = (jnp.zeros_like(entering), entering, jnp.asarray(0))
    total, _, moves = jax.lax.while_loop(alive, move, start)
    return jnp.where(moves < _MOST_MOVES, total, jnp.nan)


def mature_biomass(numbers: Array, weight: Array, ogive: Array) -> Float[Array, "... sex"]:
    """The last maturity class is the mature one, or the only one."""
    return jnp.sum((numbers * weight * ogive)[..., -1, :, :], axis=(-2, -1))
