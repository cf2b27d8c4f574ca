import json

import numpy as np
import pytest
import xarray

import crabjax
from tests.cli.running import run
from tests.population.small import small_model

QUIET = {"progress": False}


@pytest.fixture(scope="module")
def fit():
    return crabjax.fit("st-matthew", **QUIET)


@pytest.fixture(scope="module")
def one_pool():
    """Every crab is mature, legal and of weight 1, so the stock is one number."""
    return crabjax.evaluate(small_model())


def plain_years(numbers, f, recruits):
    """The start of the year after, and each year's MMB and catch. M is 0.2."""
    mmb, catch = [], []
    for entering in recruits:
        fished = numbers * np.exp(-0.2 * 0.625)
        mmb.append(fished * np.exp(-f))
        catch.append(fished - mmb[-1])
        numbers = mmb[-1] * np.exp(-0.2 * 0.375) + entering
    return numbers, mmb, catch


def test_a_projection_agrees_with_a_plain_loop(one_pool):
    result = crabjax.project(
        one_pool, f=[0.5, "f_msy"], catch=[3, 500], years=200, recruitment="mean", **QUIET
    )
    years, now = result.trajectories.set_index("scenario"), plain_years(100, 0.3, [10] * 3)[0]
    for name, f in (("no fishing", 0), ("F = 0.5", 0.5)):
        _, mmb, catch = plain_years(now, f, [10] * 200)
        assert years.loc[name, "mmb"].tolist() == pytest.approx(mmb, rel=1e-12)
        assert years.loc[name, "retained"].tolist() == pytest.approx(catch, rel=1e-12)
    b35 = 0.35 * 10 * np.exp(-0.125) / (1 - np.exp(-0.2))
    assert years.loc["F_MSY", "mmb"].iloc[-1] == pytest.approx(b35, rel=1e-10)
    assert years.loc["catch 3", "retained"].tolist() == pytest.approx([3] * 200, rel=1e-10)
    assert result.dynamic_b0["b0"].tolist() == pytest.approx(plain_years(100, 0, [10] * 3)[1])

    assert result.scenarios.set_index("name").loc["catch 500", "p_catch_not_taken"] == 1
    assert any("catch 500" in check.finding for check in result.checks)


def test_the_first_year_at_f_ofl_takes_the_ofl(fit):
    result = crabjax.project(
        fit, f_ofl=[0, 1], rules={"ofl": lambda now: 1e9}, replicates=40, **QUIET
    )
    table, derived = result.scenarios.set_index("name"), fit.point.derived
    for name in ("1 x F_OFL", "rule ofl"):  # a rule is capped at the OFL
        assert table.loc[name, "first_total_catch"] == pytest.approx(derived["ofl"], rel=1e-10)
        assert table.loc[name, "first_mmb"] == pytest.approx(derived["projected_mmb"], rel=1e-10)
    assert (
        table.loc["no fishing", "first_total_catch"]
        == 0
        < table.loc["0 x F_OFL", "first_total_catch"]
    )

    years = result.trajectories
    recruits = years.pivot(index=["replicate", "year"], columns="scenario", values="recruitment")
    assert (recruits.nunique(axis=1) == 1).all()
    assert np.abs(recruits.to_numpy()[:, :1] / derived["recruitment"] - 1).min(1).max() < 1e-12

    unfished = years.query("scenario == 'no fishing'")
    reached = unfished[unfished["mmb"] >= derived["b_msy"]].groupby("replicate")["year"].min()
    assert table.loc["no fishing", "rebuilt_year"] == sorted(reached)[19]
    below = (unfished["mmb"] < derived["b_msy"] / 2).groupby(unfished["year"]).mean()
    assert result.summary()["scenarios"][0]["p_overfished"] == below.tolist()


def test_lognormal_recruits_have_the_moments_of_the_estimates(fit):
    settings = {"recruitment": "lognormal", "recruitment_years": "1996:last", "replicates": 20}
    result = crabjax.project(fit, f=0, years=100, **settings, **QUIET)
    drawn = np.log(result.trajectories.query("scenario == 'F = 0'")["recruitment"])
    past = np.log(fit.point.derived["recruitment"][1996 - 1978 :])
    # Three standard errors, for 2,000 draws.
    assert drawn.mean() == pytest.approx(past.mean(), abs=3 * past.std() / 2000**0.5)
    assert drawn.std() == pytest.approx(past.std(ddof=1), rel=3 / 4000**0.5)


