"""The programs and the batches that a GPU would run give the CPU's results."""

import jax
import numpy as np
import pytest

import crabjax
from crabjax import runtime
from crabjax.inference.execution.lanes import Lanes
from crabjax.inference.execution.points import terms_and_gradient
from crabjax.results.setup import Setup


@pytest.fixture
def on_both(monkeypatch):
    """A function's results on the CPU, and then in lanes, of which at least `together` were."""

    def run(function, together):
        sizes, real, plain = [0], Lanes.answer, function()
        with monkeypatch.context() as patch:
            patch.setenv("CRABJAX_SIMULATE_GPU", "1")
            patch.setattr(Lanes, "answer", lambda s, own: sizes.append(len(own)) or real(s, own))
            simulated = function()
        assert max(sizes) >= together
        return plain, simulated

    return run


@pytest.fixture(scope="module")
def fit():
    return crabjax.fit("st-matthew", progress=False)


@pytest.mark.parametrize(
    "model", ["st-matthew", pytest.param("tanner-like", marks=pytest.mark.long)]
)
def test_all_years_at_once_give_the_terms_and_gradient_of_the_loop(model):
    problem, found = Setup.of(model, None, False).problem(), []
    for own in ("cpu", "gpu"):
        with runtime.chain(own):
            gradient = jax.jit(terms_and_gradient(problem))
            found.append(gradient(problem.parameters.start, problem.data))
    for loop, other in zip(*found, strict=True):
        assert np.asarray(other) == pytest.approx(np.asarray(loop), rel=1e-9, abs=1e-8)


def test_exact_laplace_fits_share_their_steps(on_both):
    smoothed = crabjax.fit("tanner-tier4", progress=False)
    plain, simulated = on_both(lambda: crabjax.retro(smoothed, 3, progress=False).peels, 3)
    assert simulated["ofl"].tolist() == pytest.approx(plain["ofl"].tolist(), rel=1e-7)


@pytest.mark.long
def test_a_projection(on_both, fit):
    options = {"f": 0.1, "catch": 30, "years": 4, "replicates": 5, "progress": False}
    plain, simulated = on_both(lambda: crabjax.project(fit, **options).values, 5)
    assert simulated == pytest.approx(plain, rel=1e-9, nan_ok=True)


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_strategy_evaluation_with_refits(on_both, fit):
    options = {"estimator": "refit", "years": 3, "replicates": 2, "progress": False}
    rules = {"a share": lambda now: 0.02 * now.mmb}
    plain, simulated = on_both(lambda: crabjax.mse(fit, rules, **options).trajectories, 2)
    assert simulated["converged"].all()
    for column in ("tac", "mmb", "estimated_ofl"):
        assert simulated[column].tolist() == pytest.approx(plain[column].tolist(), rel=1e-6)


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_fit_with_random_recruitment(on_both):
    plain, simulated = on_both(
        lambda: crabjax.fit("st-matthew", random="recruitment", progress=False), 1
    )
    assert simulated.converged
    assert simulated.objective == pytest.approx(plain.objective, abs=1e-6)


@pytest.mark.long
def test_an_assessments_refits_are_one_batch(on_both):
    def assess():
        options = {"jitters": 2, "peels": 3, "draws": 100, "warmup": 50, "chains": 2}
        return crabjax.assess("tanner-tier4", progress=False, **options).summary()

    plain, simulated = on_both(assess, 3 + 5)  # more than the peels or the hindcasts alone
    for name in ("ofl", "mohns_rho", "mase"):
        assert simulated[name] == pytest.approx(plain[name], rel=1e-6)
