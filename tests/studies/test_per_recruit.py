import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import crabjax
from crabjax.studies.per_recruit import Asked
from tests.cli.running import run
from tests.management.cases import Case
from tests.population.small import random_values, small_model, varied_model

QUIET = {"progress": False}


def spr(f, m=0.2):
    """Of one pool of crab, with its fishery just before mating."""
    return np.exp(-f) * np.expm1(-m) / np.expm1(-m - f)


def retained(f, m=0.2):
    return 10 * np.exp(-0.625 * m) * np.expm1(-f) / np.expm1(-m - f)


def f01(m):
    """The yield's slope is in proportion to exp(-F) / (1 - exp(-M - F))²."""
    return brentq(
        lambda f: np.exp(-f) * (np.expm1(-m) / np.expm1(-m - f)) ** 2 - 0.1, 0, 9, xtol=1e-14
    )


def test_one_pool_of_crab_has_the_closed_forms():
    found = crabjax.per_recruit(crabjax.evaluate(small_model()), spr=[0.3, 0.6], **QUIET)
    summary, f = found.summary(), np.array([0, 0.013, 0.4, 7])

    assert found.at(f)["spr_model"].tolist() == pytest.approx(spr(f), abs=1e-11)
    assert found.at(f)["retained_yield"].tolist() == pytest.approx(retained(f), abs=1e-10)
    rates = summary["currencies"]["model"]["f_at_spr"]
    assert {name: spr(rate) for name, rate in rates.items()} == pytest.approx(
        {"0.3": 0.3, "0.6": 0.6}
    )
    assert summary["f01"] == pytest.approx(f01(0.2), rel=1e-8)
    assert summary["f_max"] is None  # with no growth in weight, yield never falls
    assert summary["standard_errors"]["f01"] is None

    grid, yields = np.linspace(1e-4, 2, 200_000), []
    for k in (4, 8, 16):
        s = spr(grid)
        for recruits in ((k * s - 1) / ((k - 1) * s), np.log(k * s) / (s * np.log(k))):
            own = np.maximum(recruits, 0) * retained(grid)
            yields.append(own / own.max())
    least = np.min(yields, axis=0)
    assert summary["maximin"] == pytest.approx(grid[least.argmax()], abs=2e-5)
    assert summary["maximin_least_yield"] == pytest.approx(least.max(), abs=1e-4)


def test_standard_errors_are_those_of_the_delta_method():
    prior = {"distribution": "normal", "mean": 0.2, "sd": 0.02}
    parameters = {"f": {"start": 0.3, "lower": 0, "upper": 5}, "m": {"start": 0.2, "prior": prior}}
    fit = crabjax.fit(small_model(parameters=parameters, natural_mortality={"rate": "m"}), **QUIET)
    summary = crabjax.per_recruit(fit, **QUIET).summary()

    m, se = fit.estimates.loc["m", ["estimate", "se"]]
    slope = (f01(m + 1e-5) - f01(m - 1e-5)) / 2e-5
    assert summary["standard_errors"]["f01"] == pytest.approx(slope * se, rel=1e-3)
    own = summary["currencies"]["model"]
    assert own["ofl_se"] == pytest.approx(fit.reference_points.loc["ofl", "se"], rel=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tier", [3, 4])
@pytest.mark.long
def test_for_random_stocks_spr_falls_and_a_currency_is_an_ogive(tier):
    points = {"reference_points": {"tier": tier, "natural_mortality": "m"}}
    ogive = {"ogive": {"probability": {"values": [0, 0.25, 1, 1]}}}
    model, twin = varied_model(**points), varied_model(**points, mature_biomass=ogive)
    for seed in range(3):
        values = random_values(seed)
        found = crabjax.per_recruit(crabjax.evaluate(model, values), {"big": 67.5}, **QUIET)
        for _, rows in found.curves.groupby("currency"):
            assert (rows["spr"].diff()[1:] <= 1e-15).all()
            assert rows["spr"].iloc[0] == pytest.approx(1)
        for name, own in (("model", model), ("big", twin)):
            derived = crabjax.evaluate(own, values).point.derived
            row = found.currencies.set_index("currency").loc[name]
            for key in ("b_msy", "f_msy", "f_ofl", "ofl"):
                assert row[key] == pytest.approx(derived[key], rel=1e-9)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--currency", "95"], "with its name"),
        (["--currency", "a=95", "--currency", "a=100"], "each currency once"),
        (["--currency", "a=big"], "not 'big'"),
        (["--currency", "a=135"], "between 0 and 135"),
        (["--currency", "model=100"], "model's own"),
        (["--spr", "35"], "between 0 and 1"),
        (["--steepness", "0.2"], "between 0.2 and 1"),
        (["--curves", "rickers"], "did you mean 'ricker'"),
        (["--maximin-currencies", "95mm"], "no currency '95mm'"),
    ],
)
def test_a_slip_is_named_before_the_fit(flags, message):
    done = run("per-recruit", "st-matthew", *flags)
    assert (done.exit_code, message in done.stderr, "Fit" in done.stderr) == (2, True, False)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
