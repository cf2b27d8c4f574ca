"""The smoother against a Kalman filter and closed forms, and what it refuses."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import crabjax
from crabjax.cli.app import app
from crabjax.errors import InputError, InputWarning
from crabjax.formats.builtin import builtin_models
from crabjax.formats.survey import read_survey
from crabjax.smoother.likelihood import tweedie

TANNER = builtin_models()["tanner-tier4"].with_name("survey.csv")


@pytest.fixture
def survey():
    return pd.read_csv(TANNER)


def kalman(survey, process_error):
    """The negative log-likelihood, the standardised innovations and the smoothed logs."""
    rows = survey.set_index("year").reindex(range(survey["year"].min(), survey["year"].max() + 1))
    mean, variance, nll, innovations, filtered = 10.0, 1e6, 0.0, [], []
    for biomass, cv in zip(rows["biomass"], rows["cv"], strict=True):
        if np.isfinite(biomass):
            noise = np.log1p((cv + 1e-7) ** 2)
            error, spread = np.log(biomass) - mean, variance + noise
            nll -= stats.norm.logpdf(error, scale=np.sqrt(spread))
            innovations.append(error / np.sqrt(spread))
            mean, variance = mean + variance / spread * error, variance * noise / spread
        filtered.append((mean, variance))
        variance += process_error**2
    smoothed = [mean]
    for mean, variance in filtered[-2::-1]:
        smoothed.append(mean + variance / (variance + process_error**2) * (smoothed[-1] - mean))
    return nll, innovations, smoothed[::-1]


def test_the_fit_is_that_of_a_kalman_filter(survey):
    best = optimize.minimize_scalar(lambda s: kalman(survey, s)[0], (0.2, 0.5), tol=1e-12)
    nll, innovations, smoothed = kalman(survey, best.x)
    fit = crabjax.smooth(survey)

    assert fit.nll == pytest.approx(nll, abs=1e-9)
    # A search without derivatives finds the optimum to about eight digits.
    assert fit.parameters["estimate"].item() == pytest.approx(best.x, rel=1e-6)
    assert fit.total_biomass["log_pred"].tolist() == pytest.approx(smoothed, abs=1e-6)
    assert fit.residuals["residual"].tolist() == pytest.approx(innovations, abs=1e-5)


def test_a_process_error_of_zero_is_reported_with_the_weighted_mean(survey):
    steady = survey.assign(biomass=1000 * np.exp(0.03 * np.cos(np.arange(len(survey)) * 2.0)))
    precision = 1 / np.log1p(steady["cv"] ** 2)
    fit = crabjax.smooth(steady)

    assert fit.converged
    assert fit.parameters[["estimate", "at_boundary"]].values.tolist() == [[0.0, True]]
    assert "runs to zero" in fit.notes[0]
    mean = np.average(np.log(steady["biomass"]), weights=precision)
    assert fit.total_biomass["log_pred"].to_numpy() == pytest.approx(mean, abs=1e-6)
    sd = precision.sum() ** -0.5
    assert fit.total_biomass["sd_log_pred"].to_numpy() == pytest.approx(sd, rel=1e-4)


def test_a_better_optimum_at_a_smaller_process_error_is_noted(survey):
    # Two precise surveys agree, and the vague ones between them swing widely.
    ends = survey["year"].isin([1982, 2022])
    swings = np.where(ends, 0, 0.42 * np.cos(survey["year"]))
    swinging = survey.assign(biomass=1000 * np.exp(swings), cv=np.where(ends, 0.01, 0.22))
    fit = crabjax.smooth(swinging)
    assert kalman(swinging, 1e-3)[0] < fit.nll - 0.1
    assert "better optimum" in fit.notes[0]
    assert crabjax.smooth(survey).notes == ()


def test_independent_strata_fit_as_they_do_alone_and_add_up(survey):
    other = survey.assign(biomass=survey["biomass"].to_numpy()[::-1] ** 0.7)
    both = pd.concat([survey.assign(strata="west"), other.assign(strata="East")])
    fit, alone = crabjax.smooth(both), [crabjax.smooth(other), crabjax.smooth(survey)]
    east, west = (one.total_biomass["pred"].to_numpy() for one in alone)

    assert fit.nll == pytest.approx(sum(one.nll for one in alone), abs=1e-8)
    assert fit.total_biomass["pred"].to_numpy() == pytest.approx(east + west, rel=1e-6)
    shares = fit.proportion_biomass_by_strata["East"].to_numpy()
    assert shares == pytest.approx(east / (east + west), rel=1e-6)

    table = fit.compare(crabjax.smooth(both, pe_groups={"East": 1, "west": 1}))
    assert sorted(table["n_parameters"]) == [1, 2]
    assert table["delta_aic"].tolist() == pytest.approx([0, np.ptp(table["aic"])])
    with pytest.raises(InputError, match="cannot be compared"):
        fit.compare(alone[0])


def test_simulated_refits_scatter_as_the_fisher_information_says(survey):
    fit = crabjax.smooth(survey)
    refits, truth = fit.refit_simulated(1000), fit.parameters["estimate"].item()
    logs = np.log(refits.iloc[:, -1] / truth)

    differences = np.diff(np.eye(len(survey)), axis=0)
    process = truth**2 * np.diag(np.diff(survey["year"]))
    noise = differences @ np.diag(np.log1p(survey["cv"] ** 2)) @ differences.T
    share = np.linalg.solve(process + noise, process)
    assert refits["converged"].all()
    # The theory is for long series, and 1000 refits add an error of 2% to the SD.
    assert logs.median() == pytest.approx(0, abs=0.03)
    assert logs.std() == pytest.approx((2 * np.trace(share @ share)) ** -0.5, rel=0.1)


@pytest.mark.parametrize(("cv", "power"), [(0.02, 1.5), (0.3, 1.1), (1.5, 1.9)])
def test_the_tweedie_density_is_a_poisson_sum_of_gammas(cv, power):
    values = 50 * np.array([0.0, 1 / (1 + cv), 1.0, 1 + 2 * cv])
    rate, counts = 1 / (cv**2 * (2 - power)), np.arange(1, 20_000)[:, None]
    gammas = stats.gamma(counts * (2 - power) / (power - 1), scale=50 * cv**2 * (power - 1))
    density = (stats.poisson.pmf(counts, rate) * gammas.pdf(values[1:])).sum(0)
    found = tweedie(values, np.log(50.0), np.full(4, cv), np.float64(power))
    assert np.asarray(found) == pytest.approx([rate, *-np.log(density)], abs=1e-8)


def test_the_command_needs_only_the_table(tmp_path):
    done = CliRunner().invoke(app, ["smooth", str(TANNER), "--json", "--out", str(tmp_path)])
    summary = json.loads(done.stdout)
    written = pd.read_csv(tmp_path / "smooth" / "total_biomass.csv")

    assert done.exit_code == 0
    # The paper's Table 1, from a survey that it prints to three digits.
    assert summary["parameters"][0]["estimate"] == pytest.approx(0.3984, abs=3e-4)
    assert written["pred"].tolist() == pytest.approx(summary["total_biomass"]["pred"])
    assert "0.398293" in CliRunner().invoke(app, ["smooth", str(TANNER)]).stdout


def test_cpue_strata_are_paired_by_name_and_never_by_position(survey):
    biomass = pd.concat([survey.assign(strata=name) for name in ("A", "B", "C")])
    cpue = survey.rename(columns={"biomass": "cpue"})
    model = read_survey(biomass, pd.concat([cpue.assign(strata=name) for name in ("C", "B")]))
    assert (model.cpue.strata, model.cpue_members) == (("B", "C"), ((1,), (2,)))
    with pytest.raises(InputError, match="biomass_to_cpue"):
        read_survey(biomass, pd.concat([cpue.assign(strata=name) for name in ("X", "Y", "Z")]))


def test_an_admb_report_takes_other_years_and_names_its_columns_from_the_left(tmp_path):
    report = tmp_path / "rwout.rep"
    report.write_text(
        "yrs\n2001 2002 2003 2004\nyrs_srv\n2001 2003 2004\n"
        "srv_est\n10 100\n-9 200\n30 300\nsrv_sd\n0.1 0.2\n0.1 0.2\n0.1 0.2\n"
    )
    model = read_survey(report, settings={"end_year": 2005, "biomass_strata": ["west", "east"]})
    assert model.years == (2001, 2002, 2003, 2004, 2005)
    assert model.biomass.strata == ("west", "east")
    np.testing.assert_array_equal(model.biomass.value[:, 0], [10, np.nan, np.nan, 30, np.nan])
    assert model.biomass.cv[0, 1] == pytest.approx(np.sqrt(np.exp(0.04) - 1))


def test_a_zero_is_no_survey_with_a_warning_unless_a_treatment_is_chosen(survey):
    survey.loc[2, "biomass"] = 0
    with pytest.warns(InputWarning, match="row 3: biomass is zero"):
        assert np.isnan(read_survey(survey).biomass.value[2, 0])
    assert read_survey(survey, settings={"zeros": "small_constant"}).biomass.value[2, 0] == 1e-4
    assert read_survey(survey, settings={"zeros": "tweedie"}).biomass.cv[2, 0] == 1.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pe_penalty": {"type": "weight", "value": 1.5}}, "grow without limit"),
        ({"zeros": "tweedie", "extra_biomass_cv_groups": True}, "no effect on Tweedie"),
        ({"start_year": 2022}, "a single survey"),
        ({"start_year": 2030}, "after the last"),
        ({"end_year": 2900}, "limit of 500 years"),
        ({"pe_groups": [1, 2]}, "one entry for each"),
        ({"pe_group": [1]}, "pe_group: unknown setting"),
    ],
)
def test_options_that_cannot_work_are_refused(survey, options, cause):
    with pytest.raises(InputError, match=cause):
        crabjax.smooth(survey, **options)
