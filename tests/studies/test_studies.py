"""Studies of St Matthew blue king crab, against fits of models that were edited by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crabjax

QUIET = {"progress": False}


@pytest.fixture(scope="module")
def fit():
    return crabjax.fit("st-matthew", **QUIET)


def edited(model, **changes):
    """The model with some tables changed, each by a function."""
    tables = {name: change(model.tables[name]) for name, change in changes.items()}
    return model.but(tables={**model.tables, **tables})


def unsampled(query):
    return lambda table: table.assign(sample_size=table["sample_size"].mask(table.eval(query), 0))


def unused(query):
    return lambda table: table.assign(use=table["use"].mask(table.eval(query), 0))


def ofl(fit):
    return fit.reference_points.loc["ofl", "estimate"]


def with_mortality(model, rate):
    parameter = model.parameters["natural_mortality"].but(start=rate)
    return model.but(parameters={**model.parameters, "natural_mortality": parameter})


def test_dropping_a_source_is_the_same_as_deleting_its_data(fit):
    result = crabjax.sensitivity(fit, ["adfg_pot/size_compositions", "adfg_pot"], **QUIET)
    sizes = {"size_compositions": unsampled("series == 'adfg_pot'")}
    fleet = {**sizes, "indices": unused("series == 'adfg_pot'")}
    for run, changes in zip(result.runs.itertuples(), (sizes, fleet), strict=True):
        expected = crabjax.fit(edited(fit.model, **changes), fit.parameters, **QUIET)
        assert run.objective == pytest.approx(expected.objective, abs=1e-7)
        assert run.ofl_change == pytest.approx(ofl(expected) / ofl(fit) - 1, rel=1e-6)


def test_the_missing_survey_and_its_stand_ins_match_edited_data(fit):
    runs = crabjax.missing_survey(fit, 1, **QUIET).runs.set_index(["peel", "survey"])
    last = "series == 'nmfs_trawl' and year == 2019"
    model = edited(fit.model, size_compositions=unsampled(last))
    missing = crabjax.fit(edited(model, indices=unused(last)), **QUIET)
    assert runs.loc[(0, "missing"), "ofl"] == pytest.approx(ofl(missing), rel=1e-6)
    assert runs.loc[(0, "missing"), "ofl_cv"] > runs.loc[(0, "kept"), "ofl_cv"]
    assert runs.loc[(1, "missing"), "survey_year"] == 2019  # the survey after its last year

    survey = crabjax.residuals(missing).totals.query("series == 'nmfs_trawl'").set_index("year")
    earlier = survey.drop(2019)
    high = survey.loc[2019, "predicted"] * np.quantile(earlier.eval("predicted / observed"), 0.75)

    def stand_in(table):
        table = table.copy()
        table.loc[table.eval(last), ["value", "cv"]] = high, earlier["cv"].median()
        return table

    expected = crabjax.fit(edited(model, indices=stand_in), missing.parameters, **QUIET)
    assert runs.loc[(0, "high"), "ofl"] == pytest.approx(ofl(expected), rel=1e-6)


def doubled_from(year):
    def change(table):
        late = (table["year"] >= year) & (table.get("size", 0) < 105)
        return table.assign(value=table["value"].mask(late, 2 * table["value"]))

    return change


def test_a_hindcast_has_not_seen_what_it_predicts(fit):
    changes = dict.fromkeys(("indices", "size_compositions"), doubled_from(2018))
    other = crabjax.fit(edited(fit.model, **changes), **QUIET)
    ours, theirs = (crabjax.hindcast(one, 2, **QUIET).predictions for one in (fit, other))
    unseen = ours["year"] == 2018
    assert ours["predicted"][unseen].tolist() == pytest.approx(theirs["predicted"][unseen].tolist())
    assert theirs["observed"].tolist() == pytest.approx((2 * ours["observed"]).tolist())
    assert (theirs["predicted"][~unseen] > 1.05 * ours["predicted"][~unseen]).all()


def test_a_peel_has_not_seen_any_of_the_years_it_removes(fit):
    # The survey of 2018 came before the assessment whose last year was 2017.
    changes = dict.fromkeys(("indices", "size_compositions"), doubled_from(2019))
    changes["catch"] = doubled_from(2018)
    other = crabjax.fit(edited(fit.model, **changes), **QUIET)
    ours, theirs = (crabjax.retro(one, 2, **QUIET).peels["ofl"] for one in (fit, other))
    assert ours[1] == pytest.approx(theirs[1], rel=1e-9)
    assert ours[0] != pytest.approx(theirs[0], rel=0.01)


def test_a_profile_over_a_fixed_parameter_is_a_refit_of_the_edited_model(fit):
    result = crabjax.profile(fit, "natural_mortality", [0.18, 0.26], **QUIET)
    expected = crabjax.fit(with_mortality(fit.model, 0.26), **QUIET)
    objectives = [fit.objective, expected.objective]
    assert result.points["objective"].tolist() == pytest.approx(objectives, abs=1e-7)
    components = result.components.query("value == 0.26").set_index("component")["objective"]
    assert components.to_dict() == pytest.approx(expected.components, abs=1e-5)


def test_a_profile_on_the_log_scale_curves_as_the_standard_error_says(fit):
    estimate, se = fit.estimates.loc["adfg_q", ["estimate", "se"]]
    result = crabjax.profile(fit, "adfg_q", estimate + se * np.array([-0.05, 0.05]), **QUIET)
    assert result.points["change"].mean() == pytest.approx(0.05**2 / 2, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("method", ["francis", "mcallister-ianelli"])
def test_reweighting_undoes_inflated_sample_sizes(fit, method):
    model = edited(
        fit.model, size_compositions=lambda t: t.assign(sample_size=2 * t["sample_size"])
    )
    inflated = crabjax.fit(model, fit.parameters, **QUIET)
    result, plain = (crabjax.reweight(one, method, **QUIET) for one in (inflated, fit))
    assert result.trusted
    # Each stops when a step is under 1%, which can be several steps short of the limit.
    doubled = {name: 2 * multiplier for name, multiplier in result.multipliers.items()}
    assert doubled == pytest.approx(plain.multipliers, rel=0.05)
    again = crabjax.residuals(result.refit).sample_sizes[method.replace("-", "_")]
    assert again.tolist() == pytest.approx([1, 1, 1], abs=0.01)


def test_weights_that_have_not_settled_are_not_trusted(fit):
    with pytest.warns(RuntimeWarning, match="still asked for"):
        assert not crabjax.reweight(fit, iterations=1, **QUIET).trusted


def test_residuals_of_simulated_data_at_the_truth_are_standard_normal(fit):
    totals, sizes = [], []
    for seed in range(6):
        model = crabjax.simulate(fit.model, fit.parameters, seed=seed)
        result = crabjax.residuals(crabjax.evaluate(model, fit.parameters), seed=seed)
        totals += result.totals["standardised"].tolist()
        sizes += result.compositions["osa"].dropna().tolist()
    assert min(len(totals), len(sizes)) > 750
    assert stats.kstest(totals, "norm").pvalue > 0.01
    assert stats.kstest(sizes, "norm").pvalue > 0.01


@pytest.mark.long
def test_mortality_that_rises_unnoticed_gives_a_positive_mohns_rho(fit):
    def rho(late_rate):
        (rule,) = fit.model.natural_mortality
        changed = fit.model.but(
            natural_mortality=(rule.but(rate={**rule.rate, "2010:": late_rate}),)
        )
        data = crabjax.simulate(changed, fit.parameters, seed=1).tables
        return crabjax.retro(crabjax.fit(fit.model.but(tables=data), **QUIET), 5, **QUIET).mohns_rho

    # Crab that the model expects are found missing, so later data revise it downwards.
    assert rho(0.6)["mmb"] > 0.2
    assert rho(0.02)["mmb"] < 0


@pytest.mark.long
def test_jitter_says_when_it_beats_the_fit_and_goes_on_from_the_better(fit):
    found = crabjax.jitter(fit, 12, **QUIET)
    assert not found.beats_fit
    second = found.runs.query("optimum == 2").index[0]
    start = dict(zip(fit.parameters, found.solutions[second].x, strict=True))
    trapped = crabjax.fit(fit.model, start, **QUIET)
    assert trapped.objective > fit.objective + 1

    result = crabjax.jitter(trapped, 8, fraction=0.5, **QUIET)
    assert "beats the reported fit" in result.checks[-1].finding
    assert result.optima["reported"].tolist()[:2] == [False, True]
    assert result.best.objective == pytest.approx(fit.objective, abs=1e-8)
    se = result.best.reference_points.loc["ofl", "se"]
    assert se == pytest.approx(fit.reference_points.loc["ofl", "se"], rel=1e-3)


def test_bounds_and_correlations_agree_with_the_estimates(fit):
    selectivities = fit.estimates.filter(like="selectivity", axis=0)["estimate"]
    assert fit.bounds["name"].tolist() == selectivities.index[selectivities > 0.94].tolist()
    assert fit.bounds["on_bound"].all()

    sd = np.sqrt(np.diag(fit.covariance))
    with np.errstate(invalid="ignore"):
        pairs = (fit.covariance / np.outer(sd, sd)).stack()
    strong = {pair: r for pair, r in pairs.items() if abs(r) >= 0.9 and pair[0] < pair[1]}
    listed = {tuple(sorted(row[:2])): row[2] for row in fit.correlations.to_numpy()}
    assert listed == pytest.approx(strong)


def test_compare_reads_fits_and_folders_alike(fit, tmp_path):
    model = edited(fit.model, size_compositions=unsampled("series == 'pot'"))
    other = crabjax.fit(model, out=tmp_path / "new", **QUIET)
    result = crabjax.compare({"old": fit, "new": tmp_path / "new"}, out=tmp_path / "bridge")

    row = result.quantities.set_index(["result", "quantity"]).loc["new", "ofl"]
    assert row["change"] == pytest.approx(ofl(other) / ofl(fit) - 1)
    changes = result.components.query("result == 'new'")["change"]
    assert changes.sum() == pytest.approx(other.objective - fit.objective)
    series = pd.read_csv(tmp_path / "bridge" / "compare" / "timeseries.csv")
    expected = other.timeseries.query("quantity == 'mmb'")[["estimate", "se"]].to_numpy()
    found = series.query("result == 'new' and quantity == 'mmb'")[["estimate", "se"]].to_numpy()
    assert found == pytest.approx(expected)

    file = tmp_path / "new" / "fit" / "summary.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), "trusted": False}))
    assert not crabjax.compare([fit, tmp_path / "new"]).trusted
    with pytest.raises(crabjax.InputError, match="holds no fit"):
        crabjax.compare([fit, tmp_path])


@pytest.mark.parametrize(
    ("study", "arguments", "message"),
    [
        ("profile", ["natural_mortalty"], "did you mean 'natural_mortality'"),
        ("profile", ["f_msy"], "does not depend on the estimated parameters"),
        ("profile", ["adfg_q", [7.0]], "7 is outside"),
        ("sensitivity", [["nmfs"]], "no source of data 'nmfs'"),
        ("hindcast", [99], "not 99"),
        ("reweight", ["iterative"], "Choose francis or"),
        ("jitter", [0], "runs must be a whole number from 1 to 2,000, not 0"),
        ("jitter", [10**8], "runs must be a whole number from 1 to 2,000, not 100000000"),
        ("jitter", [2.5], "runs must be a whole number"),
        ("profile", ["adfg_q", [1e-3] * 2001], "from 1 to 2,000 finite numbers"),
    ],
)
def test_a_study_that_cannot_be_run_says_why(fit, study, arguments, message):
    with pytest.raises(crabjax.InputError, match=message):
        getattr(crabjax, study)(fit, *arguments, **QUIET)
