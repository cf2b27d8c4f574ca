import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from crabjax import runtime

_THROUGH_THE_API = {
    "assessment",
    "cli",
    "comparing",
    "docs",
    "futures",
    "promises",
    "report",
    "results",
    "safe",
    "test_index",
    "store",
}
_THROUGH_THE_API |= {"test_studies"}

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def precision(request):
    """The inner layers need float64. Tests of the public API run without it, as users do."""
    if {request.path.parent.name, request.path.stem} & _THROUGH_THE_API:
        yield
        return
    with runtime.computing():
        jax.config.update("jax_enable_x64", True)  # for the threads that tests start
        yield
        jax.config.update("jax_enable_x64", False)


@pytest.fixture(scope="session")
def reference():
    """The folder of other programs' inputs and results, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "reference"
    folder = Path(os.environ.get("CRABJAX_REFERENCE", default))
    if not folder.is_dir():
        pytest.skip("the reference results are absent; set CRABJAX_REFERENCE to their folder")
    return folder.resolve()
