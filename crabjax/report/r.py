"""Put in an assessment's folder what base R needs to read it, having no reader of JSON."""

from importlib import resources

import pandas as pd

from crabjax.model.units import tonnes_in
from crabjax.report.items import Summary
from crabjax.store.folder import ResultFolder

SCRIPT = "crabjax.R"


def write_for_r(folder: ResultFolder, summary: Summary) -> None:
    facts: dict[str, object] = {
        name: one for name, one in summary.items() if isinstance(one, str | int | float)
    }
    facts |= {f"{kind}_unit": unit for kind, unit in summary["units"].items()}
    facts["tonnes_in_unit"] = tonnes_in(summary["units"]["biomass"])
    folder.write_table("summary.csv", pd.DataFrame([facts]))
    with folder.writing(SCRIPT) as scratch:
        scratch.write_bytes(resources.files(__package__).joinpath(SCRIPT).read_bytes())
