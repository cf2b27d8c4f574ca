import json

import pandas as pd
import pytest

from tests.cli.running import run


@pytest.mark.parametrize(
    ("words", "file", "column", "shown"),
    [
        ("jitter --runs 3", "jitter/optima", "objective", ".6f"),
        ("profile --over pot_f --points 3", "profile/pot_f/points", "objective", ".6f"),
        ("residuals", "residuals/statistics", "sdnr", ".2f"),
        ("reweight --largest 0.1", "reweight/francis/iterations", "ofl", ".6g"),
        ("hindcast --years 2", "hindcast/skill", "mase", ".2f"),
        ("sensitivity --weight 0.5", "sensitivity/runs", "ofl_change", "+.1%"),
        ("missing-survey --peels 0", "missing-survey/runs", "ofl", ".6g"),
        ("retro --peels 2", "retro/peels", "mmb_difference", "+.3f"),
    ],
)
def test_a_study_prints_what_it_writes(tmp_path, words, file, column, shown):
    command = [*words.split(), "st-matthew", "--out", tmp_path]
    done, table = run(*command), pd.read_csv(tmp_path / f"{file}.csv")
    assert done.exit_code == 0
    assert len(table)
    assert all(format(value, shown) in done.stdout for value in table[column])
    written = json.loads(((tmp_path / file).parent / "summary.json").read_text())
    assert json.loads(run(*command, "--json").stdout) == written


def test_compare_sets_folders_side_by_side(tmp_path):
    fitted = json.loads(run("fit", "st-matthew", "--out", tmp_path / "b", "--json").stdout)
    start = json.loads(run("evaluate", "st-matthew", "--out", tmp_path / "a", "--json").stdout)
    lines = run("compare", tmp_path / "a", tmp_path / "b").stdout.splitlines()
    (ofls,) = (line.split()[1:] for line in lines if line.split()[:1] == ["ofl"])
    assert list(map(float, ofls)) == pytest.approx([start["ofl"], fitted["ofl"]])


@pytest.mark.parametrize(
    ("words", "culprit"),
    [
        ("sample st-matthew --buffer 20", "buffer"),
        ("retro st-matthew --peels 500", "500"),
        ("fit st-matthew --device abacus", "abacus"),
        ("jitter st-matthew --fraction 0", "fraction"),
        ("profile st-matthew --over ofl --values 1;2", "1;2"),
        ("reweight st-matthew --method mine", "mine"),
        ("compare st-matthew", "two results"),
        ("fit st-mathew", "did you mean the built-in 'st-matthew'"),
        ("assess Tanner_Tier4", "did you mean the built-in 'tanner-tier4'"),
        ("sample st-matthew --draws 100001", "draws must be a whole number from 4 to 100,000"),
        ("sample st-matthew --chains 65", "chains must be a whole number from 1 to 64"),
        ("assess st-matthew --warmup 100000000", "warmup must be"),
        ("assess st-matthew --jitters 100000000", "jitters must be"),
        ("profile st-matthew --over ofl --points 100000000", "points must be"),
        ("reweight st-matthew --iterations 100000000", "iterations must be"),
        ("laplace-check st-matthew --random recruitment --replicates 10001", "replicates must"),
    ],
)
def test_a_bad_option_is_refused_before_fitting(words, culprit):
    done = run(*words.split())
    assert (done.exit_code, done.stdout) == (2, "")
    assert culprit in done.stderr
    assert "Fitting" not in done.stderr


def test_studies_of_a_tier_4_model_run_or_say_why_not():
    jitter = json.loads(run("jitter", "tanner-tier4", "--runs", 2, "--json").stdout)
    assert [one["objective"] for one in jitter["runs"]] == pytest.approx([jitter["objective"]] * 2)
    refused = run("reweight", "tanner-tier4")
    assert refused.exit_code == 2
    assert "not a size-structured model" in refused.stderr
