"""A year in the life of the stock: the one step behind history, equilibrium and projection."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.population.molt import Molt, Numbers, molt
from crabjax.population.mortality import Rate

Growth = Float[Array, "period sex size new_size"]


class Calendar(NamedTuple):
    """The positions of the seasons in which things happen."""

    mating: int
    molt: int
    recruit: int
    terminal_molt: bool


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
            numbers = molt(numbers, year.molt, growth, calendar.terminal_molt)
        if season == calendar.recruit:
            numbers = numbers + year.recruits[:, None, None] * immature_new_shell
    return numbers, tuple(starts)


def history(
    calendar: Calendar, growth: Growth, first: Numbers, years: Year
) -> tuple[Float[Array, "year sex maturity shell size"], ...]:
    """Numbers at the start of each season of every year."""
    changing = jax.tree.map(lambda a: a if len(a) > 1 else None, years)

    def step(numbers: Numbers, rates: Year) -> tuple[Numbers, tuple[Numbers, ...]]:
        year = jax.tree.map(lambda a, b: a[0] if b is None else b, years, rates)
        return pass_year(calendar, growth, numbers, year)

    return jax.lax.scan(step, first, changing)[1]


def equilibrium(
    calendar: Calendar,
    growth: Growth,
    year: Year,
    shape: tuple[int, ...],
    spin_up: int | None = None,
) -> Numbers:
    """The numbers that `year` leaves unchanged, or those after `spin_up` years from empty.

    A year is linear in the numbers and never mixes the sexes, so this is a small solve.
    """
    n_sexes, n = shape[0], int(np.prod(shape[1:]))
    barren = year._replace(recruits=jnp.zeros_like(year.recruits))
    single_crab = jnp.broadcast_to(np.eye(n).reshape(n, 1, *shape[1:]), (n, *shape))
    fates = jax.vmap(lambda crab: pass_year(calendar, growth, crab, barren)[0])(single_crab)
    transition = fates.reshape(n, n_sexes, n).transpose(1, 2, 0)
    entering = pass_year(calendar, growth, jnp.zeros(shape), year)[0].reshape(n_sexes, n, 1)
    numbers = jnp.linalg.solve(np.eye(n) - transition, entering)
    if spin_up is not None:
        numbers -= jnp.linalg.matrix_power(transition, spin_up) @ numbers
    return numbers.reshape(shape)
