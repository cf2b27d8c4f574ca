"""Each page's examples run top to bottom, in a copy of docs/examples."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import crabjax
from tests.cli.running import run
from tests.docs.pages import PAGES, ROOT, blocks

pytestmark = pytest.mark.long

# What a page calls the reader's own files, and where the reference results have them.
OWN_FILES = {
    "TCSAM02_InputFiles.zip": "tcsam02/tanner-2025/TCSAM02_InputFiles.zip",
    "tcsam02.best.par": "tcsam02/tanner-2025/inputs/tcsam02.best.par",
    "SMBKC": "gmacs/SMBKC/inputs",
}


def examples(page):
    runnable = (b for b in blocks(page) if b.language in ("python", "r") or any(b.commands()))
    return [block for block in runnable if block.runs]


@pytest.fixture(scope="module")
def finished():
    """Result folders by the command that made them. Another page's same command resumes."""
    return {}


@functools.cache
def default_fit():
    return crabjax.fit("st-matthew", progress=False)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples_run(page, finished, request, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/examples", tmp_path / "page")
    monkeypatch.chdir(tmp_path / "page")
    names, r_script = {"crabjax": crabjax}, ""
    for block in examples(page):
        assert "scheduler" not in block.text, "mark an example that needs a cluster as not run"
        for name in OWN_FILES:
            if name in block.text and not Path(name).exists():
                copy_own_file(name, request.getfixturevalue("reference"))
        for command in block.commands():
            run_command(command, finished, tmp_path)
        if block.language == "python":
            code = compile(block.text, page, "exec")
            if "fit" not in names and "fit" in code.co_names and "fit = " not in block.text:
                names["fit"] = default_fit()
            exec(code, names)
        elif block.language == "r":
            r_script += block.text
    if r_script:
        run_r(r_script)


def copy_own_file(name, reference):
    source = reference / OWN_FILES[name]
    if source.is_file():
        shutil.copyfile(source, name)
        return
    Path(name).mkdir()
    for file in source.iterdir():
        shutil.copyfile(file, Path(name, file.name))


def run_command(command, finished, scratch):
    words = command.words
    out = Path(words[words.index("--out") + 1]) if "--out" in words else None
    is_new = out is not None and not out.exists()
    if is_new and words in finished:
        shutil.copytree(finished[words], out)
    result = run(*words)
    assert result.exit_code == (2 if command.error else 0), f"{words}\n{result.output}"
    assert command.error in result.stderr
    # Only a built-in model is sure to be the same on every page.
    if (
        is_new
        and words not in finished
        and (out / "checkpoints").is_dir()
        and is_built_in(words[1])
    ):
        finished[words] = shutil.copytree(out, scratch / f"finished-{len(finished)}")


def is_built_in(model):
    return model in set(crabjax.models()["name"])


def run_r(script):
    if not shutil.which("Rscript"):
        pytest.skip("the page's other examples ran, but those in R need Rscript and jsonlite")
    Path("page.R").write_text(script, encoding="utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    result = subprocess.run(
        ["Rscript", "page.R"], env={**os.environ, "PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
