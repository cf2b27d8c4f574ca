"""An index as VAST and sdmTMB write it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.raw import field_data
from crabjax.formats.tables.read import LARGEST_CV, TONNES, YEAR, Column, TableSource

_LOG_SE = ("sd log", "std. error for ln(estimate)", "std error for ln estimate")
_COLUMNS = {
    "year": replace(YEAR, aliases=(*YEAR.aliases, "time")),
    "value": Column("est", "number", False, True, ("estimate",), minimum=0),
    "tonnes": Column("Estimate_metric_tons", "number", False, True, minimum=0),
    "log_se": Column("se", blank=True, aliases=_LOG_SE, minimum=0),
    "unit": field_data.label_column("Units"),
    "category": field_data.label_column("Category"),
    "stratum": field_data.label_column("Stratum", "fleet"),
}


def read_model_index(
    source: TableSource, unit: str | None, category: str | None, stratum: str | None, years: str
) -> tuple[pd.DataFrame, str]:
    """The `year`, `value` and `cv` of the years with an estimate, and the unit of the values."""
    rows = field_data.read_named(source, _COLUMNS, "index")
    file = rows.attrs["source"]
    if "tonnes" in rows:
        rows = rows.assign(value=rows["tonnes"], unit="t")
    if "value" not in rows:
        raise InputError(f"{file}: there is no est, Estimate or Estimate_metric_tons column.")
    for key, wanted in (("category", category), ("stratum", stratum)):
        found = list(dict.fromkeys(rows[key])) if key in rows else []
        if (wanted is None and len(found) > 1) or (wanted is not None and wanted not in found):
            raise InputError(f"{file}: set '{key}' to one of those here: {', '.join(found[:20])}.")
        rows = rows if wanted is None else rows[rows[key] == wanted]
    field_data.refuse_repeats(rows, ["year"])
    rows = rows[rows["value"] > 0]  # VAST writes 0 for a year with no survey
    if rows.empty:
        raise InputError(f"{file}: no year has an estimate above zero.")
    rows = field_data.in_years(rows, years)
    usable = (rows["log_se"] > 0) & (rows["log_se"] ** 2 <= np.log1p(LARGEST_CV**2))
    field_data.refuse_rows(
        rows, ~usable, "{log_se:g} is not a usable standard error of the log estimate."
    )

    stated = str(rows["unit"].iloc[0]).strip("[]").casefold() if "unit" in rows else ""
    stated = "t" if stated in TONNES else {"kg": "kg", "count": "crab"}.get(stated, "")
    if stated and unit and stated != unit:
        raise InputError(f"{file}: its unit is {stated}, but the setting 'unit' says {unit}.")
    if not (stated or unit):
        raise InputError(f"{file}: it names no unit. Set 'unit' to kg, t or crab, as the fit had.")
    # The likelihoods use ln(1 + cv^2), which gives this standard error back.
    rows = rows.assign(cv=np.sqrt(np.expm1(rows["log_se"] ** 2)))
    return rows[["year", "value", "cv"]].sort_values("year"), stated or str(unit)
