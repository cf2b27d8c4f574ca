"""What a reviewer would question in a result that is right as a calculation."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.inference.checks import at_bounds
from crabjax.inference.optima.account import Optima
from tests.cli.running import run

QUIET = {"progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::crabjax.errors.InputWarning")


@pytest.fixture(scope="module")
def fit():
    return crabjax.fit("st-matthew", **QUIET)


def cautions(result):
    assert result.trusted
    return {check.name: check.finding for check in result.checks if check.warning}


def test_a_peel_keeps_the_survey_that_its_assessment_had(fit):
    kept = crabjax.retro(fit, 5, **QUIET)
    # Refits of tables that were cut down by hand give these.
    assert kept.mohns_rho["mmb"] == pytest.approx(0.428, abs=1e-3)
    assert "+0.43" in cautions(kept)["mohns_rho"]
    lost = crabjax.retro(crabjax.fit(fit.model.but(conventions=()), **QUIET), 5, **QUIET)
    assert lost.mohns_rho["mmb"] == pytest.approx(0.866, abs=1e-3)
    assert [one.summary()["peel_keeps_next_survey"] for one in (kept, lost)] == [True, False]


@pytest.mark.long
def test_missing_the_trawl_survey_gives_the_published_changes(fit):
    # The 2020 St Matthew chapter, Appendix C, Table 1. Refits of cut-down tables miss 2019 too.
    published = [-1.692, -3.183, 3.898, 72.124, -7.861, -3.588, -6.579, -0.419, -10.343]
    found = crabjax.missing_survey(fit, 10, **QUIET)
    runs = found.runs.query("survey == 'missing' and peel > 0").set_index("survey_year")
    assert found.summary()["survey"] == "nmfs_trawl"
    assert 100 * runs["ofl_change"].sort_index().to_numpy() == pytest.approx(
        [*published, -15.97], abs=1
    )


def test_the_survey_to_miss_can_be_named(fit):
    assert crabjax.missing_survey(fit, 0, survey="adfg_pot", **QUIET).survey_years == (2018,)
    with pytest.raises(crabjax.InputError, match="Choose from nmfs_trawl, adfg_pot"):
        crabjax.missing_survey(fit, 0, survey="pot")


def test_data_that_move_the_ofl_greatly_are_named(fit):
    found = crabjax.sensitivity(fit, ["adfg_pot/indices"], **QUIET)
    assert "OFL of 46.66 becomes 530.7" in cautions(found)["influential_data"]
    slight = crabjax.sensitivity(fit, ["adfg_pot/indices"], weight=0.99, **QUIET)
    assert "influential_data" not in cautions(slight)


def test_a_large_residual_and_a_gross_misfit_are_named(fit):
    rows = fit.model.tables["indices"].copy()
    rows.loc[rows.eval("series == 'nmfs_trawl' and year == 1990"), "value"] *= 30
    refit = crabjax.fit(fit.model.but(tables={**fit.model.tables, "indices": rows}), **QUIET)
    found = cautions(crabjax.residuals(refit))
    assert found["large_residual"].split(" for ")[1].startswith("nmfs_trawl (indices) in 1990, +")
    assert "misfit" not in found
    rows = fit.model.tables["catch"].copy()
    rows.loc[rows["series"] == "pot_retained", "value"] /= 1000
    refit = crabjax.fit(fit.model.but(tables={**fit.model.tables, "catch": rows}), **QUIET)
    assert "catch/pot_discarded" in cautions(refit)["misfit"]


@pytest.mark.parametrize(("gap", "ratio", "named"), [(1, 2, True), (9, 2, False), (1, 1.01, False)])
def test_a_rival_optimum_is_near_in_the_objective_and_far_in_the_ofl(fit, gap, ratio, named):
    point, found = fit.point, crabjax.jitter(fit, 1, **QUIET)
    derived = {**point.derived, "ofl": ratio * point.derived["ofl"]}
    terms = point.terms + gap * (np.arange(len(point.terms)) == 0)
    rival = replace(point, terms=terms, derived=derived, x=point.x + 1)
    account = replace(found.account, found=Optima(point, (rival,)))
    assert ("rival_optimum" in cautions(replace(found, account=account))) == named


def test_a_large_f_msy_is_named(fit):
    points = fit.model.reference_points.but(gamma=30)
    found = crabjax.evaluate(fit.model.but(reference_points=points), fit.parameters)
    assert "F_MSY is 5.4 a year" in cautions(found)["large_f_msy"]


def test_a_small_value_that_is_well_known_is_not_near_its_bound():
    x, se = np.array([0.003, 0.003, 1e-6, 4.99]), np.array([4e-4, 2e-3, np.nan, 0.1])
    near = at_bounds(x, np.full(4, 1e-6), np.full(4, 5.0), se)
    assert near["lower"].tolist() == [False, True, True, False]
    assert near["upper"].tolist() == [False, False, False, True]


@pytest.mark.parametrize(("catch", "ofl", "expected"), [("<1", 44, False), ("< 1", 0.5, None)])
def test_a_catch_known_only_as_small_can_settle_overfishing(tmp_path, catch, ofl, expected):
    history = pd.DataFrame({"year": [2020], "ofl": ofl, "total_catch": catch})
    history.to_csv(tmp_path / "history.csv", index=False)
    done = run("assess", "pribilof-golden", "--history", tmp_path / "history.csv", "--json")
    assert json.loads(done.stdout)["overfishing"] is expected


def test_the_user_can_name_the_units(reference):
    inputs = reference / "gmacs" / "SMBKC" / "inputs"
    assert json.loads(run("check", inputs, "--biomass-unit", "t", "--json").stdout)["remarks"] == []
    named = crabjax.load(inputs, biomass_unit="t", numbers_unit="crab")
    assert (named.units.biomass, named.units.numbers) == ("t", "crab")


@pytest.mark.long
def test_growth_that_outruns_its_quadrature_is_not_trusted():
    model = crabjax.load("tanner-like")
    scale = model.parameters["growth_scale"].but(lower=1e-4)
    model = model.but(parameters={**model.parameters, "growth_scale": scale})
    start = crabjax.evaluate(model)
    assert "quadrature" not in cautions(start)
    # As if a fit from those start values had ended at a much smaller scale.
    x = np.where(np.array(list(start.parameters)) == "growth_scale", np.log(0.005), start.point.x)
    far = replace(start, point=replace(start.point, x=x))
    assert [check.name for check in far.checks if not check.passed] == ["quadrature"]


def test_implementation_error_is_lognormal_and_its_absence_is_a_caution(fit):
    def small(now):
        return 0.1 * now.ofl

    design = {"replicates": 20, "years": 20, "large_size": 120, **QUIET}
    exact, noisy = (crabjax.mse(fit, small, implementation_cv=cv, **design) for cv in (0, 0.2))
    assert "understated_risk" in cautions(exact).keys() - cautions(noisy).keys()
    ratios = noisy.trajectories.query("tac > 1e-3 and f > 0").eval("retained / tac")
    assert (ratios.mean(), ratios.std()) == pytest.approx((1, 0.2), abs=0.03)
    kept = exact.trajectories.query("year >= year.min() + @exact.burn_in")
    assert exact.summary()["rules"]["small"]["mean_mmb_july"] == pytest.approx(
        kept["july_mmb"].mean()
    )


@pytest.mark.long
def test_the_first_screen_leads_with_what_a_reviewer_would_question(tmp_path):
    model = crabjax.load("st-matthew").but(calendar_years=True)
    skipped = ("jitter", "profile", "reweight", "missing-survey")
    found = crabjax.assess(model, skip=skipped, chains=2, out=tmp_path, **QUIET)
    page = (tmp_path / "report.html").read_text()
    lead = page.partition("<header")[2].partition('<dl class="figures">')[0]
    assert found.trusted
    for words in ("a reviewer would question", "becomes 530.7", "rho for MMB is +", "(MASE "):
        assert words in lead
    assert "assessment for 2020<" in page
