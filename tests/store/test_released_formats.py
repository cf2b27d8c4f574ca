"""Files of each released format still open. The folders here are never regenerated."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import crabjax

SAVED = Path(__file__).with_name("version_1")


def test_a_saved_model_still_gives_its_saved_result():
    saved = json.loads((SAVED / "result" / "fit" / "summary.json").read_text())
    now = crabjax.evaluate(SAVED / "model", SAVED / "result" / "fit" / "estimates.csv").summary()
    for key in ("objective", "components", "mmb", "b_msy", "ofl"):
        assert now[key] == pytest.approx(saved[key], rel=1e-9), key


def test_a_saved_result_opens_and_a_later_format_is_refused(tmp_path):
    series = crabjax.compare({"a": SAVED / "result", "b": SAVED / "result"}).timeseries
    saved = pd.read_csv(SAVED / "result" / "fit" / "timeseries.csv").query("quantity == 'mmb'")
    opened = series.query("result == 'a' and quantity == 'mmb'")
    assert opened["estimate"].tolist() == pytest.approx(saved["estimate"].tolist())

    later = shutil.copytree(SAVED / "result", tmp_path / "later")
    (later / "manifest.json").write_text('{"format_version": 2}')
    with pytest.raises(crabjax.InputError, match=r"format 2.*Upgrade"):
        crabjax.compare([SAVED / "result", later])
