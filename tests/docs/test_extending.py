"""The curve, kind of data and study of docs/architecture.md work in a copy of the package."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.docs.pages import ROOT, blocks, text_of

pytestmark = pytest.mark.long

PAGE = "docs/architecture.md"
ESTIMATES = pd.DataFrame(
    {"series": "tagging", "year": [1990, 2019], "value": [0.2, 0.3], "sd": 0.1}
)


def insert(file, before, text):
    file.write_text(file.read_text().replace(before, text + before, 1))


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    root = tmp_path_factory.mktemp("extended")
    for folder in ("crabjax", "models"):
        shutil.copytree(ROOT / folder, root / folder)
    package, said = root / "crabjax", text_of(PAGE)
    for block in (block.text for block in blocks(PAGE) if block.language == "python"):
        if place := re.match(r"# (crabjax/\S+)\n", block):
            (root / place[1]).write_text(block[place.end() :])
        else:
            insert(package / "model/observations.py", "def check_edges", block)
    form, section = (
        re.search(f"`({start}.*?)`", said)[1] for start in ('"gomp', "mortality_e\\w+:")
    )
    insert(package / "model/curves.py", '    "spline": (', f"    {form}\n")
    insert(package / "model/sections.py", "    tables: ", f"    {section}\n")
    command = "from crabjax.cli.studies.size_weight import size_weight\n"
    insert(package / "cli/app.py", "from crabjax.version", command)
    insert(package / "cli/app.py", "    *(models, ", "    size_weight,\n")
    return root


def run(root, *words):
    line = [sys.executable, "-m", "crabjax", *map(str, words), "--json"]
    environment = {**os.environ, "PYTHONPATH": str(root)}
    done = subprocess.run(line, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def edited(root, folder, more):
    shutil.copytree(root / "models/st-matthew", folder)
    (folder / "model.toml").write_text((folder / "model.toml").read_text() + more)
    return folder


def test_a_new_curve_is_the_same_as_its_values(extended, tmp_path):
    values = 0.5 ** np.exp(-0.1 * (np.array([97.5, 112.5, 127.5]) - 100))
    penalty = '\n[penalties.probe]\ncurve = "new"\n[curves.new]\n'
    model = edited(
        extended, tmp_path / "m", penalty + 'form = "gompertz"\nz50 = 100\nslope = 0.1\n'
    )
    found = run(extended, "evaluate", model)["components"]["probe"]
    assert found == pytest.approx((values**2).sum(), rel=1e-12)


def test_a_new_kind_of_data_is_fitted_peeled_simulated_and_left_out(extended, tmp_path):
    model = edited(extended, tmp_path / "m", "\n[mortality_estimates.tagging]\n")
    ESTIMATES.to_csv(model / "mortality_estimates.csv", index=False)
    terms = np.log(0.1) + ((ESTIMATES["value"] - 0.18) / 0.1) ** 2 / 2  # M is 0.18 in both years
    for peel, expected in ((0, terms.sum()), (1, terms[0])):
        found = run(extended, "evaluate", model, "--peel", peel)["components"]
        assert found["mortality_estimates/tagging"] == pytest.approx(expected, rel=1e-12)

    run(extended, "simulate", model, "--out", tmp_path / "drawn")
    drawn = pd.read_csv(tmp_path / "drawn/mortality_estimates.csv")
    assert drawn["year"].tolist() == [1990, 2019] and (drawn["value"] != ESTIMATES["value"]).all()
    (without,) = run(extended, "sensitivity", model, "--source", "tagging")["runs"]
    assert without["objective"] == pytest.approx(run(extended, "fit", "st-matthew")["objective"])


def test_a_new_study_has_a_command_and_a_result_folder(extended, tmp_path):
    found = run(extended, "size-weight", "st-matthew", "--out", tmp_path)
    half, same, twice = (one["ofl"] for one in found["runs"])
    assert same == pytest.approx(found["ofl"], rel=1e-7) and len({half, same, twice}) == 3
    assert pd.read_csv(tmp_path / "size-weight/runs.csv")["weight"].tolist() == [0.5, 1, 2]
