"""Curves that rise to a plateau, and may fall again."""

import jax.numpy as jnp
from jax.nn import sigmoid

from crabjax.population.dynamics.curves import Column, Sizes

# A bell is joined to its plateau by a logistic of this slope, so the curve is smooth.
_BLEND = 5.0


def logistic(size: Sizes, z50: Column, slope: Column) -> Sizes:
    return sigmoid(slope * (size - z50))


def double_logistic(
    size: Sizes, z50: Column, slope: Column, z50_down: Column, slope_down: Column
) -> Sizes:
    return logistic(size, z50, slope) * logistic(size, z50_down, -slope_down)


def ascending_normal(
    size: Sizes, peak: Column, width: Column, *, floor: Column | float = 0
) -> Sizes:
    bell = floor + (1 - floor) * jnp.exp(-0.5 * ((size - peak) / width) ** 2)
    plateau = sigmoid(_BLEND * (size - peak))
    return (1 - plateau) * bell + plateau


def double_normal(
    size: Sizes,
    peak: Column,
    width: Column,
    floor: Column,
    peak_down: Column,
    width_down: Column,
    floor_down: Column,
) -> Sizes:
    falling = ascending_normal(-size, -peak_down, width_down, floor=floor_down)
    return ascending_normal(size, peak, width, floor=floor) * falling
