import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

from crabjax.errors import InputError
from crabjax.inference.problem import SamplerHints
from crabjax.inference.sampling import diagnostics
from crabjax.inference.sampling.draws import Draws, draw
from crabjax.inference.sampling.nuts import Schedule, stretch
from crabjax.inference.sampling.whitening import whiten
from crabjax.inference.solve import solve
from crabjax.store.checkpoints import Checkpoints
from tests.inference.toys import level_model, level_posterior, toy

INDEX = np.array([1.0, 1.4, 0.7, 2.0, 1.1, 0.3])
MARGINALS = {
    "a": stats.truncnorm(-0.5, 2),
    "b": stats.expon(scale=1 / 3),  # its mode is on the bound, with no curvature
    "c": stats.gamma(3),
    "d": stats.uniform(2, 3),  # no data, but bounds
    "e": stats.truncnorm(-np.inf, 0.3, scale=np.sqrt(1 / 2)),  # tied to f by a stiff zero sum
}


def awkward(x, data):
    a, b, c, _, e, f, _ = x
    return a**2 / 2 + 3 * b + c - 2 * jnp.log(c) + e**2 + 1e4 * (e + f) ** 2


@pytest.fixture(scope="module")
def awkward_fit():
    lower = [-0.5, 0, 0, 2, -np.inf, -np.inf, -np.inf]
    upper = [2, np.inf, np.inf, 5, 0.3 * np.sqrt(1 / 2), np.inf, np.inf]
    return solve(toy(awkward, [1, 1, 1, 3, 0, 0, 4], lower=lower, upper=upper))


@pytest.fixture(scope="module")
def awkward_draws(awkward_fit):
    return draw(awkward_fit, 4, Schedule(150, 1500, 0.85, 0))


@pytest.mark.parametrize("name", MARGINALS)
def test_bounded_marginals_have_their_known_quantiles(awkward_draws, name):
    values = awkward_draws.values[..., awkward_draws.names.index(name)]
    for probability in (0.05, 0.49, 0.95):
        error = diagnostics.quantile_error(values, probability)
        assert error < 0.15 * MARGINALS[name].std()
        exact = MARGINALS[name].ppf(probability)
        assert np.quantile(values, probability) == pytest.approx(exact, abs=4 * error)


def test_a_stiff_sum_against_a_bound_still_takes_long_steps(awkward_draws):
    # The sum's sd is 0.007, which is the step that a logit of e would force.
    assert awkward_draws.statistics["step_size"].min() > 0.2
    assert awkward_draws.statistics["diverging"].mean() < 0.01


def test_a_flat_direction_without_bounds_is_held(awkward_draws):
    assert awkward_draws.names == tuple("abcdef")
    assert awkward_draws.derived["total"] == pytest.approx(awkward_draws.values.sum(axis=-1) + 4)


# Further up the ridge a value is so deep in its bound that the slope is lost in rounding.
@pytest.mark.parametrize(("fit", "spread"), [("awkward_fit", 2), ("ridge_fit", 0.7)])
def test_the_log_jacobian_is_that_of_the_map(fit, spread, request):
    whitening = whiten(request.getfixturevalue(fit))
    assert (whitening.amounts is not None) == (fit == "ridge_fit")
    place = jax.jit(lambda z: (jax.jacfwd(whitening.place)(z, jnp)[0], whitening.place(z, jnp)[1]))
    points = np.random.default_rng(0).normal(size=(3, len(whitening.index))) * spread
    gaps = [np.linalg.slogdet(slopes)[1] - float(stated) for slopes, stated in map(place, points)]
    assert gaps == pytest.approx([gaps[0]] * 3, abs=1e-8)
    for z in points / 2:
        assert whitening.locate(np.array(whitening.place(z, jnp)[0])) == pytest.approx(z, abs=1e-6)


@pytest.fixture(scope="module")
def level_fit():
    return solve(level_model(INDEX))


def verdicts(draws):
    parameters = diagnostics.summarise(
        dict(zip(draws.names, draws.values.transpose(2, 0, 1), strict=True))
    )
    focus = diagnostics.summarise({"ofl": draws.derived["ofl"]})
    return {check.name: check.passed for check in diagnostics.judge(draws, parameters, focus)}


def test_a_derived_quantity_has_its_lognormal_posterior(level_fit):
    mean, covariance = level_posterior(INDEX)
    exact = stats.lognorm(np.sqrt(covariance[0, 0]), scale=0.2 * np.exp(mean[0]))
    draws = draw(level_fit, 4, Schedule(100, 500, 0.85, 0))

    error = diagnostics.quantile_error(draws.derived["ofl"], 0.49)
    independent = np.sqrt(0.49 * 0.51 / 2000) / exact.pdf(exact.ppf(0.49))
    assert 0.5 < error / independent < 2
    assert np.quantile(draws.derived["ofl"], 0.49) == pytest.approx(exact.ppf(0.49), abs=4 * error)
    assert all(verdicts(draws).values())

    posterior = diagnostics.to_arviz(diagnostics.to_tree(draws, level_fit.problem.years)).posterior
    assert posterior["mmb"].sel(year=2003).to_numpy() == pytest.approx(draws.derived["mmb"][..., 2])


def test_short_split_or_divergent_chains_fail_their_checks(level_fit):
    assert not verdicts(draw(level_fit, 1, Schedule(10, 20, 0.85, 0)))["ess"]

    draws = draw(level_fit, 4, Schedule(100, 200, 0.85, 0))
    draws.derived["ofl"][0] *= 2
    draws.statistics["diverging"][0, :8] = True
    found = verdicts(draws)
    assert (found["r_hat"], found["divergences"], found["parameters"]) == (False, False, True)


