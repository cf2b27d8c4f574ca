"""The sloping control rule of Tiers 1 to 4."""

from collections.abc import Callable

import jax.numpy as jnp

from crabjax.management.roots import Scalar, falling_root

ALPHA = 0.1
BETA = 0.25


def control_rule(status: Scalar | float, alpha: float = ALPHA, beta: float = BETA) -> Scalar:
    """F_OFL as a share of the reference F, where `status` is biomass over B_MSY."""
    return jnp.where(status > beta, _sloping(status, alpha), 0.0)


def solve_control_rule(
    status_after: Callable[[Scalar], Scalar], alpha: float = ALPHA, beta: float = BETA
) -> Scalar:
    """The share of the reference F that agrees with the status that it leaves.

    `status_after(share)` projects the stock to mating. The rule jumps at beta, so just
    above it no share agrees. The fishery is closed only if the stock is at or below
    beta without it; otherwise the sloping line applies.
    """
    share = falling_root(lambda k: jnp.maximum(_sloping(status_after(k), alpha), 0.0) - k, 1.0, 1.0)
    return jnp.where(status_after(jnp.zeros(())) <= beta, 0.0, share)


def _sloping(status: Scalar | float, alpha: float) -> Scalar:
    return jnp.minimum((status - alpha) / (1 - alpha), 1.0)
