"""Faults of the machine, and of where results go, give one message and the right status."""

import concurrent.futures
import errno
import json
import os
import subprocess
import sys
import threading
import time
import zlib
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from distributed import LocalCluster

import crabjax
from crabjax import runtime
from crabjax.errors import InputError, MachineError
from crabjax.inference import solve as solution
from crabjax.inference.execution import batch, cluster, crowd
from crabjax.inference.execution.calls import Call, Kernel
from crabjax.inference.problem import ParameterTable, Problem
from crabjax.store import cache
from crabjax.store.folder import ResultFolder, holding_folders
from tests.cli.running import run

QUIET = {"progress": False}
TIER_5 = ("assess", "pribilof-golden", "--out")


def squares(x, data):
    return (x - data["centre"]) ** 2


def total(x, data):
    return {"ofl": x.sum()}


def bowl(size=2):
    ones = np.ones(size)
    names = tuple(map(str, range(size)))
    table = ParameterTable(names, ones, -9 * ones, 9 * ones, ones.astype(int), ones < 0)
    return Problem(f"bowl {size}", table, {"centre": ones / 3}, names, squares, total)


def test_the_callers_jax_settings_are_untouched_and_do_not_matter(tmp_path):
    script = (
        "import jax, crabjax\n"
        "jax.config.update('jax_enable_x64', False)\n"
        "before = dict(jax.config.values)\n"
        f"fit = crabjax.fit('tanner-tier4', out={str(tmp_path)!r}, progress=False)\n"
        "assert fit.converged and fit.point.derived['ofl'].dtype == 'float64'\n"
        "assert crabjax.f_ofl(1, 3, 1) == (1 / 3 - 0.1) / 0.9\n"
        "assert dict(jax.config.values) == before and jax.numpy.ones(1).dtype == 'float32'\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_checkpoint_made_with_float64_off_is_in_float64(tmp_path):
    with jax.enable_x64(False):
        found = solution.solve(bowl(), checkpoints=ResultFolder(tmp_path).checkpoints)
    (file,) = (tmp_path / "checkpoints").iterdir()
    with np.load(file) as saved:
        assert saved["x"] == pytest.approx(1 / 3, abs=1e-12) == found.x


def test_the_cache_loses_damaged_programs_and_the_oldest_past_its_limit(monkeypatch, tmp_path):
    whole = jax._src.compilation_cache.compress_executable(os.urandom(1000))
    files = {"compiled/old": whole, "compiled/new": whole, "compiled/cut": whole[:500]}
    files |= {"traced/newest": bytes(1000), "downloads/kept": bytes(9000)}
    for age, (name, content) in enumerate(files.items()):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
        os.utime(tmp_path / name, (1000 + age, 1000 + age))
    monkeypatch.setattr(cache, "MOST_BYTES", 3000)
    assert cache.tidy_cache(tmp_path, runtime.is_whole)
    assert {file.name for file in tmp_path.glob("*/*")} == {"new", "newest", "kept"}


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (PermissionError(errno.EACCES, "Access is denied"), 2, "open in a program such as Excel"),
        (OSError(errno.ENOSPC, "No space left on device"), 3, "No space left"),
        (MemoryError(), 3, "ran out of memory"),
        (zlib.error("unforeseen"), 3, "CRABJAX_TRACEBACK=1"),
    ],
)
def test_a_failure_to_write_is_one_message_and_loses_nothing(
    monkeypatch, tmp_path, error, status, words
):
    assert run(*TIER_5, tmp_path).exit_code == 0
    before, move = {f: f.read_bytes() for f in tmp_path.rglob("*.*")}, Path.replace

    def failing(scratch, target):
        if target.suffix == ".csv":
            raise error
        return move(scratch, target)

    monkeypatch.setattr(Path, "replace", failing)
    done = run(*TIER_5, tmp_path)
    assert (done.exit_code, done.stdout) == (status, "")
    assert words in done.stderr and "Traceback" not in done.stderr
    assert {f: f.read_bytes() for f in tmp_path.rglob("*.*")} == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("fit", ""), "name is empty"),
        (("fit", "x" * 5000), "too long"),
        (("fit", "st-matthew", "--parameters", "x" * 5000 + ".csv"), "no such file"),
        ((*TIER_5, "x" * 5000), "too long"),
        (("smooth", "x" * 5000), "too long"),
        (("init", "st-matthew", "x" * 5000), "too long"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_name_that_cannot_be_one_is_bad_input(words, message):
    done = run(*words)
    assert done.exit_code == 2
    assert message in done.stderr


def test_a_study_says_that_it_takes_a_fit():
    for study in (crabjax.sample, crabjax.retro, crabjax.project):
        with pytest.raises(InputError, match="takes a fit, as in"):
            study("results")
    with pytest.raises(InputError, match="A model is a name"):
        crabjax.fit(3)


def test_results_with_no_manifest_are_not_written_over(tmp_path):
    (tmp_path / "fit").mkdir()
    (tmp_path / "fit" / "estimates.csv").write_text("mine")
    done = run("fit", "tanner-tier4", "--out", tmp_path)
    assert (done.exit_code, (tmp_path / "fit" / "estimates.csv").read_text()) == (2, "mine")


def test_a_folder_has_one_run_at_a_time(tmp_path):
    with concurrent.futures.ThreadPoolExecutor(1) as other, holding_folders():
        crabjax.assess("pribilof-golden", out=tmp_path, **QUIET)
        second = other.submit(crabjax.assess, "pribilof-golden", out=tmp_path, **QUIET)
        with pytest.raises(InputError, match="Another run is writing"):
            second.result()
    assert crabjax.assess("pribilof-golden", out=tmp_path, **QUIET).trusted


def test_a_job_too_large_is_refused_before_it_starts(monkeypatch):
    with pytest.raises(InputError, match="estimates 5,001 parameters"):
        solution.solve(bowl(5001))
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=8e9))
    with pytest.raises(MachineError, match=r"1,000 fits of 1,000 parameters needs about 1\d"):
        solution.solve_all([bowl(1000)] * 1000)


