"""What data a model holds, by fleet and year."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from crabjax.model.ranges import as_ranges
from crabjax.model.stock import Model
from crabjax.model.survey.parameters import fixed_parameters
from crabjax.model.tiers.stocks import Tier4Model, Tier5Model

_SAMPLED = ("fate", "measure", "sex", "maturity", "shell", "joined_to", "likelihood", "weight")


def overview(model: Model) -> dict[str, Any]:
    return {
        "model": model.name,
        "origin": model.origin and model.origin.summary(),
        "tier": model.reference_points.tier,
        "first_year": model.first_year,
        "last_year": model.last_year,
        "n_parameters": int((model.elements()["phase"] > 0).sum()),
        "faults": model.faults(),
        "data": list(_series(model)),
    }


def _series(model: Model) -> Iterator[dict[str, Any]]:
    for kind, table in model.tables.items():
        used = table[table["use"] > 0] if "use" in table else table
        if kind == "effort":
            for fleet, rows in used.groupby("fleet", sort=False):
                yield _entry(kind, "effort", rows["year"], str(fleet))
            continue
        for series in getattr(model, kind):
            years = used.loc[used["series"] == series.name, "year"]
            yield _entry(kind, series.name, years, getattr(series, "fleet", ""), series.weight > 0)


def _entry(
    table: str, series: str, years: Any, fleet: str = "", fitted: bool = True
) -> dict[str, Any]:
    listed = sorted({int(year) for year in years})
    return {"fleet": fleet, "table": table, "series": series, "years": listed, "fitted": fitted}


def tier_overview(model: Tier4Model | Tier5Model) -> dict[str, Any]:
    data = [_entry("catch", str(k), column.dropna().index) for k, column in model.catch.items()]
    tier, estimated = 5, 0
    if isinstance(model, Tier4Model):
        tier, estimated = 4, sum(not p.fixed for p in fixed_parameters(model.survey))
        surveyed = np.array(model.survey.years)[model.survey.biomass.observed.any(1)]
        data.insert(0, _entry("survey", "biomass", surveyed))
    years = [year for entry in data for year in entry["years"]]
    return {
        "model": model.name,
        "origin": None,
        "tier": tier,
        "first_year": min(years),
        "last_year": max(years),
        "n_parameters": estimated,
        "faults": model.faults(),
        "data": data,
    }


def series_table(model: Model | Tier4Model | Tier5Model) -> pd.DataFrame:
    """A row for each series of data, with its years and the settings that say what it samples."""
    entries = (overview(model) if isinstance(model, Model) else tier_overview(model))["data"]
    rows = []
    for entry in (entry for entry in entries if entry["years"]):
        own = getattr(model, entry["table"], ()) if isinstance(model, Model) else ()
        settings = next((one for one in own if one.name == entry["series"]), None)
        told = {name: getattr(settings, name, None) for name in _SAMPLED}
        # GMACS gives no year for growth data, which are then put in the model's first.
        first = [getattr(model, "first_year", None)]
        undated = entry["table"] in ("increments", "tags") and entry["years"] == first
        rows.append({**entry, "years": "" if undated else as_ranges(entry["years"]), **told})
    return pd.DataFrame(rows).rename(columns={"table": "kind"})