@pytest.mark.exhaustive
def test_snow_crab_in_three_currencies(reference):
    case, folder = Case(reference, "snow-per-recruit"), reference / "gmacs/SNOW/inputs"
    sizes, found = {"95mm": 95, "101mm": 102.5}, {}
    names = {"model": "morphometric", "95mm": "95mm", "101mm": "101mm"}

    def study(model=folder, **options):
        start = crabjax.evaluate(model, folder / "gmacs.par", **options)
        return crabjax.per_recruit(start, sizes, maximin_currencies="model,95mm", **QUIET)

    result, corrected = study(), study(corrected=True).summary()
    closed = study(crabjax.load(folder, settings={"reference_points.beta": 0.999})).summary()
    summary = result.summary()
    for name, own in summary["currencies"].items():
        own |= {"b35": own["b_msy"], "f35": own["f_msy"], "status": own["status_ratio"]}
        own |= {f"f{100 * float(x):.0f}": f for x, f in own["f_at_spr"].items() if x != "0.35"}
        own["ofl_corrected"] = corrected["currencies"][name]["ofl"]
        own["status_with_no_directed_f"] = closed["currencies"][name]["status_ratio"]
        found |= {f"{names[name]}.{key}": value for key, value in own.items()}
    unfished = crabjax.project(result.fit, years=1, recruitment="mean", **QUIET).catch_options
    found["morphometric.status_with_no_directed_f"] = unfished["mmb_over_b_msy"][0]

    holt = Asked(sizes, forms=("beverton-holt",), maximin_currencies=("model", "95mm"))
    holt_f, shares = result._equilibria.maximin(holt.scenarios)
    found["maximin.beverton_holt.worst_relative_yield"] = shares.min()
    found["maximin.both_curves.worst_relative_yield"] = summary["maximin_least_yield"]
    rates = {"f01": summary["f01"], "fmax": summary["f_max"], "maximin.beverton_holt": holt_f}
    rates |= {"at_morphometric_f35": found["morphometric.f35"]}
    for rate, f in (rates | {"maximin.both_curves": summary["maximin"]}).items():
        row = result.at(f).rename(columns={"spr_model": "spr_morphometric"}).iloc[0]
        found |= {f"{rate}.{key}": value for key, value in row.items()}

    case.meets(found)
    case.agrees(found, ("morph", "95", "101", "f", "at_"), rel=case.settings["unpublished_rel_tol"])
    case.agrees(found, "maximin", abs=case.settings["maximin_abs_tol"])
    assert [check.name for check in result.checks].count("straddles_beta") == 1


@pytest.mark.long
def test_an_assessment_gives_currencies_and_the_fallback_beside_its_own_result(tmp_path):
    years, survey = [2001, 2002, 2003, 2004], [240.0, 210, 150, 140]
    rows = pd.DataFrame({"series": "survey", "year": years, "value": survey, "cv": 0.15})
    recruits = {"start": 10, "lower": 1, "upper": 100, "scale": "log"}
    model = small_model(
        {"indices": rows},
        parameters={"f": {"start": 0.3, "lower": 0.01, "upper": 3, "scale": "log"}, "r": recruits},
        recruitment={"numbers": "r"},
        weights={"weight": [1, 2, 3, 4]},
        indices={"survey": {}},
        fallback={"series": "survey", "running_mean": True},
    )
    crabjax.convert(model, tmp_path / "model")
    skipped = "jitter residuals retro hindcast profile reweight sensitivity missing-survey"
    flags = [word for name in skipped.split() for word in ("--skip", name)]
    flags += ["--currency", "<b>=70", "--out", tmp_path / "out", "--json"]
    summary = json.loads(run("assess", tmp_path / "model", *flags).stdout)

    table = pd.DataFrame({"year": years, "biomass": survey, "cv": 0.15})
    rule = {"natural_mortality": 0.2, "b_msy_years": "2001:2003", "equation": "linear"}
    assert summary["fallback"]["ofl"] == crabjax.fallback(table, **rule, running_mean=True).ofl
    own, large = summary["per_recruit"]["currencies"].values()
    assert own["max_abc"] == pytest.approx(summary["max_abc"], rel=1e-9)  # from the same draws
    assert large["ofl_q05"] < large["max_abc"] <= large["ofl"] < large["ofl_q95"]
    page = (tmp_path / "out/report.html").read_text()
    assert all(text in page for text in ("Tier 4 fallback", "figure-maximin", "&lt;b&gt;"))
    assert "<b>" not in page
