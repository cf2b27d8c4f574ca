import json
import shutil
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from tests.cli.running import run


@pytest.fixture
def tanner(reference):
    return reference / "tcsam02" / "tanner-2025"


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "crabjax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "evaluate" in done.stdout
    assert "typer" in imported
    assert not imported & {"jax", "pandas"}


@pytest.mark.long
def test_evaluate_prints_one_json_object_with_both_ofls(tanner):
    par = tanner / "inputs" / "tcsam02.best.par"
    done = run("evaluate", tanner / "TCSAM02_InputFiles.zip", "--parameters", par, "--json")
    summary = json.loads(done.stdout)
    expected = json.loads((tanner / "expected" / "at-shipped-par" / "summary.json").read_text())

    assert done.exit_code == 0
    for name in ("objective", "n_parameters", "b_msy", "f_msy", "f_ofl", "ofl", "projected_mmb"):
        assert summary[name] == pytest.approx(expected[name], rel=1e-6)
    assert summary["corrected_ofl"] == pytest.approx(51.0374, abs=1e-4)
    assert summary["faults"]
    assert len(summary["mmb"]) == len(summary["years"])

    text = run("evaluate", tanner / "inputs", "--parameters", par, "--corrected").stdout
    assert "51.0374" in text
    assert "faults" not in text


@pytest.mark.long
def test_a_fit_is_written_in_a_form_that_can_be_read_back(tanner, tmp_path):
    par = tanner / "expected" / "optimum.par"
    done = run("fit", tanner / "inputs", "--parameters", par, "--out", tmp_path)
    assert done.exit_code == 0
    assert "The fit converged." in done.stdout
    assert "Fitting" in done.stderr

    points = pd.read_csv(tmp_path / "fit" / "reference_points.csv", index_col="quantity")
    assert points.loc["ofl", "se"] == pytest.approx(3.0443, rel=1e-3)
    written = tmp_path / "fit" / "estimates.par"
    again = run("evaluate", tanner / "inputs", "--parameters", written, "--json")
    assert json.loads(again.stdout)["objective"] == pytest.approx(3300.035616, abs=1e-5)

    other = run("fit", tanner / "inputs", "--parameters", par, "--out", tmp_path, "--corrected")
    assert other.exit_code == 2
    assert "another run" in other.stderr


@pytest.mark.long
def test_too_few_draws_give_status_1_and_are_still_reported(tmp_path):
    start = ("st-matthew", "--out", tmp_path)
    short = ("--chains", 2, "--draws", 5, "--warmup", 5, "--buffer", 0.2)
    done = run("sample", *start, *short, "--json")
    summary = json.loads(done.stdout)

    assert done.exit_code == 1
    with xr.open_dataset(tmp_path / "sample" / "draws.nc", group="posterior") as draws:
        assert summary["abc"] == pytest.approx(0.8 * draws["ofl"].median())
        assert summary["max_abc"] == pytest.approx(draws["ofl"].quantile(0.49))
    assert "should not be used" in run("sample", *start, *short).stdout

    # The prior is normal with sd 10, so within its bounds of 0 and 2 it is nearly uniform.
    (prior,) = pd.read_csv(tmp_path / "sample" / "against_prior.csv").itertuples()
    expected = stats.truncnorm(0, 0.2, scale=10)
    assert prior.name == "log_mortality_1998"
    assert (prior.prior_mean, prior.prior_sd) == pytest.approx(
        (expected.mean(), expected.std()), rel=1e-4
    )
    ofl = pd.read_csv(tmp_path / "sample" / "against_fit.csv", index_col="name").loc["ofl"]
    fitted = json.loads((tmp_path / "fit" / "summary.json").read_text())
    assert ofl["ratio"] == pytest.approx(summary["ofl"]["sd"] / fitted["standard_errors"]["ofl"])


@pytest.mark.long
def test_retro_reports_the_drift_between_its_series(tanner, tmp_path):
    start = ("--parameters", tanner / "expected" / "optimum.par", "--out", tmp_path)
    done = run("retro", tanner / "inputs", *start, "--peels", 1)
    series = pd.read_csv(tmp_path / "retro" / "timeseries.csv").query("quantity == 'mmb'")
    mmb = series.pivot(index="year", columns="peel", values="estimate").dropna().iloc[-1]
    rho = json.loads((tmp_path / "retro" / "summary.json").read_text())["mohns_rho"]["mmb"]

    assert done.exit_code == 0
    assert mmb.name == 2023
    assert rho == pytest.approx((mmb[1] - mmb[0]) / mmb[0])
    assert f"{rho:+.3f}" in done.stdout


def assert_refused(done, culprit):
    assert (done.exit_code, done.stdout) == (2, "")
    assert done.stderr.count("Error: ") == 1
    assert culprit in done.stderr


@pytest.mark.parametrize(
    ("name", "share_kept"),
    [
        ("MPI.2025.22_03d5d.dat", 0.5),
        ("Data.2025.Fishery.TCF.inp", None),
        ("tcsam02.best.par", 0.5),
    ],
)
def test_a_truncated_or_missing_file_gives_one_message(tanner, tmp_path, name, share_kept):
    folder = shutil.copytree(tanner / "inputs", tmp_path / "inputs", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    lines = (folder / name).read_bytes().splitlines(keepends=True)
    (folder / name).unlink()
    if share_kept:
        (folder / name).write_bytes(b"".join(lines[: int(share_kept * len(lines))]))
    assert_refused(run("evaluate", folder, "--parameters", folder / "tcsam02.best.par"), name)
