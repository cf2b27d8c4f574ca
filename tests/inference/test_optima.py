"""Searches of objectives whose optima can be listed: sums of tilted double wells."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from crabjax.inference.optima.explore import CHANGED, explore, improve
from crabjax.inference.optima.hops import jittered
from crabjax.inference.solve import solve
from crabjax.store.checkpoints import Checkpoints
from tests.inference.toys import toy

TILTS = np.array([0.3, -0.5, 0.8, -0.2, 0.6, 0.4])
DEPTH = 3.0


def wells(x, data):
    """Each of six switches has two settings, and a stiff follower."""
    switches, followers = x[:6], x[6:]
    own = DEPTH * (switches**2 - 1) ** 2 + data["tilts"] * switches
    return (own + 50 * (followers - switches) ** 2).sum()


def stationary(tilt):
    """A switch's heights at its lower optimum, its higher one, and the top between them."""
    places = np.roots([4 * DEPTH, 0, -4 * DEPTH, tilt]).real
    return np.sort(DEPTH * (places**2 - 1) ** 2 + tilt * places)


LOWEST = sum(stationary(tilt)[0] for tilt in TILTS)


@pytest.fixture(scope="module")
def worst():
    start = np.tile(np.sign(TILTS), 2)
    return solve(toy(wells, start, lower=-4, upper=4, data={"tilts": TILTS}))


@pytest.fixture(scope="module")
def found(worst):
    return explore(worst, [], worst.problem.parameters.start)


def test_hops_alone_go_from_the_worst_of_64_optima_to_the_best(worst, found):
    assert worst.objective == pytest.approx(sum(stationary(tilt)[1] for tilt in TILTS), abs=1e-8)
    assert found.best.converged and found.best.objective == pytest.approx(LOWEST, abs=1e-8)
    assert np.isfinite(found.best.derived_se["total"])
    assert np.array_equal(found.best.problem.parameters.start, worst.problem.parameters.start)


def test_a_neighbouring_optimum_has_its_own_switch_and_barrier(found):
    """The next best has the least tilted switch, the fourth, the other way."""
    low, high, top = stationary(TILTS[3])
    assert found.distinct[1].objective == pytest.approx(LOWEST + high - low, abs=1e-8)
    assert found.leaders[1] in ([3], [9])
    # The path has 11 waypoints, so it passes within 0.09 of the top.
    assert found.barriers()[1] == pytest.approx(top - low, abs=0.05)
    assert found.nearest(np.array([one.x + 0.05 for one in found.distinct[:3]])).tolist() == [
        0,
        1,
        2,
    ]


def test_a_stopped_search_resumes_to_the_same_optima(worst, tmp_path):
    problem, checkpoints = worst.problem, Checkpoints(tmp_path)
    starts = [jittered(problem, problem.parameters.free, 0.3, 0, run) for run in range(3)]

    def stop(label, done, total):
        if label.startswith("Fitting") and done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        explore(worst, starts, problem.parameters.start, checkpoints=checkpoints, progress=stop)
    saved = {file: file.stat().st_ino for file in tmp_path.glob("hops-*")}
    resumed = explore(worst, starts, problem.parameters.start, checkpoints=checkpoints)
    whole = explore(worst, starts, problem.parameters.start)

    assert saved and all(file.stat().st_ino == inode for file, inode in saved.items())
    assert [one.objective for one in resumed.distinct] == [one.objective for one in whole.distinct]
    assert (resumed.gradients, resumed.times_found) == (whole.gradients, whole.times_found)


def test_a_lone_optimum_leaves_less_doubt_than_many(found):
    bowl = solve(toy(lambda x, data: (jnp.cosh(x - 1)).sum(), np.zeros(3)))
    starts = [jittered(bowl.problem, np.ones(3, bool), 0.3, 0, run) for run in range(10)]
    lone = explore(bowl, starts, np.zeros(3))

    assert lone.better is None and lone.times_found == [11]
    assert 0 < lone.chance_of_better < 0.15 < found.chance_of_better


def test_equally_good_optima_that_lie_apart_are_two():
    fit = solve(toy(lambda x, data: 8 * (x[0] ** 2 - 1) ** 2, [1.0]))
    found = explore(fit, [fit.problem.starting_at([-1.2])], None)
    assert [one.x[0] for one in found.distinct] == pytest.approx([1, -1])
    assert found.better is None


def test_a_refit_borrows_a_known_optimum_and_says_so(found):
    """With other data, one switch is better the other way."""
    tilts = TILTS * [1, 1, 1, -1, 1, 1]
    refit = solve(
        found.best.starts(replace(found.best.problem, data={"tilts": tilts})), phased=False
    )
    better = improve(refit, [one.x for one in found.rivals], None)

    assert refit.objective > LOWEST + 0.3
    assert better.objective == pytest.approx(LOWEST, abs=1e-8)
    assert [check.warning for check in better.checks if check.name == CHANGED] == [True]
    assert improve(better, [refit.x], None) is better
