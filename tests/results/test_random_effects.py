"""The studies and the commands on st-matthew with random recruitment."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import crabjax
from crabjax.cli.app import app
from crabjax.inference.sampling.funnels import coordinates
from crabjax.inference.solve import solve

SD = "recruitment_process_sd"
RANDOM = ["st-matthew", "--random", "recruitment"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("random")


@pytest.fixture(scope="module")
def fit(folder):
    return crabjax.fit("st-matthew", random="recruitment", out=folder, progress=False)


def test_the_command_resumes_the_fit_and_reports_the_process(fit, folder, tmp_path):
    refused = CliRunner().invoke(app, ["fit", *RANDOM, "--bias-correct", "--out", str(folder)])
    assert (refused.exit_code, "differs in bias_correct" in refused.stderr) == (2, True)
    shutil.copytree(folder / "checkpoints", tmp_path / "checkpoints")
    command = ["fit", *RANDOM, "--bias-correct", "--out", str(tmp_path)]
    summary = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)

    assert summary["converged"]
    assert summary["objective"] == pytest.approx(fit.objective, abs=1e-8)
    assert sum(summary["components"].values()) == pytest.approx(fit.objective, abs=1e-8)
    assert summary["process_sd"] == {"recruitment": fit.estimates.loc[SD, "estimate"]}
    # Nothing observes the last recruits, so they are lognormal with the process's own SD.
    ratio = summary["bias_corrected"]["recruitment"][-1] / summary["recruitment"][-1]
    assert ratio == pytest.approx(1 + summary["process_sd"]["recruitment"] ** 2 / 2, rel=1e-4)
    assert "Marginal AIC" in CliRunner().invoke(app, command).stdout


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", "st-matthew", "--random", "growth"],
        ["fit", "st-matthew", "--bias-correct"],
        ["fit", *RANDOM, "--laplace", "exactly"],
        ["retro", "tanner-tier4", "--random", "recruitment"],
        ["laplace-check", "st-matthew"],
        ["laplace-check", *RANDOM, "--replicates", "2"],
    ],
)
def test_bad_input_exits_with_2(arguments):
    result = CliRunner().invoke(app, arguments)
    assert (result.exit_code, result.stderr[:6]) == (2, "Error:")


def test_a_mode_that_cannot_be_found_is_no_convergence(fit):
    problem = fit.point.problem
    data = {**problem.data, "term_weights": problem.data["term_weights"] * np.nan}
    failed = solve(replace(problem, data=data))

    assert not failed.converged
    assert "mode of the random effects" in failed.checks[0].finding


def test_a_profile_over_the_sd_bends_as_its_standard_error_says(fit):
    stored, se = fit.estimates.loc[SD, ["stored", "stored_se"]]
    values = np.exp(stored + se * np.array([-0.2, 0.2]))
    points = crabjax.profile(fit, SD, values, progress=False).points

    assert points["converged"].all()
    # The mean of the two sides cancels the skew.
    assert points["change"].mean() == pytest.approx(0.2**2 / 2, rel=0.01)


def test_jitters_return_to_the_fit(fit):
    runs = crabjax.jitter(fit, 2, fraction=0.1, progress=False).runs
    assert runs["objective"].tolist() == pytest.approx([fit.objective] * 2, abs=1e-6)


def test_the_sampler_s_coordinates_have_the_jacobian_that_they_claim(fit):
    own = coordinates(fit.point)
    size, sd = len(own.index), list(own.index).index(fit.estimates.index.get_loc(SD))

    def miss(z):
        slopes = [(own.place(z + h)[0] - own.place(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(size)]
        values, log_jacobian = own.place(z)
        return np.linalg.slogdet(slopes)[1] + values[sd] - log_jacobian

    first, second = np.random.default_rng(0).normal(size=(2, size))
    first[sd], second[sd] = -3, 3
    assert miss(first) == pytest.approx(miss(second), abs=1e-4)


@pytest.mark.long
def test_a_peel_is_the_fit_of_the_shorter_model(fit):
    (peel,) = crabjax.retro(fit, 1, progress=False).solutions
    model = crabjax.load("st-matthew", random="recruitment")
    last = model.last_year - 1
    # The survey after its last year stays.
    tables = {kind: t[t["year"] <= last + (kind != "catch")] for kind, t in model.tables.items()}
    parameters = {
        name: p.but(years=", ".join(str(y) for y in model.labels_of(p) if y <= last))
        if p.years
        else p
        for name, p in model.parameters.items()
    }
    short = model.but(last_year=last, tables=tables, parameters=parameters)
    again = crabjax.fit(short, progress=False)

    assert peel.converged
    assert peel.objective == pytest.approx(again.objective, abs=1e-6)
    assert peel.derived["ofl"] == pytest.approx(again.point.derived["ofl"], rel=1e-5)


@pytest.mark.long
def test_a_profile_over_the_ofl_holds_both_kinds_of_uncertainty(fit):
    ofl, se = fit.reference_points.loc["ofl", ["estimate", "se"]]
    points = crabjax.profile(fit, "ofl", ofl + se * np.array([-0.1, 0.1]), progress=False).points

    assert points["converged"].all()
    assert points["change"].mean() == pytest.approx(0.1**2 / 2, rel=0.02)


@pytest.mark.long
def test_the_estimate_of_the_sd_is_central_in_its_posterior(fit):
    draws = crabjax.sample(fit, chains=2, draws=250, progress=False).draws
    low, high = np.quantile(draws.values[..., draws.names.index(SD)], [0.1, 0.9])
    assert low < fit.estimates.loc[SD, "stored"] < high


@pytest.mark.long
def test_the_simulation_check_draws_with_the_fitted_sd(fit):
    found = crabjax.laplace_check(fit, 10, progress=False)
    (row,) = found.parameters.to_dict("records")

    assert found.trusted
    assert row["name"] == SD
    # Gradients of a true likelihood have mean zero and a variance near the curvature, 1/se².
    assert abs(row["bias"]) < 3 * row["error"]
    assert 0.5 < found.gradients[SD].std() * row["se"] < 2


@pytest.mark.long
@pytest.mark.exhaustive
def test_automatic_derivatives_give_the_fit_that_differences_do(fit):
    exact = crabjax.fit("st-matthew", random="recruitment", laplace="exact", progress=False)
    assert exact.trusted and exact.point.problem.integration == "exact"
    # Two routes to one approximation. The differences' standard errors have about four digits.
    assert exact.objective == pytest.approx(fit.objective, abs=1e-7)
    assert exact.point.derived["ofl"] == pytest.approx(fit.point.derived["ofl"], rel=1e-5)
    for table, row in (("estimates", SD), ("reference_points", "ofl")):
        ours, theirs = (getattr(one, table).loc[row, "se"] for one in (exact, fit))
        assert ours == pytest.approx(theirs, rel=1e-3)
    there = crabjax.evaluate(fit.model, fit.parameters, laplace="exact")
    assert there.objective == pytest.approx(fit.objective, abs=1e-7)
