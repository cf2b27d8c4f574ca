import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import crabjax
from crabjax.management.advice import Advice, summed
from tests.cli.running import run
from tests.management.cases import Case
from tests.population.small import random_values, small_model, varied_model

QUIET = {"progress": False}


def test_a_pooled_status_agrees_with_a_closed_form():
    """Each area is one pool of crab, with M of 0.2 and its fishery just before mating."""
    model = small_model(parameters={"f": {"start": 0.3}, "r": 10}, recruitment={"numbers": "r"})
    areas, before, b_msy = [], [], []
    for f, recruits in ((0.1, 10), (1.5, 60)):
        areas.append(crabjax.evaluate(model, {"f": f, "r": recruits}))
        numbers = 100.0
        for _ in range(3):
            numbers = numbers * np.exp(-0.2 - f) + recruits
        before.append(numbers * np.exp(-0.125))
        b_msy.append(0.35 * recruits * np.exp(-0.125) / -np.expm1(-0.2))
    f35 = np.log(np.exp(-0.2) - np.expm1(-0.2) / 0.35)
    f = brentq(lambda f: f35 * (sum(before) * np.exp(-f) / sum(b_msy) - 0.1) / 0.9 - f, 0, f35)

    found = crabjax.combine(areas, "pooled", buffer=0.25, **QUIET).summary()
    assert [one["ofl"] for one in found["areas"]] == pytest.approx(-np.expm1(-f) * np.array(before))
    assert found["status_ratio"] == pytest.approx(sum(before) * np.exp(-f) / sum(b_msy))
    assert (found["abc"], found["max_abc"]) == (pytest.approx(0.75 * found["ofl"]), None)
    apart = crabjax.combine(areas, "separate", **QUIET).summary()
    assert apart["ofl"] == pytest.approx(sum(one.point.derived["ofl"] for one in areas))
    assert apart["abc"] is None


@pytest.mark.long
def test_one_area_combined_is_itself():
    model, levels = varied_model(), set()
    for seed in range(8):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            area = crabjax.evaluate(model, random_values(seed))
        for status in ("pooled", "separate"):
            found = crabjax.combine([area], status, **QUIET).summary()
            for name in ("ofl", "f_ofl", "b_msy", "projected_mmb", "current_mmb"):
                assert found[name] == pytest.approx(area.point.derived[name], rel=1e-10)
            levels.add(found["level"])
    assert levels >= {"a", "b"}


def test_areas_that_do_not_match_are_refused():
    area = crabjax.evaluate(small_model())
    for change, message in (
        ({"units": {"biomass": "1000 t"}}, "unit of biomass"),
        ({"reference_points": {"buffer": 0.2}}, "buffers differ"),
        ({"reference_points": {"alpha": 0.05}}, "alpha"),
    ):
        with pytest.raises(crabjax.InputError, match=message):
            crabjax.combine([area, crabjax.evaluate(small_model(**change))], "pooled", **QUIET)
    with pytest.raises(crabjax.InputError, match="year of the OFL"):
        crabjax.combine([area, crabjax.evaluate(small_model(), peel=1)], "separate", **QUIET)
    with pytest.raises(crabjax.InputError, match="pooled or separate"):
        crabjax.combine([area], "both")


def test_the_aleutian_sums_of_earlier_years(reference):
    case, found = Case(reference, "aleutian-two-areas"), {}
    for year, rows in case.table("earlier_years").groupby("year"):
        areas = [
            Advice(year, 3, row.ofl, np.inf, 0.25, "", b_msy=row.b35, projected_mmb=row.mmb)
            for row in rows.itertuples()
        ]
        whole = summed(areas).summary()
        whole |= {"mmb": whole["projected_mmb"], "pooled_status": whole["status_ratio"]}
        for row in rows.itertuples():
            whole[f"{row.area}.f_ofl"] = crabjax.f_ofl(row.mmb, row.b35, row.f35)
        found |= {f"{year}.{name}": value for name, value in whole.items()}
    case.meets(found, ("2020", "2024"))
    case.agrees(found, "2024", rel=1e-7)


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_aleutian_areas_combine_from_their_gmacs_folders(reference):
    case, found = Case(reference, "aleutian-two-areas"), {}
    folders = {"east": "gmacs/AIGKC_EAG", "west": "published/wag-2.20.21"}
    areas = {name: reference / folder / "inputs" for name, folder in folders.items()}
    for status in ("separate", "pooled"):
        whole = crabjax.combine(areas, status, **QUIET).summary()
        own = {"ofl": whole["ofl"], "ofl_corrected": whole["corrected_ofl"]}
        own |= {"status": whole["status_ratio"]}
        for one in whole["areas"]:
            own["k"] = one["f_ofl"] / one["f_msy"]
            own |= {f"{one['area']}.{k.removesuffix('_ratio')}": value for k, value in one.items()}
        found |= {f"2025.{status}.{name}": value for name, value in own.items()}
    case.meets({name.replace(".separate", ""): value for name, value in found.items()}, "2025")
    case.agrees(found, "2025", rel=1e-5)


@pytest.mark.long
def test_draws_are_combined_from_result_folders(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = crabjax.sample(
            crabjax.fit("tanner-tier4", **QUIET), out=tmp_path / "a", **QUIET
        )
    own = posterior.draws.derived["ofl"].ravel()
    for status in ("separate", "pooled"):
        alone = crabjax.combine([tmp_path / "a"], status, **QUIET)
        assert np.sort(alone.ofl_draws.iloc[:, 0]) == pytest.approx(np.sort(own), rel=1e-9)
        assert alone.summary()["corrected_ofl"] == pytest.approx(posterior.fit.corrected_ofl)

    labels = ["--label", "=1+1", "--label", "<script>"]
    out = ["--out", tmp_path / "out", "--json"]
    done = run("combine", tmp_path / "a", tmp_path / "a", "--status", "separate", *labels, *out)
    summary, draws = json.loads(done.stdout), tmp_path / "out/combine/tables/ofl_draws.csv"
    total = pd.read_csv(draws).sum(axis=1)
    assert total.std() == pytest.approx(2**0.5 * own.std(), rel=0.05)  # as independent areas add
    assert summary["abc"] == pytest.approx(0.8 * summary["ofl"])
    assert 0.45 < (total < summary["max_abc"]).mean() <= 0.491
    assert any("counts twice" in check["finding"] for check in summary["checks"])
    assert "<script>" not in (tmp_path / "out/combine/report.html").read_text()
    assert draws.read_text().startswith("'=1+1")

    saved = json.loads((file := tmp_path / "a/sample/summary.json").read_text())
    saved["checks"][0]["passed"] = False
    file.write_text(json.dumps(saved))
    assert run("combine", tmp_path / "a", "--status", "separate").exit_code == 1
