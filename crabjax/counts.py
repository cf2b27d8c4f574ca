"""Counts and seeds are checked first, so that a slip is refused before any work."""

import numbers

from crabjax.errors import InputError

MOST_REFITS = 2_000  # in one study, which keeps each one's Hessian in memory


def require_count(name: str, value: int, least: int, most: int) -> None:
    if not (isinstance(value, numbers.Integral) and least <= value <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value}.")


def require_seed(seed: int) -> None:
    require_count("seed", seed, 0, 2**63 - 1)
