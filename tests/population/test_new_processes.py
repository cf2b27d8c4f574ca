"""A fished start, stock-recruit curves and von Bertalanffy growth, against plain arithmetic."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import crabjax
from crabjax.formats.load import read_parameters
from crabjax.population.description import describe
from tests.population import gmacs_edits
from tests.population.running import evaluate
from tests.population.small import small_model

# One stage that only dies, so that everything has a closed form. Mating precedes the fishery.
M, F, YEARS = 0.2, 0.3, 12
ONE_STAGE = {
    "size_edges": [50, 60],
    "growth": {"form": "matrix", "matrix": [[1]]},
    "seasons": {
        "spring": {"mating": True, "molt": True},
        "fishery": {},
        "winter": {"mortality_share": 1, "recruit": True},
    },
}
CATCH = {
    "catch": pd.DataFrame(
        {"series": "pot", "year": 2001 + np.arange(YEARS), "value": 20.0, "cv": 0.1}
    )
}


def recruits(form, spawners, unfished=100.0, h=0.6):
    share = spawners / (unfished / (1 - np.exp(-M)))
    if form == "ricker":
        return unfished * share * (5 * h) ** (1.25 * (1 - share))
    return unfished * 4 * h * share / (1 - h + share * (5 * h - 1))


def steady(form, f):
    survival = np.exp(-M - f)
    return optimize.brentq(lambda n: n * survival + recruits(form, n) - n, 1e-6, 1e4, xtol=1e-13)


def curve(form, **more):
    return {"form": form, "unfished": 100, "steepness": 0.6, **more}


def test_a_fished_start_is_the_state_that_its_f_leaves_unchanged():
    initial = {"form": "equilibrium", "recruitment": 10, "fishing": {"fleet": "pot", "rate": "f"}}
    gear = {"selectivity": {"values": [0, 0.3, 1, 1]}, "retention": 0.6, "handling_mortality": 0.2}
    fleets = {"pot": {"directed": True, "gear": gear, "fishing": {"rate": "f"}}}
    mmb = evaluate(small_model(CATCH, initial=initial, fleets=fleets)).derived["mmb"]
    empty = {
        "first_year": 1801,
        "initial": {},
        "fleets": {"pot": fleets["pot"] | {"fishing": {"rate": "f", "years": "all"}}},
    }
    assert mmb == pytest.approx(evaluate(small_model(CATCH, **empty)).derived["mmb"][-1], rel=1e-12)


@pytest.mark.parametrize("form", ["beverton-holt", "ricker"])
@pytest.mark.long
def test_a_curve_drives_recruitment_as_a_plain_loop_does_and_gives_its_f_msy(form):
    noise = np.random.default_rng(0).normal(0, 0.4, YEARS)
    model = small_model(
        CATCH,
        **ONE_STAGE,
        parameters={"f": {"start": F}, "devs": {"years": "all", "start": noise.tolist()}},
        recruitment={"numbers": "exp(devs)", "stock_recruit": curve(form, lag=3)},
        initial={"form": "equilibrium", "fishing": {"fleet": "pot", "rate": 0.1}},
    )
    spawners = [steady(form, 0.1)] * 4
    for deviation in noise[:-1]:
        spawners.append(
            spawners[-1] * np.exp(-M - F) + recruits(form, spawners[-4]) * np.exp(deviation)
        )
    found = evaluate(model).derived
    assert found["mmb"] == pytest.approx(spawners[3:], rel=1e-10)

    best = optimize.minimize_scalar(
        lambda f: steady(form, f) * np.expm1(-f), bounds=(0.01, 0.5), options={"xatol": 1e-10}
    )
    expected = [best.x, steady(form, best.x), -best.fun]
    assert [found[f"{name}_curve"] for name in ("f_msy", "b_msy", "msy")] == pytest.approx(expected)
    if form == "ricker":
        projected = crabjax.project(
            crabjax.evaluate(model), recruitment="model", years=1, replicates=2, progress=False
        )
        assert (projected.msy["f_msy"], projected.msy["steepness"]) == pytest.approx((best.x, 0.6))


def test_a_curve_with_an_sd_is_a_density_on_free_recruitments():
    amounts = np.random.default_rng(1).lognormal(4, 0.4, YEARS)
    model = small_model(
        CATCH,
        **ONE_STAGE,
        parameters={"f": {"start": F}, "r": {"years": "all", "start": amounts.tolist()}},
        recruitment={
            "numbers": "r",
            "stock_recruit": curve("ricker", sd=0.5, autocorrelation=0.3, years="2003:"),
        },
        initial={"form": "given", "numbers": {"numbers": 300}},
    )
    found = evaluate(model)
    departures = np.log(amounts[1:] / recruits("ricker", found.derived["mmb"][:-1])) + 0.5**2 / 2
    expected = -stats.norm.logpdf(departures[1:], 0.3 * departures[:-1], 0.5).sum()
    assert found.components["stock_recruit"] == pytest.approx(expected, rel=1e-10)


def growth_matrix(**growth):
    table = describe(small_model(growth=growth), {})["growth"]
    return table.pivot(index="size", columns="new_size", values="probability").to_numpy()


def test_von_bertalanffy_growth_has_the_increment_of_its_straight_line():
    share = 1 - np.exp(-0.2)
    line = growth_matrix(form="linear", intercept=110 * share, slope=-share, scale=1)
    assert growth_matrix(form="von_bertalanffy", asymptote=110, k=0.2, scale=1) == pytest.approx(
        line
    )


@pytest.mark.parametrize(("asymptote_sd", "k_sd"), [(None, 0.3), (0.2, None), (0.15, 0.2)])
def test_growth_that_varies_among_crab_is_that_of_simulated_crab(asymptote_sd, k_sd):
    rng, count = np.random.default_rng(0), 1_000_000
    found = growth_matrix(
        form="von_bertalanffy", asymptote=95, k=0.3, asymptote_sd=asymptote_sd, k_sd=k_sd
    )
    for row, low in enumerate((50, 60, 70, 80)):
        size, k = rng.uniform(low, low + 10, count), rng.lognormal(np.log(0.3), k_sd or 0, count)
        least = stats.norm.cdf(np.log(size / 95) / (asymptote_sd or 1))
        asymptote = 95 * np.exp((asymptote_sd or 0) * stats.norm.ppf(rng.uniform(least, 1)))
        grown = size + (asymptote - size) * (1 - np.exp(-k))
        shares = np.histogram(grown, [50, 60, 70, 80, np.inf])[0] / count
        assert found[row] == pytest.approx(shares, abs=2e-3)  # four standard errors


def test_the_msst_is_any_share_of_b_msy():
    def advice(share):
        model = crabjax.load("tanner-tier4", settings={"msst_share": share})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of so few draws
            return crabjax.assess(
                model, skip=["all"], chains=1, draws=4, warmup=0, progress=False
            ).summary()

    low = advice(0.4)
    assert low["msst"] == pytest.approx(0.4 * low["b_msy"])
    assert 0.4 < low["current_mmb"] / low["b_msy"] < 0.5 and low["overfished"] is False


# Each objective is that of GMACS 2.20.22, built with ADMB 13.2, at the edited .par.
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::crabjax.errors.InputWarning")
@pytest.mark.parametrize(
    ("case", "objective", "within"),
    [
        ("eag-2.20.16", 3343.97377864475, 1e-6),
        ("nsrkc-2.20.18", 4182.79073666865, 1e-6),
        # GMACS's quadrature has nodes of five digits, and passes over a kink.
        (5, 3481.34205717608, 0.02),
        (6, 3417.91584769573, 0.02),
        (7, 3434.93937787265, 0.02),
    ],
)
def test_gmacs_gives_the_same_objective(case, objective, within, reference, tmp_path):
    if case in gmacs_edits.VON_BERTALANFFY:
        folder = gmacs_edits.with_von_bertalanffy(reference, tmp_path / "edited", case)
    else:
        folder = gmacs_edits.with_curve(reference, case, tmp_path / "edited", rho_at=8)
    model = crabjax.load(folder, program_version="2.20.22")
    found = evaluate(model, read_parameters(model, folder / "gmacs.par"), with_derived=False)
    assert found.objective == pytest.approx(objective, abs=within)