@pytest.mark.parametrize("form", ["ricker", "beverton-holt"])
def test_f_msy_gives_the_largest_lasting_catch(fit, form):
    from crabjax.futures.managed_stock import ManagedStock

    result = crabjax.project(fit, recruitment=form, steepness=0.6, years=1, replicates=1, **QUIET)
    msy, (outlook, curve) = result.msy, result.truths[0]

    def settled(f):
        stock = ManagedStock(outlook)
        return [stock.pass_year(f, lambda _, mmb: curve(mmb[-5])) for _ in range(600)][-1].totals

    best = settled(msy["f_msy"])
    expected = (msy["b_msy"], msy["msy_retained"], msy["msy"])
    assert (best.mmb, best.retained, best.total_catch) == pytest.approx(expected, rel=1e-8)
    assert all(settled(k * msy["f_msy"]).retained < best.retained for k in (0.99, 1.01))
    assert (msy["tier"], msy["steepness"]) == (2, pytest.approx(0.6))
    rule = crabjax.f_ofl(msy["projected_mmb"], msy["b_msy"], msy["f_msy"])
    assert msy["f_ofl"] == pytest.approx(rule, rel=1e-10)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_each_posterior_draw_takes_its_own_ofl(fit):
    posterior = crabjax.sample(fit, chains=1, draws=12, warmup=10, **QUIET)
    settings = {"recruitment": "beverton-holt", "years": 1, "replicates": 12}
    result = crabjax.project(posterior, f_ofl=1, **settings, **QUIET)
    catch = result.trajectories.query("scenario == '1 x F_OFL'")["total_catch"]
    assert sorted(catch) == pytest.approx(sorted(posterior.draws.derived["ofl"][0]), rel=1e-9)
    assert result.msy["tier"] == 1
    assert result.msy["f_msy"] == pytest.approx(np.mean([d["f_msy"] for d in result.draws_at_msy]))
    assert not result.trusted  # so few draws fail the sampler's checks

    loop = crabjax.mse(posterior, "3", replicates=12, years=1, **QUIET)
    assert sorted(loop.trajectories["ofl"]) == pytest.approx(sorted(catch), rel=1e-9)


def test_the_command_writes_a_report(tmp_path):
    words = ("--catch", "10,20", "--replicates", 5, "--years", 3, "--out", tmp_path, "--json")
    done = run("project", "st-matthew", *words)
    summary = json.loads(done.stdout)
    assert done.exit_code == 0
    assert [one["name"] for one in summary["scenarios"]] == ["no fishing", "catch 10", "catch 20"]
    assert "Decision table" in (tmp_path / "project" / "report.html").read_text()
    with xarray.open_dataset(tmp_path / "project" / "futures.nc") as futures:
        assert futures["retained"].sel(scenario="catch 20").values == pytest.approx(
            np.full((5, 3), 20)
        )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("project tanner-tier4", "not a size-structured"),
        ("project st-matthew --f -1", "An F is a number"),
        ("project st-matthew --catch lots", "A catch is a number"),
        ("project st-matthew --years 0", "years must be"),
        ("project st-matthew --years 500 --replicates 10000", "the limit is"),
        ("project st-matthew --recruitment cushing", "no recruitment"),
        ("project st-matthew --steepness 0.7", "Steepness belongs"),
        ("project st-matthew --recruitment-years 1900:1910", "hold none"),
        ("project st-matthew --no-fit --posterior", "needs a fit"),
        ("mse st-matthew --rules 9", "no harvest rule"),
        ("mse st-matthew --estimator guess", "perfect or refit"),
        ("mse st-matthew --years 5 --burn-in 5", "burn-in"),
        ("mse st-matthew --large-size 200", "no size bin"),
        ("mse st-matthew --average-years then", "not a set of years"),
        ("mse st-matthew --estimator refit --operating-model tanner-like", "size bins"),
        ("assess tanner-tier4 --rule 4_1", "not a size-structured"),
    ],
)
def test_bad_input_is_refused_before_the_fit(words, cause):
    done = run(*words.split())
    assert done.exit_code == 2
    assert cause in done.stderr
    assert "Fitting" not in done.stderr


@pytest.mark.long
def test_assess_gives_the_tac(fit):
    from crabjax.report.headline import sentences

    quick = {"skip": "all", "chains": 2, "draws": 20, "warmup": 10}
    with pytest.warns(RuntimeWarning):  # of so few draws
        summary = crabjax.assess("st-matthew", rule="2_3", **quick, **QUIET).summary()
    mmb = fit.point.derived["mmb"]
    ramp = (mmb[-1] / mmb[1982 - 1978 : 2019 - 1978].mean() - 0.25) / 0.75
    assert summary["tac"] == pytest.approx((0.05 + 0.15 * ramp) * mmb[-1], rel=1e-9)
    assert 0.8 * summary["abc"] < summary["harvest_rule"]["abc_retained"] < summary["abc"]
    assert "above the ABC's retained part" in " ".join(sentences(summary))
