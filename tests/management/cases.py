"""The cases of reference/advice."""

import json

import pandas as pd
import pytest


class Case:
    def __init__(self, reference, name):
        self.folder = reference / "advice" / name
        self.expected = json.loads((self.folder / "expected.json").read_text())
        self.settings = self.expected.get("settings", {})

    def table(self, name):
        return pd.read_csv(self.folder / f"{name}.csv")

    def meets(self, found, keys=None):
        """Every published check, or those whose names start with `keys`, at its own tolerance."""
        checks = {k: v for k, v in self.expected["checks"].items() if k.startswith(keys or "")}
        assert checks
        for name, check in checks.items():
            within = {k: check[f"{k}_tol"] for k in ("abs", "rel") if f"{k}_tol" in check}
            assert found[name] == pytest.approx(check["published"], **within), name

    def agrees(self, found, keys=None, **within):
        """With the values of a second implementation, which were never published."""
        theirs = {k: v for k, v in self.expected["unpublished"].items() if k.startswith(keys or "")}
        assert theirs
        assert {name: found[name] for name in theirs} == pytest.approx(theirs, **within)
