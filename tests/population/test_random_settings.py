"""What `random` and `covariates` do to a model's settings, before anything is compiled."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import crabjax
from crabjax.inference.problem import Process
from crabjax.model.editing.random import spelt_out
from crabjax.population.problem import build_scope
from crabjax.results.setup import Setup

STOCK = Path(__file__).parent / "random_stock"


def free_names(model):
    return set(model.elements().query("phase > 0")["parameter"])


@pytest.mark.parametrize("form", ["independent", "random_walk", "ar1"])
def test_a_process_with_missing_years_has_the_textbook_covariance(form):
    years, sd, rho = np.array([1, 2, 5, 6, 8]), 0.4, -0.6
    covariance = (
        sd**2
        * {
            "independent": np.eye(5),
            "random_walk": np.minimum.outer(years, years),
            "ar1": rho ** np.abs(np.subtract.outer(years, years)) / (1 - rho**2),
        }[form]
    )
    gaps, correlation = np.diff(years, prepend=1), 1 if form == "ar1" else None
    process = Process("p", np.arange(2, 7), gaps, 0, correlation, walks=form == "random_walk")
    x = np.array([np.log(sd), rho, 0.3, -0.2, 0.5, 0.1, -0.7])
    matrix = process.standardiser(x)

    found = norm.logpdf(matrix @ x[2:]).sum() + np.linalg.slogdet(matrix)[1]
    assert found == pytest.approx(multivariate_normal(cov=covariance).logpdf(x[2:]), abs=1e-12)


def test_bounds_priors_and_zero_sums_go_for_the_random_deviations_alone():
    model = spelt_out(crabjax.load("st-matthew", random=["recruitment=ar1", "fishing/pot"]))

    for name in ("recruitment_devs", "pot_f_devs"):
        own = model.parameters[name]
        assert (own.lower, own.upper, own.prior) == (-np.inf, np.inf, None)
    assert model.parameters["trawl_f_devs"].upper == 12
    assert [p.name for p in model.penalties] == ["mean_trawl_f_dev", "mean_fixed_f_dev"]
    assert free_names(model) - free_names(crabjax.load("st-matthew")) == {
        "recruitment_process_sd",
        "recruitment_process_correlation",
        "fishing_pot_process_sd",
    }
    assert spelt_out(model).model_dump(exclude={"tables"}) == model.model_dump(exclude={"tables"})


def test_a_model_can_fix_the_sd_itself():
    model = crabjax.load("st-matthew", random="recruitment")
    fixed = model.but(parameters={**model.parameters, "recruitment_process_sd": 0.6})
    problem = Setup.of(fixed, None, corrected=False).problem()
    (process,) = problem.random.processes

    assert not problem.parameters.free[process.log_sd]
    assert problem.parameters.start[process.log_sd] == pytest.approx(np.log(0.6))


def test_mortality_of_one_class_leaves_the_others_alone():
    model = spelt_out(crabjax.load("tanner-like", random="natural_mortality/male"))
    scope = build_scope(model, {f"natural_mortality_male_devs[{model.first_year + 1}]": np.log(2)})
    nodes = scope.by_class_and_size(model.natural_mortality, "rate")
    rates = np.asarray(scope.tape.starts)[nodes][:2, :, :, 0, 0]

    # By year, sex and maturity, from the start values in the model's file.
    assert rates == pytest.approx(np.array([[[0.21, 0.3]] * 2, [[0.42, 0.6], [0.21, 0.3]]]))


def test_a_peel_drops_the_deviations_and_the_covariate_of_its_lost_years():
    problem = Setup.of(STOCK, None, corrected=False).problem()
    table = problem.peel(problem, 3).parameters
    lost = {name for name, free in zip(table.names, table.free, strict=True) if not free}

    vectors = ("log_f", "recruitment_devs", "natural_mortality_devs", "temperature_anomaly")
    vectors += ("catchability_survey_devs", "selectivity_survey_devs")
    assert lost == {"log_recruits", *(f"{v}[{y}]" for v in vectors for y in (2018, 2019, 2020))}


@pytest.mark.parametrize("spelt", [False, True])
def test_random_processes_and_covariates_survive_conversion(spelt, tmp_path):
    written = crabjax.convert(STOCK, tmp_path / "copy", {"z50": 75.0} if spelt else None)
    before, after = (Setup.of(path, None, corrected=False).problem() for path in (STOCK, written))

    assert after.key == before.key
    assert after.parameters.start == pytest.approx(before.parameters.start)
    assert np.array_equal(after.data["covariates"]["value"], before.data["covariates"]["value"])


@pytest.mark.parametrize(
    ("model", "random", "message"),
    [
        ("st-matthew", "recruitmnet", "did you mean 'recruitment'"),
        ("st-matthew", "growth", "Choose from recruitment"),
        ("st-matthew", "recruitment=ar2", "'ar2' is not a form"),
        ("st-matthew", "fishing/nmfs_trawl", "no capture rate"),
        ("st-matthew", "catchability/pot", "no index"),
        ("st-matthew", "selectivity", "as in selectivity/CURVE"),
        ("st-matthew", "selectivity/nmfs", "no z50, peak, slope or width"),
        ("st-matthew", "natural_mortality/female", "no class of crab 'female'"),
        ("st-matthew", "recruitment,recruitment_devs", "cannot be part of both"),
        ("tanner-tier4", "recruitment", "not size-structured"),
    ],
)
def test_a_process_that_the_model_cannot_have_is_refused(model, random, message):
    with pytest.raises(crabjax.InputError, match=message):
        crabjax.check(crabjax.load(model, random=random))


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("covariates.csv", ",0.3\n", ",0\n", r"covariates.csv, line 2: .* positive sd"),
        ("covariates.csv", "temperature,2001", "temperature,2000", "repeats"),
        ("model.toml", 'affects = "recruitment"', 'affects = "growth"', "it can affect"),
        (
            "model.toml",
            "log_recruits = 5",
            "log_recruits = 5\nrecruitment_process_sd = 0",
            "positive",
        ),
    ],
)
def test_a_bad_covariate_or_sd_is_refused(file, old, new, message, tmp_path):
    path = shutil.copytree(STOCK, tmp_path / "stock") / file
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(crabjax.InputError, match=message):
        crabjax.check(path.parent)


@pytest.mark.long
def test_imported_models_lose_their_own_recruitment_penalties(reference):
    def lost(folder):
        model = crabjax.load(reference / folder / "inputs", random="recruitment")
        return {p.name for p in model.penalties} - {p.name for p in spelt_out(model).penalties}

    assert lost("gmacs/SNOW") == {"recruitment/deviations", "penalty/recruitment_first_difference"}
    assert lost("tcsam02/tanner-2025") == {"penalty/devs_sum/recruitment_devs_current"}
