"""Run a folder's own crabjax.R, with no package but base R's."""

import os
import shutil
import subprocess

import pandas as pd
import pytest

SCRIPT = """
given <- commandArgs(TRUE)
source(file.path(given[1], "crabjax.R"))
found <- if (length(given) > 2) crabjax_gmacsr(given[1]) else list()
found$long <- crabjax_stockplotr(given[1])
for (name in c(given[-(1:2)], "long")) utils::write.csv(found[[name]], file.path(given[2], name))
"""


def in_r(folder, scratch, *elements):
    """Those elements of gmacsr's list, stockplotr's table as "long", and R's "warnings"."""
    if not shutil.which("Rscript") and not os.environ.get("CI"):
        pytest.skip("R is not installed")
    (scratch / "read.R").write_text(SCRIPT)
    line = ["Rscript", "--default-packages=NULL", scratch / "read.R", folder, scratch, *elements]
    ran = subprocess.run(line, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    found = {name: pd.read_csv(scratch / name, low_memory=False) for name in (*elements, "long")}
    return found | {"warnings": ran.stderr}
