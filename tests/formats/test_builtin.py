"""The built-in size-structured models."""

import functools
import http.server
import threading

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax import InputError
from crabjax.formats.builtin import builtin_models

ZIP = "TCSAM02_InputFiles.zip"


@pytest.fixture(scope="module")
def st_matthew():
    return crabjax.fit("st-matthew", progress=False)


def test_st_matthew_meets_its_published_assessment(st_matthew):
    found = {**st_matthew.reference_points["estimate"], **st_matthew.estimates["estimate"]}
    assert st_matthew.converged
    assert st_matthew.summary()["n_parameters"] == 147
    # From the 2020 SAFE, except the last three, which are from an independent refit.
    for name, value, tolerance in [
        ("b_msy", 3335.7, 0.005),
        ("current_mmb", 1060.7, 0.01),
        ("log_mortality_1998", 1.573, 0.02 / 1.573),
        ("adfg_q", 0.003838, 0.01),
        ("projected_mmb", 1088, 0.01),
        ("f_ofl", 0.0452, 0.02),
        ("ofl", 46.6, 0.02),
    ]:
        assert found[name] == pytest.approx(value, rel=tolerance), name
    assert "50.7 t" in st_matthew.model.notes[0]


def test_st_matthew_follows_the_published_biomass(st_matthew, reference):
    published = pd.read_csv(reference / "smbkc-2020" / "published-estimates.csv")["mmb"]
    assert st_matthew.summary()["mmb"][:41] == pytest.approx(published[:41].tolist(), rel=0.015)


@pytest.mark.long
@pytest.mark.exhaustive
def test_refits_of_simulated_data_recover_the_truth():
    truth = builtin_models()["tanner-like"].with_name("truth.csv")
    true = crabjax.evaluate("tanner-like", truth).reference_points["estimate"]
    errors = []
    for seed in range(5):
        fit = crabjax.fit(crabjax.simulate("tanner-like", truth, seed=seed), progress=False)
        assert fit.converged
        assert "simulated" in fit.summary()["model"]
        points = fit.reference_points.loc[["current_mmb", "ofl"]]
        errors.append((points["estimate"] - true[points.index]) / points["se"])
    assert np.abs(errors).max() < 3.3
    assert np.abs(np.mean(errors, 0)).max() < 3.3 / np.sqrt(5)


@pytest.mark.parametrize("name", sorted(set(builtin_models()) - {"tanner-2025"}))
def test_a_copy_of_a_built_in_model_passes_its_check(name, tmp_path):
    assert name in crabjax.models()["name"].tolist()
    summary = crabjax.check(crabjax.init(name, tmp_path / "mine"))
    assert summary["data"]
    assert not summary["remarks"]


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """An empty folder, served on this machine, and an empty cache."""
    (tmp_path / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("CRABJAX_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("CRABJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield tmp_path / "served"
    server.shutdown()
    server.server_close()


def test_tanner_2025_is_downloaded_once(mirror, reference):
    (mirror / ZIP).write_bytes((reference / "tcsam02" / "tanner-2025" / ZIP).read_bytes())
    assert crabjax.load("tanner-2025").last_year == 2024
    (mirror / ZIP).unlink()
    assert crabjax.load("tanner-2025").last_year == 2024


def test_a_failed_download_says_where_to_put_the_file(mirror, tmp_path):
    place = tmp_path / "cache" / "downloads" / ZIP
    with pytest.raises(InputError, match=f"could not be fetched.*put it at {place}"):
        crabjax.load("tanner-2025")
    (mirror / ZIP).write_bytes(b"another file")
    with pytest.raises(InputError, match="SHA-256 is wrong"):
        crabjax.load("tanner-2025")
    assert not place.exists()
