"""Bounds for the optimiser: a fold that is straight everywhere except next to a bound.

ADMB bends each parameter through a sine, which also bends stiff linear constraints such as
zero-sum penalties. Here x = u in the interior, and a parabola turns back at each bound (the
transformation of Hansen's CMA-ES). So an optimum on a bound is an ordinary minimum in u.
"""

from typing import Any, NamedTuple

import numpy as np


class Box(NamedTuple):
    lower: Any
    upper: Any
    margin: Any  # the parabola spans this much of x
    reach: Any  # a long step, for this parameter

    @classmethod
    def around(cls, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Box":
        reach = np.minimum((upper - lower) / 4, 2 * np.maximum(np.abs(x), 1))
        return cls(lower, upper, reach / 20, reach)

    def fold(self, u: Any, xp: Any = np) -> tuple[Any, Any]:
        """x, and dx/du. `xp` is NumPy or `jax.numpy`."""
        below = xp.maximum(self.lower + self.margin - u, 0)
        above = xp.maximum(u - self.upper + self.margin, 0)
        # Depth into the bend, which ends after 4 margins with x heading back inside.
        low, high = xp.minimum(below, 4 * self.margin), xp.minimum(above, 4 * self.margin)
        x = u + (low**2 - high**2) / (4 * self.margin) + 2 * (below - low) - 2 * (above - high)
        return xp.clip(x, self.lower, self.upper), 1 - (low + high) / (2 * self.margin)

    def unfold(self, x: np.ndarray) -> np.ndarray:
        low = np.minimum(x - self.lower, self.margin)
        high = np.minimum(self.upper - x, self.margin)
        root = np.sqrt(self.margin)
        return x - (root - np.sqrt(low)) ** 2 + (root - np.sqrt(high)) ** 2

    def bend(self, x: np.ndarray) -> np.ndarray:
        """The second derivative of x in u."""
        side = (x < self.lower + self.margin).astype(float) - (x > self.upper - self.margin)
        return side / (2 * self.margin)

    def pressed(self, x: np.ndarray, gradient: np.ndarray, within: float = 0.0) -> np.ndarray:
        """Which parameters lie at a bound (or `within` so many margins) and push against it."""
        gap = within * self.margin
        return ((x <= self.lower + gap) & (gradient > 0)) | (
            (x >= self.upper - gap) & (gradient < 0)
        )

    def confine(self, hessian: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        """The Hessian of a Gaussian that is no wider than a uniform between the bounds."""
        # Against a bound the density falls off at the rate of the gradient, whatever the curvature.
        own = np.diag(hessian)
        pressed = np.where(pressure != 0, np.abs(own) - own + pressure**2, 0)
        return hessian + np.diag(pressed + 12 / (self.upper - self.lower) ** 2)
