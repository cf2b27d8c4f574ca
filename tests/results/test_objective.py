"""`crabjax.objective` is the function that a fit minimises, in a form that JAX can transform."""

import jax
import numpy as np
import pytest

import crabjax


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def test_without_float64_it_says_how_to_turn_it_on():
    with pytest.raises(crabjax.InputError, match="jax_enable_x64"):
        crabjax.objective("st-matthew")
    with jax.enable_x64(True):
        function = crabjax.objective("tanner-tier4")
        with pytest.raises(crabjax.InputError, match=r"jax\.vmap"):
            function(np.zeros((2, len(function.names))))
    with pytest.raises(crabjax.InputError, match="jax_enable_x64"):
        function(function.start)


@pytest.mark.long
def test_it_is_level_at_a_fit_and_gives_that_fits_results(float64):
    fit = crabjax.fit("st-matthew", progress=False)
    function = crabjax.objective("st-matthew", parameters=fit.parameters)
    estimates = fit.estimates.query("estimated")
    assert function.names == tuple(estimates.index)
    assert np.array_equal(function.start, estimates["stored"])
    place = function.names.index("adfg_q")
    assert [function.lower[place], function.upper[place]] == pytest.approx(np.log([1e-6, 5]))

    step = 1e-5 * (np.arange(len(function.names)) == place)
    points = function.start + np.array([0 * step, step, -step])
    both = jax.jit(jax.vmap(jax.value_and_grad(function))).lower(points).compile()
    values, gradients = jax.device_get(both(points))
    inside = (function.start > function.lower) & (function.start < function.upper)
    assert values[0] == pytest.approx(fit.objective, abs=1e-9)
    assert np.abs(gradients[0])[inside].max() < 1e-4
    curvature = (gradients[1] - gradients[2])[place] / 2e-5
    assert (values[1] - 2 * values[0] + values[2]) / 1e-10 == pytest.approx(curvature, rel=1e-3)
    found = function.derived(function.start)
    assert found["mmb"].tolist() == pytest.approx(fit.point.derived["mmb"].tolist(), rel=1e-10)


@pytest.mark.long
def test_random_effects_are_integrated_out(float64):
    fit = crabjax.fit("tanner-tier4", progress=False)
    function = crabjax.objective("tanner-tier4", fit.parameters)
    assert function(function.start) == pytest.approx(fit.objective, abs=1e-9)
    assert function.derived(function.start)["ofl"] == pytest.approx(fit.point.derived["ofl"])

    x, step = function.start + 0.3, 1e-5 * np.eye(len(function.start))[0]
    for own in (function, lambda x: function.derived(x)["ofl"]):
        slope = float(own(x + step) - own(x - step)) / 2e-5
        assert jax.grad(own)(x)[0] == pytest.approx(slope, rel=1e-6)
    with pytest.raises(crabjax.InputError, match="first derivatives only"):
        jax.hessian(function)(x)