@pytest.mark.parametrize(
    ("of_drift", "of_noise", "passed"), [(0, 0, True), (0.15, 0.15, False), (0, 1, True)]
)
def test_an_unmixed_parameter_fails_the_draws_if_its_drift_moves_the_ofl(
    of_drift, of_noise, passed
):
    noise = np.random.default_rng(0).normal(size=(2, 4, 500))
    drift = np.array([[-2], [2], [2], [-2]])
    stuck = noise[0] + drift
    statistics = {"diverging": np.zeros((4, 500), bool), "n_steps": np.ones((4, 500))}
    ofl = noise[1] + of_drift * drift + of_noise * noise[0]
    draws = Draws(("slope",), stuck[..., None], np.arange(1), {"ofl": ofl}, statistics)
    tables = (diagnostics.summarise(column) for column in ({"slope": stuck}, {"ofl": ofl}))
    (check,) = (one for one in diagnostics.judge(draws, *tables) if one.name == "parameters")
    assert (check.passed, check.warning) == (passed, passed)
    assert "slope" in check.finding


@pytest.mark.parametrize(("shared", "passed"), [(False, False), (True, True)])
def test_many_small_drifts_add_up_unless_they_are_one(shared, passed):
    """Each of 20 has an ESS near 20 and a slope of 0.14: an ESS of 1,000 alone, and 50 together."""
    rng = np.random.default_rng(0)
    slow = signal.lfilter([0.141], [1, -0.99], rng.normal(size=(4, 2000, 20)), axis=1)[:, 1000:]
    values = (slow[..., :1] if shared else slow) + 0.2 * rng.normal(size=slow.shape)
    drift = slow[..., 0] if shared else slow.sum(-1)
    ofl = 0.14 * drift + np.sqrt(1 - 0.14**2 * (1 if shared else 20)) * rng.normal(size=drift.shape)
    statistics = {"diverging": ofl > np.inf, "n_steps": np.ones(ofl.shape)}
    draws = Draws(tuple(map(str, range(20))), values, np.arange(20), {"ofl": ofl}, statistics)
    assert verdicts(draws)["parameters"] == passed


def two_recruitments(x, data):
    """Only their sum is observed. The third parameter is gamma, and is sampled by ratios."""
    total = jnp.exp(x[:2]).sum()
    terms = [0.5 * ((total - 2) / 0.1) ** 2, 0.5 * (x[:2] ** 2).sum(), x[2] - 8 * jnp.log(x[2])]
    return jnp.array(terms) * data["term_weights"]


@pytest.fixture(scope="module")
def ridge_fit():
    hints = SamplerHints(log_amounts=[0, 1], is_prior=np.array([0, 1, 1]))
    fields = {"term_names": ("sum", "prior", "gamma"), "data": {"term_weights": np.ones(3)}}
    return solve(toy(two_recruitments, [0, 0, 5], lower=[-8, -8, 0], hints=hints, **fields))


def test_a_curved_ridge_between_recruitments_has_the_quantiles_of_quadrature(ridge_fit):
    grid = np.linspace(-6, 1.2, 2001)
    a, b = np.meshgrid(grid, grid)
    density = np.exp(-0.5 * ((np.exp(a) + np.exp(b) - 2) / 0.1) ** 2 - 0.5 * (a**2 + b**2)).sum(0)
    cumulative = (density.cumsum() - density / 2) / density.sum()
    draws = draw(ridge_fit, 4, Schedule(200, 1000, 0.9, 0))

    assert draws.statistics["diverging"].mean() < 0.01
    for probability in (0.05, 0.5, 0.95):
        exact = [np.interp(probability, cumulative, grid)] * 2 + [stats.gamma(9).ppf(probability)]
        for values, expected in zip(draws.values.transpose(2, 0, 1), exact, strict=True):
            error = diagnostics.quantile_error(values, probability)
            assert error < 0.2 * values.std()
            assert np.quantile(values, probability) == pytest.approx(expected, abs=4 * error)


def test_the_stretch_of_a_gaussian_is_its_standard_deviations():
    sd = np.array([2, 0.5, 1])
    draws = np.random.default_rng(0).normal(size=(100, 3)) * sd
    # Sampling errors of 7% cancel, and the ridge of 0.01 leaves about 1%.
    assert stretch(draws, draws / sd**2) == pytest.approx(np.diag(sd), abs=0.03)
    wide = np.random.default_rng(0).normal(size=(50, 200))
    assert stretch(wide, wide) == pytest.approx(np.eye(200), abs=1e-9)


def test_a_stopped_run_resumes_to_the_same_draws(level_fit, tmp_path):
    schedule, checkpoints = Schedule(150, 60, 0.85, 7), Checkpoints(tmp_path)

    def stop_half_way(label, done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        draw(level_fit, 2, schedule, checkpoints=checkpoints, progress=stop_half_way)
    finished = {file: file.stat().st_ino for file in tmp_path.iterdir()}
    resumed = draw(level_fit, 2, schedule, checkpoints=checkpoints)

    assert 0 < len(finished) < len(list(tmp_path.iterdir()))
    assert all(file.stat().st_ino == inode for file, inode in finished.items())
    assert np.array_equal(resumed.values, draw(level_fit, 2, schedule).values)
    other = draw(level_fit, 2, schedule._replace(seed=8), checkpoints=checkpoints)
    assert not np.allclose(other.values, resumed.values)


def test_a_fit_that_is_not_finite_cannot_be_sampled():
    with pytest.raises(InputError, match="not finite: index"):
        draw(solve(level_model(INDEX * np.nan)), 1, Schedule(5, 5, 0.8, 0))
