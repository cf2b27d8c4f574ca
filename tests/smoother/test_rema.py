"""Every reference fit of rema 1.2.0, to the tolerances that come with them."""

import functools
import json

import numpy as np
import pytest

from crabjax.formats.survey import read_survey
from crabjax.inference.laplace.exact import Marginal
from crabjax.smoother.problem import survey_problem
from crabjax.smoother.result import fit_survey

CASES = [
    "ai-pcod-extended-years",
    "aisr-admb",
    "bsai-shortraker-partial-cpue",
    "bsaisst-admb-separate-pe",
    "bsaisst-admb-shared-pe",
    "bsaisst-admb-weights-fixed",
    "goa-thornyhead-extra-cv",
    "goasr-admb-cpue-weighted",
    "goasst-admb-squared-penalty",
    "orox-zeros-constant",
    "orox-zeros-na",
    "orox-zeros-tweedie",
    "seo-yelloweye-priors",
    "tanner-2022",
]
pytestmark = pytest.mark.long
each_case = pytest.mark.parametrize("case", CASES)


@functools.cache
def fitted(folder):
    return fit_survey(read_survey(folder / "options.json"))


@pytest.fixture
def fit(reference, case):
    return fitted(reference / "rema" / case)


@pytest.fixture
def expected(reference, case):
    return json.loads((reference / "rema" / case / "expected.json").read_text())


def test_no_case_is_left_out(reference):
    assert sorted(p.parent.name for p in reference.glob("rema/*/options.json")) == CASES


@each_case
def test_likelihood_and_gradient_away_from_the_optimum(reference, case, expected):
    problem = survey_problem(read_survey(reference / "rema" / case / "options.json"))
    table, probe = problem.parameters, expected["probe"]
    free = table.free & ~table.random
    x = table.start.copy()
    x[free] = probe["par"]
    point = Marginal(problem)(x)
    assert point.nll == pytest.approx(probe["nll"], abs=1e-7)
    assert point.gradient[free] == pytest.approx(probe["gradient"], abs=1e-7)


@each_case
def test_estimates_and_standard_errors(fit, expected):
    assert fit.converged
    assert fit.nll == pytest.approx(expected["nll"], abs=1e-7)
    assert fit.aic == pytest.approx(expected["aic"], abs=2e-7)
    for found, row in zip(fit.parameters.to_dict("records"), expected["parameters"], strict=True):
        for key in ("name", "group", "fixed", "at_boundary"):
            assert found[key] == row[key]
        assert found["link_estimate"] == pytest.approx(row["link_estimate"], abs=1e-6)
        for key in ("link_se", "estimate", "std_err", "lci", "uci"):
            assert found[key] == pytest.approx(row[key] or np.nan, rel=1e-4, nan_ok=True)


def assert_same_series(found, expected):
    assert found["log_pred"] == pytest.approx(expected["log_pred"], abs=1e-6)
    for key in ("sd_log_pred", "sd_log_pred_given_par", "pred", "pred_lci", "pred_uci"):
        assert found[key] == pytest.approx(expected[key], rel=1e-4), key


@each_case
def test_series_totals_and_apportionment(fit, expected):
    summary = fit.summary()
    assert summary["years"] == expected["years"]
    for key in ("total_biomass", "total_cpue"):
        assert (summary[key] is None) == (expected[key] is None)
        if expected[key]:
            assert_same_series(summary[key], expected[key])
    for key in ("biomass_by_strata", "cpue_by_strata", "biomass_by_cpue_strata"):
        assert list(summary[key] or ()) == list(expected[key] or ())
        for stratum, series in (expected[key] or {}).items():
            assert_same_series(summary[key][stratum], series)
    for stratum, shares in expected["proportion_biomass_by_strata"].items():
        assert summary["proportion_biomass_by_strata"][stratum] == pytest.approx(shares, abs=1e-6)


@each_case
def test_one_step_ahead_residuals(fit, expected):
    osa = expected["osa"]
    assert (fit.residuals is None) == (osa is None)
    if osa:
        for key in ("index", "strata", "year"):
            assert fit.residuals[key].tolist() == osa[key]
        wanted = osa["residual_sequential"] or osa["residual"]
        assert fit.residuals["residual"].tolist() == pytest.approx(wanted, abs=1e-4)


def test_aic_comparison(reference):
    rows = json.loads((reference / "rema" / "aic_comparison.json").read_text())
    best, other = (fitted(reference / "rema" / row["model_name"]) for row in rows)
    table = other.compare(best)
    for found, row in zip(table.to_dict("records"), rows, strict=True):
        assert found["model_name"] == row["model_name"]
        assert found["n_parameters"] == row["n_parameters"]
        assert round(found["aic"], 1) == row["aic"]
        assert round(found["delta_aic"], 1) == row["delta_aic"]
