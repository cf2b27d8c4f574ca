import os
from pathlib import Path

import pytest
from hypothesis import settings

from crabjax import runtime

runtime.configure()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of other programs' inputs and results, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "reference"
    folder = Path(os.environ.get("CRABJAX_REFERENCE", default))
    if not folder.is_dir():
        pytest.skip("the reference results are absent; set CRABJAX_REFERENCE to their folder")
    return folder.resolve()
