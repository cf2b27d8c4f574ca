import json

import numpy as np
import pandas as pd
import pytest

import crabjax
from tests.cli.running import run
from tests.management.cases import Case
from tests.population.small import small_model

SURVEY = pd.DataFrame(
    {"year": [2001, 2002, 2004, 2005], "biomass": [100.0, 140, 90, 40], "cv": [0.2, 0.1, 0.3, 0.25]}
)
RULE = {"natural_mortality": 0.2, "b_msy_years": "first:last-1", "equation": "linear"}


def test_snow_crab_has_its_published_fallbacks(reference):
    case, found = Case(reference, "snow-fallback-2026"), {}
    for currency in ("morphometric", "95mm", "101mm"):
        for rule in ("flat", "sloped"):
            for equation in ("linear", "baranov"):
                own = crabjax.fallback(
                    case.folder / f"survey_{currency}.csv",
                    natural_mortality=0.27,
                    b_msy_years="1982:2026",
                    equation=equation,
                    flat=rule == "flat",
                ).summary()
                found[f"{currency}.ofl_{rule}_{equation}"] = own["ofl"]
        own["status"] = own["status_ratio"]
        for name in ("biomass", "ofl"):
            own[f"{name}_lci"], own[f"{name}_uci"] = own[f"{name}_interval"]
        found |= {f"{currency}.{name}": value for name, value in own.items()}
    case.meets(found)


def test_tanner_crab_has_its_published_fallbacks(reference):
    case, found = Case(reference, "tanner-fallback-2025"), {}
    for row in case.table("windows").itertuples():
        own = crabjax.unprojected_ofl(row.biomass, row.b_msy, 0.23, 0)
        found |= {f"{row.id}.{k.removesuffix('_ratio')}": value for k, value in own.items()}
    case.meets(found)


def test_the_running_mean_agrees_with_a_plain_loop():
    means = []
    for year in range(2001, 2006):
        near = [row for row in SURVEY.itertuples() if abs(row.year - year) <= 1]
        weights = [1 / (row.cv * row.biomass) ** 2 for row in near]
        means.append(np.average([row.biomass for row in near], weights=weights))
    result = crabjax.fallback(SURVEY, **RULE, running_mean=True, buffer=0.25)

    assert result.biomass["pred"].tolist() == pytest.approx(means, rel=1e-12)
    ofl = means[-1] * 0.2 * (means[-1] / np.mean(means[:-1]) - 0.1) / 0.9
    summary = result.summary()
    assert (summary["ofl"], summary["abc"]) == pytest.approx((ofl, 0.75 * ofl), rel=1e-12)
    sd = np.sqrt(np.log1p(1 / sum(weights) / means[-1] ** 2))
    limits = means[-1] * np.exp(np.array([-1.959964, 1.959964]) * sd)
    assert summary["biomass_interval"] == pytest.approx(limits, rel=1e-6)


def test_strata_are_smoothed_apart_and_then_summed():
    both = pd.concat([SURVEY.assign(strata="a"), SURVEY.assign(strata="b", cv=0.2)])
    each = (
        crabjax.fallback(rows, **RULE, running_mean=True).biomass["pred"]
        for _, rows in both.groupby("strata")
    )
    found = crabjax.fallback(both, **RULE, running_mean=True).biomass["pred"]
    assert found.tolist() == pytest.approx(sum(each).tolist())


def test_the_command_reads_a_file_as_excel_saves_it_and_writes_a_report(tmp_path):
    text = SURVEY.rename(columns=str.upper).to_csv(sep=";", index=False, lineterminator="\r\n")
    (file := tmp_path / "<b>.csv").write_text(text, encoding="utf-8-sig", newline="")
    flags = ["--natural-mortality", 0.2, "--b-msy-years", "first:last-1", "--equation", "Linear"]
    done = run("fallback", file, *flags, "--running-mean", "--json", "--out", tmp_path / "out")

    expected = crabjax.fallback(SURVEY, **RULE, running_mean=True).summary()
    assert json.loads(done.stdout) == expected | {"model": "<b>"}
    page = (tmp_path / "out/fallback/report.html").read_text()
    assert "three-year mean" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b_msy_years": "1990:2004"}, "must lie in 2001:2005"),
        ({"b_msy_years": "recent"}, "b_msy_years"),
        ({"equation": "pope"}, "equation"),
        ({"natural_mortality": -0.2}, "natural_mortality"),
        ({"natural_mortality": float("nan")}, "natural_mortality"),
        ({"buffer": 25}, "buffer"),
        ({"alpha": 0.3}, "alpha <= beta"),
        ({"running_mean": True, "end_year": 2008}, "within a year of 2007:2008"),
    ],
)
def test_a_slip_is_named(change, message):
    with pytest.raises(crabjax.InputError, match=message):
        crabjax.fallback(SURVEY, **RULE | change)


@pytest.mark.parametrize(
    ("series", "message"), [("trawl", "did you mean 'trawls'"), ("counts", "needs biomass")]
)
def test_a_model_must_name_a_series_of_biomass(series, message):
    indices = {"trawls": {"fleet": "survey"}, "counts": {"fleet": "survey", "measure": "numbers"}}
    rows = pd.DataFrame({"series": list(indices), "year": 2001, "value": 1.0, "cv": 0.2})
    with pytest.raises(crabjax.InputError, match=message):
        small_model({"indices": rows}, indices=indices, fallback={"series": series})
