import json

import numpy as np
import pandas as pd
import pytest

from crabjax.errors import InputError
from crabjax.store.folder import ResultFolder

INPUTS = {"catch.csv": "abc", "survey.csv": "def"}


@pytest.fixture
def folder(tmp_path):
    return ResultFolder.claim(tmp_path / "out", "sample", INPUTS, {"draws": 500}, seed=1)


def test_commands_on_the_same_inputs_share_a_folder(folder):
    ResultFolder.claim(folder.path, "sample", INPUTS, {"draws": 500}, seed=1)
    ResultFolder.claim(folder.path, "retro", INPUTS, {"peels": 3})
    manifest = json.loads((folder.path / "manifest.json").read_text())
    assert manifest["inputs"] == INPUTS
    assert manifest["runs"] == {
        "sample": {"draws": 500, "seed": 1},
        "retro": {"peels": 3, "seed": None},
    }


def test_another_run_is_refused_with_what_differs(folder):
    with pytest.raises(InputError, match=r"differs in survey\.csv, seed\."):
        ResultFolder.claim(folder.path, "sample", {**INPUTS, "survey.csv": "x"}, {"draws": 500}, 2)


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="cannot be written"):
        ResultFolder.claim(tmp_path / "out", "fit", INPUTS, {})


def test_a_failed_write_leaves_the_earlier_file(folder):
    folder.write_json("a.json", {"ofl": np.float64("nan"), "mmb": np.arange(2)})
    with pytest.raises(KeyboardInterrupt), folder.writing("a.json") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert json.loads((folder.path / "a.json").read_text()) == {"ofl": None, "mmb": [0, 1]}
    assert sorted(file.name for file in folder.path.iterdir()) == ["a.json", "manifest.json"]


def test_names_are_not_formulas_in_a_spreadsheet(folder):
    folder.write_table("a.csv", pd.DataFrame({"fleet": ["=1+1", "pots"], "value": [-1.5, 2]}))
    assert (folder.path / "a.csv").read_text().split() == ["fleet,value", "'=1+1,-1.5", "pots,2.0"]


def test_a_damaged_checkpoint_counts_as_absent(folder):
    folder.checkpoints.save("piece", {"x": np.arange(3.0)})
    assert folder.checkpoints.load("piece")["x"].tolist() == [0, 1, 2]
    file = folder.path / "checkpoints" / "piece.npz"
    file.write_bytes(file.read_bytes()[:50])
    assert folder.checkpoints.load("piece") is None
