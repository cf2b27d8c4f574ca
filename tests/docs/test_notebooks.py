import pytest

from tests.docs.pages import ROOT, text_of

NOTEBOOKS = sorted(path.name for path in ROOT.glob("notebooks/*.ipynb"))


def test_the_manual_lists_every_notebook():
    assert NOTEBOOKS
    assert [name for name in NOTEBOOKS if name not in text_of("docs/index.md")] == []


@pytest.mark.long
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_the_notebook_runs_and_draws(name, tmp_path, monkeypatch):
    reason = "running notebooks needs the `docs` extra"
    nbclient, nbformat = (pytest.importorskip(n, reason=reason) for n in ("nbclient", "nbformat"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output["text"] for output in outputs if "RuntimeWarning" in output.get("text", "")]
