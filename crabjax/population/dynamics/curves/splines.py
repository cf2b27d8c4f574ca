"""A smooth curve through any number of points."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.population.dynamics.curves import Sizes


def spline(
    size: Sizes, knots: Float[Array, "curve knot"], heights: Float[Array, "curve knot"]
) -> Sizes:
    """A cubic spline with zero slope at its end knots; the end cubics continue outside."""
    n = knots.shape[1]
    step = jnp.diff(knots)
    left, right = jnp.pad(step, ((0, 0), (1, 0))), jnp.pad(step, ((0, 0), (0, 1)))
    system = (
        left[..., None] * np.eye(n, k=-1)
        + 2 * (left + right)[..., None] * np.eye(n)
        + right[..., None] * np.eye(n, k=1)
    )
    bends = 6 * jnp.diff(jnp.pad(jnp.diff(heights) / step, ((0, 0), (1, 1))))
    curvature = jnp.linalg.solve(system, bends[..., None])[..., 0]
    piece = (size[..., None] >= knots[:, None, 1:-1]).sum(-1)

    def at(array: Array, shift: int) -> Sizes:
        return jnp.take_along_axis(array, piece + shift, 1)

    width = at(step, 0)
    b = (size - at(knots, 0)) / width
    a = 1 - b
    cubic = ((a**3 - a) * at(curvature, 0) + (b**3 - b) * at(curvature, 1)) * width**2 / 6
    return a * at(heights, 0) + b * at(heights, 1) + cubic
