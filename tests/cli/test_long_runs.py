"""Runs that are interrupted, or sent to a cluster, give the answer of a plain run."""

import json
import subprocess
import sys
import time

import pytest
from distributed import LocalCluster

import crabjax
from crabjax.assessment.plan import STUDIES
from crabjax.inference.optima.explore import WIDTH
from tests.cli.running import run

RUNS = 16


@pytest.fixture(scope="module")
def fit():
    return crabjax.fit("st-matthew", progress=False)


@pytest.fixture(scope="module")
def plain(fit):
    return crabjax.jitter(fit, RUNS, progress=False).summary()["runs"]


def test_a_killed_run_resumes_without_repeating_its_finished_fits(plain, tmp_path):
    words = ["jitter", "st-matthew", "--runs", str(RUNS), "--out", str(tmp_path), "--json"]
    saved = []
    with subprocess.Popen([sys.executable, "-m", "crabjax", *words]) as process:
        while process.poll() is None and len(saved) < 3:
            time.sleep(0.005)
            saved = list(tmp_path.glob("checkpoints/fit-*"))
        process.kill()
    written = [file.stat().st_mtime_ns for file in saved]
    assert 3 <= len(saved) <= RUNS
    assert not (tmp_path / "jitter" / "summary.json").exists()

    assert json.loads(run(*words).stdout)["runs"] == plain
    assert [file.stat().st_mtime_ns for file in saved] == written
    assert run(*words, "--seed", 1).exit_code == 2


@pytest.mark.long
def test_a_worker_that_dies_loses_no_result(fit, plain):
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        victim = cluster.workers[0].process.process

        def kill_one(label, done, total):
            if done == 2:
                victim.kill()

        result = crabjax.jitter(fit, RUNS, scheduler=cluster.scheduler_address, progress=kill_one)
        assert not victim.is_alive()
    # Workers may differ from this process in their BLAS threads, and so in their rounding.
    for found, expected in zip(result.summary()["runs"], plain, strict=True):
        assert found["objective"] == pytest.approx(expected["objective"], abs=1e-8)


@pytest.mark.long
def test_assess_sends_its_refits_to_the_scheduler():
    short = {"jitters": 2, "chains": 1, "draws": 4, "warmup": 0, "progress": False}
    skip = [name for name in STUDIES if name != "jitter"]
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        with pytest.warns(RuntimeWarning, match="not to be trusted"):
            address = cluster.scheduler_address
            result = crabjax.assess("st-matthew", **short, skip=skip, scheduler=address)
        assert cluster.workers[0].state.executed_count >= 2 + WIDTH  # the starts, and hops
    assert result.summary()["jitter"]["converged"] == 2
