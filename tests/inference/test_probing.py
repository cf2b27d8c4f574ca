"""A Hessian is completed from few products where that is accurate, and from all where it is not."""

import numpy as np
import pytest

from crabjax.inference.laplace.probing import completed


def years_about_a_shared_level(weights, level):
    """Like year effects, whose mean is far less certain than their differences."""
    return np.diag(weights) - np.outer(weights, weights) / (weights.sum() + level)


def completed_and_counted(rough, true):
    asked = []
    return completed(rough, lambda step: asked.append(step) or true @ step), len(asked)


@pytest.mark.parametrize("size", [40, 160])
def test_the_number_of_products_does_not_grow(size):
    rng = np.random.default_rng(size)
    weights = rng.uniform(10, 14, size)
    true = years_about_a_shared_level(weights * rng.uniform(1.003, 1.012, size), 9.02)
    rough = years_about_a_shared_level(weights, 9.0)
    found, products = completed_and_counted(rough, true)

    errors = [np.sqrt(np.diag(np.linalg.inv(one))) for one in (true, found, rough)]
    assert products == 12
    assert np.abs(errors[1] / errors[0] - 1).max() < 1e-4 < np.abs(errors[2] / errors[0] - 1).min()


@pytest.mark.parametrize(("size", "sign"), [(1, 1), (12, 1), (13, -1), (40, 1)])
def test_what_has_no_such_pattern_is_measured_whole(size, sign):
    noise = 0.02 * np.random.default_rng(0).normal(size=(size, size))
    rough = sign * years_about_a_shared_level(np.full(size, 12.0), 9.0)
    found, products = completed_and_counted(rough, true := rough + noise + noise.T)
    assert (found, products) == (pytest.approx(true, abs=1e-10), size)