def test_an_interrupt_stops_the_workers_where_waits_cannot_be_interrupted(monkeypatch):
    """As on Windows, where Ctrl-C is seen only once a wait has timed out."""

    class Turn(threading.Condition):
        def wait(self, timeout):
            assert timeout < 1
            super().wait(timeout)
            raise KeyboardInterrupt

    def endless():
        while True:
            yield Call(Kernel(total, lambda _: time.sleep(0.01)), bowl(), ())

    monkeypatch.setattr(crowd, "threading", SimpleNamespace(Condition=Turn, Lock=threading.Lock))
    monkeypatch.setattr(runtime, "cores", lambda: 2)
    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        batch.Runner().run([endless] * 5)
    assert threading.active_count() <= before


def local_cluster(workers):
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    return LocalCluster(n_workers=workers, dashboard_address=None, **options)


def test_a_cluster_with_no_workers_is_not_waited_for_for_ever(monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE_FOR_WORKERS", 1)
    with (
        local_cluster(0) as idle,
        pytest.raises(MachineError, match="has had no workers"),
        cluster.connected(idle.scheduler_address) as runner,
    ):
        solution.solve_all([bowl()], runner=runner)


def test_a_worker_with_other_code_is_refused(monkeypatch):
    monkeypatch.setattr(cluster, "source_digest", lambda: threading.current_thread().name)
    with local_cluster(1) as own, pytest.raises(MachineError, match="another version of crabjax"):
        cluster.connected(own.scheduler_address).__enter__()


def test_a_scheduler_that_is_killed_is_named(tmp_path):
    file = tmp_path / "scheduler.json"
    words = ["scheduler", "--host", "127.0.0.1", "--port", "0", "--no-dashboard"]
    words += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(file)]
    with subprocess.Popen([sys.executable, "-m", "dask", *words], stderr=subprocess.DEVNULL) as own:
        try:
            while not (file.exists() and file.read_text().endswith("}")) and own.poll() is None:
                time.sleep(0.1)
            with (
                pytest.raises(MachineError, match="has stopped answering"),
                cluster.connected(json.loads(file.read_text())["address"]) as runner,
            ):
                threading.Timer(0.5, own.kill).start()
                solution.solve_all([bowl()], runner=runner)
        finally:
            own.kill()
