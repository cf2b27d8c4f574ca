"""`crabjax.index` against sdmTMB, and as its users meet it."""

import json

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.errors import InputError
from crabjax.formats.hauls import read_hauls
from tests.cli.running import run
from tests.spatial.surveys import survey

LONG = ("pcod-tweedie-spatial", "pcod-tweedie-ar1", "snow-delta-gamma-rw", "bering-simulated")
CASES = ["snow-poisson-link-iid", *(pytest.param(case, marks=pytest.mark.long) for case in LONG)]


def column(rows, key):
    return pytest.approx([row[key] for row in rows])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_a_fit_has_sdmtmb_s_likelihood_estimates_and_index(case, reference):
    folder = reference / "spatial" / case
    expected = json.loads((folder / "expected.json").read_text())
    found = crabjax.index(folder / "options.json", progress=False).summary()

    # The fit ends so near the stated parameters that it is held to their stricter tolerances.
    assert found["trusted"]
    assert found["nll"] == pytest.approx(expected["nll"], abs=1e-6)
    for kind in ("parameters", "derived"):
        ours, theirs = (pd.DataFrame(one[kind]).set_index("name") for one in (found, expected))
        assert set(ours.index) == set(theirs.index)
        assert ((ours["estimate"] - theirs["estimate"]) / theirs["se"]).abs().max() < 1e-4
        assert (ours["se"] / theirs["se"] - 1).abs().max() < 1e-3
    ours, theirs = (pd.DataFrame(one["index"]) for one in (found, expected))
    assert ours[["year", "surveyed"]].equals(theirs[["year", "surveyed"]])
    for key, within in (("estimate", 1e-6), ("bias_corrected", 1e-6), ("log_se", 1e-3)):
        assert ours[key].tolist() == pytest.approx(theirs[key].tolist(), rel=within)

    for probe, settings in (("probe", {}), ("probe_ar1", {"spatiotemporal": "ar1"})):
        if probe in expected:
            rows = pd.DataFrame(expected[probe]["parameters"]).set_index("name")
            settings |= {"parameters": rows["value"].to_dict(), "optimise": False}
            there = crabjax.index(folder / "options.json", progress=False, **settings)
            gradient = there.tables["parameters"].set_index("name")["gradient"]
            assert there.nll == pytest.approx(expected[probe]["nll"], abs=1e-6)
            assert gradient.to_dict() == pytest.approx(rows["gradient"].to_dict(), 1e-5, 1e-5)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, (hauls, grid) = tmp_path_factory.mktemp("survey"), survey()
    names = {"west": "=1+1", "east": "<script>"}
    hauls = hauls.replace(names).rename(columns={"response": "Catch (kg)", "year": "YEAR"})
    hauls.to_csv(folder / "hauls.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    grid.replace(names).to_csv(folder / "grid.csv", index=False)
    return folder


def command(files, *more):
    given = ("--grid", files / "grid.csv", "--no-anisotropy", "--unit", "kg", "--json")
    return run("index", *map(str, (files / "hauls.csv", *given, *more)))


@pytest.fixture(scope="module")
def printed(files):
    result = command(files, "--folds", 2, "--out", files / "out")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_the_command_writes_an_index_that_adds_up(printed, files):
    tables, (hauls, _) = files / "out/index/tables", survey()
    index, regions = pd.DataFrame(printed["index"]), pd.DataFrame(printed["regions"])
    density, for_models = (pd.read_csv(tables / f"{name}.csv") for name in ("density", "survey"))
    design = (hauls["response"] / hauls["area_swept"]).groupby(hauls["year"]).mean() * 64 * 900

    assert set(regions["region"]) == {"=1+1", "<script>"}
    for parts in (
        regions.groupby("year")["bias_corrected"],
        (900 * density["density"]).groupby(density["year"]),
    ):
        assert parts.sum().tolist() == pytest.approx(index["bias_corrected"].tolist())
    assert index["design_based"].tolist() == pytest.approx(design.tolist())
    assert (index["lower"] < design.to_numpy()).all() and (design.to_numpy() < index["upper"]).all()
    assert for_models["biomass (t)"].tolist() == pytest.approx(
        (index["bias_corrected"] / 1000).tolist()
    )
    assert np.sqrt(np.log1p(for_models["cv"] ** 2)).tolist() == pytest.approx(
        index["log_se"].tolist()
    )
    assert "<script>" not in (files / "out/index/report.html").read_text(encoding="utf-8")


def test_residuals_are_normal_and_held_out_hauls_fit_worse(printed, files):
    residuals = pd.read_csv(files / "out/index/tables/residuals.csv")["residual"]
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.15)
    assert -1.2 * printed["nll"] < printed["cross_validation"] < -0.8 * printed["nll"]


def test_a_saved_mesh_and_estimates_give_the_same_index_and_other_values_are_not_trusted(
    printed, files
):
    saved = ("--mesh", files / "out/index/tables", "--seed", 5, "--no-optimise")
    again = json.loads(
        command(files, *saved, "--parameters", files / "out/index/summary.json").stdout
    )
    at_the_start = command(files, *saved, "--out", files / "start")

    assert (again["trusted"], again["nll"]) == (True, pytest.approx(printed["nll"], abs=1e-8))
    assert [row["bias_corrected"] for row in again["index"]] == column(
        printed["index"], "bias_corrected"
    )
    assert at_the_start.exit_code == 1
    assert not (files / "start/index/tables/survey.csv").exists()


