"""Copies of models to edit."""

import shutil

import jax
import numpy as np
import pytest

from crabjax.formats.builtin import builtin_models
from crabjax.population.problem import build_problem

SOURCES = {"tcsam02": "tcsam02/tanner-2025/inputs", "gmacs": "gmacs/SMBKC/inputs"}


def copy_of(source, folder):
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    return folder


def model_files(request, form, folder):
    """St Matthew in the native format or GMACS's, or Tanner crab in TCSAM02's."""
    if form == "native":
        return copy_of(builtin_models()["st-matthew"].parent, folder)
    return copy_of(request.getfixturevalue("reference") / SOURCES[form], folder)


def edit(file, old, new):
    """Replace the first `old`, and return the number of its line."""
    text = file.read_bytes().decode("latin-1")
    file.write_bytes(text.replace(old, new, 1).encode("latin-1"))
    return text[: text.index(old)].count("\n") + 1


def edit_values(file, old, new):
    """The same, in a file reduced to its values on one line."""
    lines = file.read_bytes().decode("latin-1").split("\n")
    file.write_text(
        " ".join(word for line in lines for word in line.partition("#")[0].split()) + " "
    )
    edit(file, f" {old} ", f" {new} ")


def assert_same_problem(model, other):
    a, b = build_problem(model), build_problem(other)
    assert (a.key, a.parameters.names) == (b.key, b.parameters.names)
    assert a.parameters.start == pytest.approx(b.parameters.start, rel=1e-14)
    for ours, theirs in zip(jax.tree.leaves(a.data), jax.tree.leaves(b.data), strict=True):
        np.testing.assert_array_equal(ours, theirs)
