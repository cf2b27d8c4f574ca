"""A curve, a penalty and a kind of data that are plain functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crabjax
from crabjax.model.extension.hashing import fingerprint
from tests.cli.running import run
from tests.docs.pages import ROOT


def rising(size, z50, slope):
    return 1 / (1 + jnp.exp(-slope * (size - z50)))


def near_3000(stock):
    return 0.5 * (jnp.log(stock.b_msy / 3000) / 0.5) ** 2


def mature_biomass(stock, rows, q):
    return q * rows.x * stock.mmb[rows.position]


ROWS = pd.DataFrame(
    {"series": "dive", "year": [2015, 2023], "value": [900, 700], "sd": 0.3, "x": [1, 2]}
)
FUNCTIONS = [rising, near_3000, mature_biomass]


@pytest.fixture(scope="module")
def base():
    return crabjax.load(ROOT / "docs/examples/small-stock")


@pytest.fixture(scope="module")
def extended(base, tmp_path_factory):
    changes = {
        "fleets.survey.gear.selectivity": {"function": rising, "arguments": ["z50", 0.1]},
        "penalties.b_msy": {"function": near_3000, "weight": 2},
        "custom.dive": {"function": mature_biomass, "arguments": [0.25], "likelihood": "lognormal"},
    }
    folder = tmp_path_factory.mktemp("extended")
    return crabjax.fit(base.with_settings(changes, custom=ROWS), out=folder, progress=False), folder


def test_each_function_gives_its_term_and_the_fit_converges(base, extended):
    fit = extended[0]
    plain, found = crabjax.evaluate(base, fit).summary(), dict(fit.components)
    assert fit.converged
    assert found.pop("b_msy") == pytest.approx((np.log(plain["b_msy"] / 3000) / 0.5) ** 2)
    mmb = dict(zip(plain["years"], plain["mmb"], strict=True))
    expected = -stats.norm.logpdf(np.log([900, 700]), np.log([mmb[2015] / 4, mmb[2023] / 2]), 0.3)
    assert found.pop("custom/dive") == pytest.approx(expected.sum())
    assert found == pytest.approx(plain["components"], abs=1e-9)

    peels = crabjax.retro(fit, 2, progress=False)
    mmb = peels.solutions[0].derived["mmb"][plain["years"].index(2015)]
    alone = -stats.norm.logpdf(np.log(900), np.log(mmb / 4), 0.3)
    assert peels.trusted and peels.solutions[0].components["custom/dive"] == pytest.approx(alone)


def test_a_result_reopens_only_with_the_same_functions(extended):
    fit, folder = extended
    assert set(fit.summary()["functions"]) == {one.__name__ for one in FUNCTIONS}
    assert crabjax.open(folder, functions=FUNCTIONS).objective == pytest.approx(fit.objective)
    result = run("fit", folder)
    assert (
        result.exit_code == 2 and "functions=[mature_biomass, near_3000, rising]" in result.stderr
    )
    others = {"rising": lambda size, z50, slope: size / 200, "near_3000": near_3000}
    with pytest.raises(crabjax.InputError, match="rising is not the one that the model was saved"):
        crabjax.open(folder, functions=others)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.exhaustive
def test_the_draws_feel_the_functions(extended):
    fit = extended[0]
    drawn = crabjax.sample(fit, chains=2, draws=150, warmup=100, search=False, progress=False)
    ofl, fitted = drawn.reference_points.loc["ofl"], fit.reference_points.loc["ofl"]
    assert ofl["median"] == pytest.approx(fitted["estimate"], abs=fitted["se"])
    assert ofl["sd"] == pytest.approx(fitted["se"], rel=0.35)


def test_a_function_that_fails_is_named(base):
    model = base.with_settings({"penalties.p.function": lambda stock: stock.b_msyy})
    with pytest.raises(crabjax.InputError, match=r"<lambda> failed .* did you mean 'b_msy'"):
        crabjax.evaluate(model)


def test_a_hash_sees_through_whatever_wraps_a_function():
    def scaled(size, by=1.0):
        return by * size

    def holding(values):
        return lambda size: size * values

    wrapped = [functools.partial(scaled, by=k) for k in (2.0, 3.0)]
    wrapped += [wrap(holding(k)) for wrap in (jax.jit, jax.vmap) for k in (2.0, 3.0)]
    wrapped += [holding(jnp.zeros(5000).at[2500].set(k)) for k in (2.0, 3.0)]
    for portable in (False, True):
        assert len({fingerprint(one, portable) for one in wrapped}) == len(wrapped)
    assert fingerprint(jax.jit(holding(2.0))) == fingerprint(jax.jit(holding(2.0)))


def test_a_hash_follows_what_a_function_reads_and_nothing_else():
    def hashed(**around):
        exec("def f(stock): return level * stock.mmb", around)
        return fingerprint(around["f"], portable=True)

    assert hashed(level=1) == hashed(level=1, mmb="another thing's name") != hashed(level=2)