@pytest.mark.long
def test_a_field_that_is_not_there_is_named_and_does_not_spoil_the_index():
    hauls, grid = survey()
    same = hauls.assign(response=np.tile(hauls["response"][:64], 3), area_swept=0.05)
    found = crabjax.index(same, grid, anisotropy=False, progress=False)
    assert found.trusted
    assert "sd_spatiotemporal" in next(c.finding for c in found.checks if c.name == "at_zero")
    assert found.index["bias_corrected"].tolist() == pytest.approx(
        [found.index["bias_corrected"][0]] * 3
    )


@pytest.mark.long
def test_a_year_without_an_empty_haul_has_an_index_in_the_poisson_link_family():
    """Only the product of groups and their weight is known then."""
    hauls, grid = survey()
    hauls["response"] = hauls["response"].mask(hauls["year"] == 2021, hauls["response"] + 0.05)
    found = crabjax.index(hauls, grid, family="poisson-link", anisotropy=False, progress=False)
    rows = found.index.set_index("year")

    assert found.trusted
    assert "year_2021" in next(c.finding for c in found.checks if c.name == "uninformed")
    assert rows["bias_corrected"][2021] == pytest.approx(rows["design_based"][2021], rel=0.1)


@pytest.mark.long
def test_the_unit_of_a_covariate_changes_only_its_own_coefficients():
    def fitted(origin, unit):
        tables = [t.assign(depth=origin + unit * t["depth"]) for t in survey()]
        tables = [t.assign(square=t["depth"] ** 2) for t in tables]
        found = crabjax.index(*tables, covariates=["depth", "square"], knots=12, progress=False)
        assert found.trusted
        square = found.tables["parameters"].set_index("name").loc["square", ["estimate", "se"]]
        return np.append(found.index[["bias_corrected", "log_se"]], square * unit**2)

    standard = fitted(0, 1)
    assert fitted(200, 300) == pytest.approx(standard, rel=1e-4)  # the errors have five digits
    assert fitted(0, 1e-3) == pytest.approx(standard, rel=1e-4)


def test_degrees_are_projected_and_a_grid_is_made():
    hauls, _ = survey()
    degrees = hauls.assign(lat=57 + hauls.pop("y") / 111.3, lon=-171 + hauls.pop("x") / 60.8)
    model = read_hauls(degrees, settings={"area": 50_000.0, "covariates": ["depth"]})
    # Zone 2's central meridian is 171° W, and 57° N is 6,317.4 km up it.
    assert model.hauls[["x", "y"]].iloc[0].tolist() == pytest.approx([500, 6317.386], abs=0.01)
    assert (model.options.utm_zone, model.regions) == (2, ["west", "east"])
    assert model.grid["area"].sum() == pytest.approx(50_000)


def test_bad_input_is_located(files, printed, tmp_path):
    hauls, grid = survey()
    far = hauls.assign(x=hauls["x"].mask(hauls.index == 4, 900.0))
    degrees = hauls.drop(columns=["x", "y"]).assign(latitude=-170.0, longitude=57.0)
    for table, cells, settings, message in (
        (
            far,
            grid,
            {"mesh": files / "out/index/tables"},
            r"line 6: the haul at x = 900, y = 120 is outside",
        ),
        (
            hauls.assign(response=hauls["response"] * (hauls["year"] != 2021)),
            grid,
            {},
            "line 66: every haul of 2021 is zero",
        ),
        (
            hauls.assign(response=hauls["response"].mask(hauls.index == 1, -1)),
            grid,
            {},
            "line 3: response",
        ),
        (
            degrees,
            None,
            {},
            "line 2: a latitude of -170 is impossible. Are longitude and latitude swapped",
        ),
        (
            hauls.assign(y=hauls["y"] + 6000),
            grid.assign(x=grid["y"] + 6000, y=grid["x"]),
            {},
            "Are x and y swapped",
        ),
        (hauls.assign(x=1000 * hauls["x"]), grid, {}, "line 2: .* Are they in km"),
        (hauls, grid.drop(columns="depth"), {"covariates": ["depth"]}, "there is no depth column"),
        (
            hauls.assign(cold=0.1 * (hauls["year"] % 2)),
            None,
            {"covariates": ["depth", "cold"]},
            "cold is the same in every haul of a year",
        ),
        (
            hauls.assign(fathoms=40 + hauls["depth"] / 1.8288),
            None,
            {"covariates": ["depth", "fathoms"]},
            "fathoms follows from depth",
        ),
        (hauls, grid, {"family": "normal"}, "family"),
        (hauls, grid, {"knots": 500}, "hauls in only 64 places"),
        (hauls, grid, {"index_years": [2022]}, "an index for 2022 needs a survey"),
        (hauls, grid, {"parameters": {"ln_kapa": 1.0}}, "did you mean 'ln_kappa'"),
    ):
        table.to_csv(tmp_path / "hauls.csv", index=False)
        with pytest.raises(InputError, match=message):
            crabjax.index(tmp_path / "hauls.csv", cells, progress=False, **settings)


def test_a_mesh_too_large_for_memory_is_refused_before_it_is_made():
    hauls, grid = survey(years=range(1900, 2090), side=4)
    scattered = hauls.assign(x=hauls["x"] + np.random.default_rng(0).uniform(size=len(hauls)))
    with pytest.raises(InputError, match=r"2,000 vertices or more, which need about 393\.\d GB"):
        read_hauls(scattered, grid, settings={"knots": 2000, "family": "poisson-link"})
