"""What crabjax.R gives for snow crab is what GMACS printed in Gmacsall.out."""

import itertools

import numpy as np
import pytest

import crabjax
from crabjax.assessment.plan import STUDIES
from tests.report.with_r import in_r

pytestmark = pytest.mark.long
# An element of gmacsr's list: its heading in the file, and each column's place in a row.
PRINTED = {
    "catch_fit_summary": (
        "Catch_fit_summary",
        {"series": 0, "year": 1, "obs_catch": 5, "cv": 6, "pred_catch": 12},
    ),
    "index_fit_summary": (
        "Index_fit_summary",
        {"series": 0, "year": 2, "obs_index": 7, "tot_cv": 9, "pred_index": 13},
    ),
    "derived_quant_summary": (
        "Summary:",
        {
            "ssb": 1,
            "ssa": 4,
            "recruit_male": 8,
            "recruit_female": 11,
            "retained_mortality": 16,
            "total_mortality": 17,
        },
    ),
}


def rows_under(lines, heading):
    start = next(n for n, line in enumerate(lines) if line.startswith(heading))
    rows = (line.split() for line in lines[start + 2 :])
    return list(itertools.takewhile(lambda row: row and row[0].isdigit(), rows))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.exhaustive
def test_snow_crab(reference, tmp_path):
    inputs = reference / "published/snow-2.20.34/inputs"
    skip = [*(name for name in STUDIES if name != "residuals"), "sample"]
    crabjax.assess(inputs, skip=skip, out=tmp_path / "snow", progress=False)
    found = in_r(tmp_path / "snow", tmp_path, *PRINTED, "size_fit_summary", "reference_points")
    lines = (inputs / "Gmacsall.out").read_text().splitlines()

    # The file has four decimals, and the refit moves the author's optimum by about 1e-6.
    for name, (heading, places) in PRINTED.items():
        for column, place in places.items():
            theirs = [float(row[place]) for row in rows_under(lines, heading)]
            assert found[name][column].tolist() == pytest.approx(theirs, rel=1e-5, abs=6e-5), column
    sizes = np.array([row[12:] for row in rows_under(lines, "Size_fit_summary")], float)
    for column, theirs in zip(("obs", "pred"), np.hsplit(sizes, 2), strict=True):
        assert found["size_fit_summary"][column].tolist() == pytest.approx(theirs.ravel(), abs=6e-5)
    start = next(n for n, line in enumerate(lines) if line.startswith("Male Spr_rbar"))
    theirs = [float(line.rpartition(":")[2].split()[0]) for line in lines[start : start + 18]]
    assert found["reference_points"]["estimate"].tolist() == pytest.approx(theirs, rel=1e-6)
