"""Posteriors that NUTS alone cannot sample, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from crabjax.inference.execution.batch import run_task
from crabjax.inference.optima.basin import Basin
from crabjax.inference.problem import SamplerHints
from crabjax.inference.sampling import diagnostics
from crabjax.inference.sampling.draws import draw
from crabjax.inference.sampling.nuts import Schedule
from crabjax.inference.sampling.tracing import trace
from crabjax.inference.sampling.whitening import whiten
from crabjax.inference.solve import solve
from tests.inference.toys import toy


def two_modes(x, data, xp=jnp):
    """A barrier of about 30 lies between them, and the second is the higher but the wider."""
    a, b, c = x
    spread = 0.1 * xp.exp(0.8 * a)
    return 30 * (a**2 - 1) ** 2 + 0.3 * a + ((b - a**3) / spread) ** 2 / 2 + (c - b) ** 2 / 2


@pytest.fixture(scope="module")
def modes():
    problem = toy(two_modes, np.full(3, -1.0), lower=-9, upper=9)
    return solve(problem), solve(problem.starting_at(np.ones(3)))


def share_by_quadrature():
    """Of the mode at a = 1. The integral over c is the same everywhere."""
    a, b = np.meshgrid(np.linspace(-1.6, 1.6, 801), np.linspace(-5, 5, 2001))
    density = np.exp(-two_modes((a, b, b), None, np))
    return density[a > 0].sum() / density.sum()


def test_chains_that_all_start_in_the_lesser_mode_find_both_weights(modes):
    exact = share_by_quadrature()
    # A first chain starts at the first optimum.
    runs = [
        draw(modes[0], 1, Schedule(100, 750, 0.85, seed), others=modes[1:]) for seed in range(4)
    ]
    in_second = np.vstack([run.values[..., 0] > 0 for run in runs])
    ess = diagnostics.summarise({"mode": in_second})["ess_bulk"].item()

    assert 0.7 < exact < 0.8 and ess > 200
    assert in_second.mean() == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / ess))
    assert not (draw(modes[0], 1, Schedule(20, 200, 0.85, 0)).values[..., 0] > 0).any()


def test_a_move_can_be_undone_and_has_the_stated_jacobian(modes):
    ridge = run_task(lambda: trace([Basin.of(one) for one in modes], 0, np.arange(3)))
    x, value = np.array([-0.93, -0.85, 0.2]), 1.07
    moved, log_jacobian = ridge.carry(x, value)
    back, undone = ridge.carry(moved, x[0])
    slopes = [(ridge.carry(x + step, value)[0] - moved)[1:] for step in np.eye(3)[1:]]

    assert back == pytest.approx(x) and undone == pytest.approx(-log_jacobian)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1])
    assert log_jacobian == pytest.approx(0.8 * (value - x[0]), abs=0.1)  # as the spread of b grows


def plateau(x, data):
    """No data see the first parameter, until it passes 1, as with a knife-edged retention."""
    return 1e9 * jnp.maximum(x[0] - 1, 0) ** 2 + (x[1:] ** 2).sum() / 2


@pytest.mark.long
def test_a_cliff_is_sampled_up_to_its_edge_with_no_divergence():
    fit = solve(toy(plateau, np.full(10, 0.5), lower=[0, *[-9] * 9], upper=[3, *[9] * 9]))
    draws = draw(fit, 4, Schedule(100, 1000, 0.85, 0))

    assert draws.leaders == ("a",) and not draws.statistics["diverging"].any()
    for column, exact in ((0, stats.uniform()), (1, stats.norm())):
        for probability in (0.05, 0.5, 0.95):
            error = diagnostics.quantile_error(draws.values[..., column], probability)
            found = np.quantile(draws.values[..., column], probability)
            assert error < 0.2 * exact.std()
            assert found == pytest.approx(exact.ppf(probability), abs=4 * error)


def test_a_run_goes_on_until_it_has_enough(modes):
    asked = []

    def enough(draws):
        asked.append(draws.values.shape[1])
        return len(asked) == 3

    draws = draw(modes[0], 1, Schedule(100, 250, 0.95, 0), enough=enough)
    assert asked == [250, 500, 750] and draws.values.shape[:2] == (1, 750) and not draws.cut_short


def test_a_run_that_reaches_its_limit_first_says_so(modes, monkeypatch):
    monkeypatch.setattr("crabjax.inference.sampling.draws._LONGEST", 250)
    draws = draw(modes[0], 1, Schedule(100, 250, 0.95, 0), enough=lambda _: False)
    assert draws.cut_short and draws.values.shape[1] == 250


def recruitments(x, data):
    """A mean and three deviations. The data see the sum of the amounts."""
    seen = ((jnp.exp(x[0] + x[1:]).sum() - 3) / 0.2) ** 2 / 2
    return jnp.array([seen, (x[1:] ** 2).sum() / 2 + x[0] ** 2 / 2]) * data["term_weights"]


def test_deviations_are_placed_with_their_mean_and_keep_their_bounds():
    hints = SamplerHints([1, 2, 3], np.array([0, 1]), ((1, 0), (2, 0), (3, 0)))
    fields = {"term_names": ("sum", "prior"), "data": {"term_weights": np.ones(2)}}
    whitening = whiten(
        solve(toy(recruitments, np.zeros(4), lower=-7, upper=7, hints=hints, **fields))
    )
    assert (whitening.sums.mean < 4).sum() == 3

    place = jax.jit(lambda z: (*whitening.place(z, jnp), jax.jacfwd(whitening.place)(z, jnp)[0]))
    gaps = []
    for z in np.random.default_rng(0).normal(size=(3, 4)) * 0.7:
        values, stated, slopes = place(z)
        gaps.append(np.linalg.slogdet(slopes)[1] - float(stated))
        assert whitening.locate(np.array(values)) == pytest.approx(z, abs=1e-7)
    assert gaps == pytest.approx([gaps[0]] * 3, abs=1e-8)
    values, stated, _ = place(np.array([-30.0, 0, 0, 0]))
    assert values.min() < -7 and stated == -np.inf
