"""Every check that was recomputed from the 2020 crab SAFE, against its published value."""

import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.management import status
from crabjax.model.units import tonnes_in
from crabjax.studies.retrospective import mohns_rho, relative_difference

BRIEF = {"skip": "all", "progress": False}


def smoother(folder, settings):
    years = {"start_year": settings["first_year"], "end_year": settings["last_year"]}
    found = {}
    for level in (80, 90, 95):
        fit = crabjax.smooth(folder / "survey.csv", ci_level=level / 100, **years)
        rows = fit.biomass_by_strata.set_index("year")
        found |= {f"lower{level}": rows["pred_lci"], f"upper{level}": rows["pred_uci"]}
    found |= {"biomass": rows["pred"], "log_sd": rows["sd_log_pred"]}
    return {**found, "observation_log_sd": rows["sd_log_obs"].dropna().to_numpy()}


def pribilof_red(folder, settings):
    biomass = smoother(folder, settings)["biomass"]
    b_msy, other = biomass.loc[1991:].mean(), 0.35 * biomass.loc[2001:].mean()
    found = crabjax.unprojected_ofl(biomass[2019], b_msy, 0.18, 4 / 12, alpha=0.05)
    mmb = found["projected_mmb"]
    found |= {"bmsy": b_msy, "bmsy_alt": other, "mmb": mmb}
    return {**found, "status": found["status_ratio"], "status_alt": mmb / other}


def pribilof_blue(folder, settings):
    result = crabjax.assess("pribilof-blue", draws=4, warmup=0, **BRIEF)
    found = result.summary()
    return {
        **found,
        "mmb_mating": pd.Series(found["mmb"], found["years"]),
        "bmsy": found["b_msy"],
        "theta": result.fit.point.derived["discard_rate"],
        "mmb_2019": found["projected_mmb"],
        "status_level": found["level"],
        "f_ofl_directed": found["f_ofl"],
        "ofl_tier4": found["control_rule_ofl"],
    }


def tier_5(name, folder, settings):
    found = crabjax.assess(name, **BRIEF).summary()
    retained, crab, groundfish = found["mean_catch"].values()
    return {
        **found,
        **{f"{key}_lb": 1e6 * status.million_pounds(found[key]) for key in ("ofl", "abc")},
        **{f"bootstrap_{key}": value for key, value in found["bootstrap"].items()},
        "component_means": [retained, crab, groundfish],
        "mean_retained": retained / (1 + settings.get("discard_ratio", 0)),
        "mean_bycatch_crab": crab,
        "mean_bycatch_groundfish": groundfish,
    }


def golden_tier_4(folder, settings):
    rows = pd.read_csv(folder / "scenarios.csv").itertuples()
    found = pd.DataFrame(crabjax.unprojected_ofl(r.mmb_survey, r.bmsy, 0.18, 0.625) for r in rows)
    found["ofl_lb"] = 1e6 * status.million_pounds(found["ofl"])
    return found.rename(columns={"projected_mmb": "mmb_projected"}).to_dict("list")


def control_rule(folder, settings):
    found = {}
    for row in pd.read_csv(folder / "stocks.csv").itertuples():
        found[f"{row.id}.f_ofl"] = crabjax.f_ofl(row.b, row.bmsy, row.fmsy)
        found[f"{row.id}.level"] = status.level(row.b / row.bmsy, settings["beta"])
    return found


def determinations(folder, settings):
    found = {}
    for row in pd.read_csv(folder / "stocks.csv").itertuples():
        own = {
            "msst": status.msst(row.bmsy),
            "overfished": status.overfished(row.mmb_completed_year, row.bmsy),
            "overfishing": status.overfishing(row.catch_completed_year, row.ofl_completed_year),
            "abc": status.buffered_abc(row.ofl_next_year, row.buffer),
            "ofl_million_lb": status.million_pounds(row.ofl_next_year * tonnes_in(row.unit)),
        }
        found |= {f"{row.id}.{name}": value for name, value in own.items()}
    return found


def retrospective(folder, settings):
    def point(series):
        return SimpleNamespace(problem=SimpleNamespace(years=series), derived={"mmb": series})

    found = {}
    for name, rows in pd.read_csv(folder / "peels.csv").groupby("series"):
        full, own = point(rows["reference_mmb"].to_numpy()), rows["peel_mmb"].to_numpy()
        peels = [point(own[: last + 1]) for last in range(len(own))]
        errors = [relative_difference(full, peel, "mmb") for peel in peels]
        found[f"{name}.relative_error"] = errors
        found[f"{name}.mohns_rho"] = mohns_rho(full, peels, "mmb")
        found[f"{name}.mean_abs_relative_error"] = np.abs(errors).mean()
    for name in ("mmb", "ofl"):
        rows = pd.read_csv(folder / "missing_survey.csv")
        without, kept = (rows[f"{name}_{side}"].to_numpy() for side in ("without", "with"))
        peels = [point(without[: last + 1]) for last in range(len(rows))]
        found[f"missing_survey.{name}_mean_change"] = mohns_rho(point(kept), peels, "mmb")
    return found


CASES = {
    "bbrkc-retrospective": retrospective,
    "control-rule": control_rule,
    "pibkc-bycatch-ofl": pribilof_blue,
    "pibkc-smoother": smoother,
    "pibkc-tier4": pribilof_blue,
    "pigkc-smoother-legal": smoother,
    "pigkc-smoother-mature": smoother,
    "pigkc-smoother-total": smoother,
    "pigkc-tier4": golden_tier_4,
    "pigkc-tier5": partial(tier_5, "pribilof-golden"),
    "pirkc-smoother": pribilof_red,
    "status-and-abc": determinations,
    "wairkc-tier5": partial(tier_5, "western-aleutian-red"),
}


def test_no_case_is_left_out(reference):
    assert sorted(p.parent.name for p in reference.glob("safe-2020/*/expected.json")) == list(CASES)


@pytest.mark.parametrize("case", CASES)
def test_published_values(reference, case):
    folder = reference / "safe-2020" / case
    expected = json.loads((folder / "expected.json").read_text())
    found = CASES[case](folder, expected["settings"])
    for name, check in expected["checks"].items():
        if name in found:
            value = found[name]
        else:
            series, first, last = name.rsplit("_", 2)
            value = found[series].loc[int(first) : int(last)].tolist()
        tolerance = {
            kind: check[f"{kind}_tol"] for kind in ("abs", "rel") if f"{kind}_tol" in check
        }
        assert value == pytest.approx(check["published"], **tolerance), name
