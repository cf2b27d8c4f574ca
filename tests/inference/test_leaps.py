"""Leaps, on a posterior that can be drawn from exactly."""

from functools import partial
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from crabjax.inference.execution.batch import Runner, run_task
from crabjax.inference.problem import SamplerHints
from crabjax.inference.sampling.chain import Target
from crabjax.inference.sampling.knots import Knot
from crabjax.inference.solve import solve
from tests.inference.toys import toy

YEARS, SHARE, SD = np.arange(1, 4), 0.3, 0.01


def catches(a, b, xp):
    return xp.sin(a * YEARS) + 0.3 * b**2


def knotted(x, data):
    """The first has two modes, the second bends round it, and each of the rest has a datum."""
    a, b, f = x[0], x[1], x[2:]
    modes = jnp.logaddexp(jnp.log(SHARE) - 8 * (a - 2) ** 2, jnp.log(1 - SHARE) - 8 * (a + 2) ** 2)
    misses = (jnp.sinh(f) - catches(a, b, jnp)) / SD
    return -modes + 2 * (b - a**2 / 4) ** 2 + (misses**2 / 2 - jnp.log(jnp.cosh(f))).sum()


def exact_draws(count, share, rng):
    a = np.where(rng.random(count) < share, 2, -2) + rng.normal(0, 0.25, count)
    b = rng.normal(a**2 / 4, 0.5)
    return np.column_stack([a, b, np.arcsinh(rng.normal(catches(a[:, None], b[:, None], np), SD))])


def knot_for(values, pinned):
    start = exact_draws(1, 0, np.random.default_rng(0))[0]
    problem = toy(knotted, start, lower=-9, upper=9, hints=SamplerHints(pinned=pinned), key="knot")
    target = Target(problem, SimpleNamespace(index=np.arange(5)))
    knot = Knot(target, solve(problem), np.ones(5, bool), Runner())
    knot.learn(values)
    return knot


@pytest.fixture(scope="module")
def stuck():
    """Two chains in each mode, which is the wrong share, and each slow within its own."""
    rng = np.random.default_rng(1)
    chains = [exact_draws(300, share, rng) for share in (0, 0, 1, 1)]
    return np.array([chain[np.argsort(chain[:, 1] + rng.normal(0, 0.3, 300))] for chain in chains])


@pytest.mark.long
def test_leaps_from_one_mode_reach_the_exact_distribution(stuck):
    knot, rng = knot_for(stuck, (2, 3, 4)), np.random.default_rng(2)
    leap, x, draws = knot.leap[0], exact_draws(1, 1, rng)[0], []
    for _ in range(1200):
        x[2:] = np.arcsinh(rng.normal(catches(*x[:2], np), SD))  # in place of NUTS
        x = run_task(partial(leap.attempt, x, 6, knot.target.slopes, rng))
        draws.append(x.copy())
    a, b, *f = np.transpose(draws[2::3])  # which are all but independent

    assert sorted(leap.block) == [0, 1]
    assert np.mean(a > 0) == pytest.approx(SHARE, abs=3 * np.sqrt(SHARE * (1 - SHARE) / len(a)))
    misses = (np.sinh(f).T - catches(a[:, None], b[:, None], np)) / SD
    for standard in (4 * (np.abs(a) - 2), 2 * (b - a**2 / 4), *misses.T):
        assert stats.kstest(standard, "norm").pvalue > 0.001


def test_no_leap_is_made_for_chains_that_mix_or_where_nothing_is_pinned(stuck):
    mixed = exact_draws(1200, SHARE, np.random.default_rng(3)).reshape(stuck.shape)
    assert knot_for(mixed, (2, 3, 4)).members == []
    assert knot_for(stuck, ()).members == []  # it drags nothing along
