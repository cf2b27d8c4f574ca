"""An assessment as its folder holds it, and its advice in the chapter's units."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.saved import saved_model
from crabjax.model.units import tonnes_in
from crabjax.report.items import Summary, Tables
from crabjax.report.standard_tables import standard_tables, year_label
from crabjax.safe.rounding import Unit, decimals_for
from crabjax.store.folder import ResultFolder
from crabjax.store.tables import SavedTables

MOST_ASSESSMENTS = 12
AMOUNTS = (
    *("ofl", "abc", "max_abc", "b_msy", "msst", "current_mmb", "projected_mmb", "tac"),
    *("completed_retained", "completed_catch", "completed_catch_below", "completed_ofl"),
    *("corrected_ofl", "control_rule_ofl"),
)


@dataclass(frozen=True, eq=False)
class Assessed:
    label: str
    folder: Path
    summary: Summary
    tables: Tables
    units: Sequence[Unit]  # the chapter's

    @classmethod
    def read(cls, folder: Path) -> "Assessed":
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the --out of `crabjax assess`.")
        ResultFolder(folder).require_known_format()
        file, tables = folder / "summary.json", SavedTables(folder / "tables")
        if not (file.is_file() and "series" in tables and "history" in tables):
            what = (
                "an assessment from an earlier release"
                if "history" in tables
                else "no finished assessment"
            )
            raise InputError(
                f"{folder} holds {what}, so it lacks the chapter's tables. Write them with "
                "`crabjax assess MODEL --out DIR`."
            )
        try:
            summary = json.loads(file.read_text(encoding="utf-8"))
            units = Unit.both(summary["units"]["biomass"], summary["b_msy"] or summary["ofl"])
            return cls(summary["model"], folder, summary, tables, units)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{file} is damaged, and cannot be read ({error}).") from None

    @cached_property
    def model(self) -> Any:
        return saved_model(self.folder)

    @property
    def unit(self) -> Unit:
        return self.units[0]

    @property
    def name(self) -> str:
        """As a caption gives it."""
        return self.label if self.summary.get("is_fallback") else f"model {self.label}"

    def factor(self, unit: Unit | None = None) -> float:
        """From the model's biomass to a unit of the chapter's."""
        return (unit or self.unit).per(self.summary["units"]["biomass"])

    def year(self, shift: int = 0) -> str:
        return self.years([self.summary["year"] + shift])[0]

    def years(self, years: Any) -> list[str]:
        return [year_label(int(year), self.summary["calendar_years"]) for year in years]

    def rounded(self, unit: Unit | None = None) -> dict[str, Any]:
        """The summary with its amounts converted and rounded, for the report's own sentences."""
        unit = unit or self.unit
        found = {**self.summary, "units": {**self.summary["units"], "biomass": unit.name}}
        for name in AMOUNTS:
            value = math.nan if found.get(name) is None else found[name] * self.factor(unit)
            found[name] = round(value, decimals_for(value)) if math.isfinite(value) else None
        return found

    @property
    def history(self) -> pd.DataFrame:
        """In tonnes, if the model's unit is known."""
        return self.tables["history"].set_index("year")

    @property
    def per_history(self) -> str:
        unit = self.summary["units"]["biomass"]
        return "t" if tonnes_in(unit) else unit

    def fallback(self) -> "Assessed | None":
        """Its Tier 4 fallback as an assessment of its own, with the same past."""
        own = self.summary.get("fallback")
        if not own or own["ofl"] is None:
            return None
        year = self.summary["year"]
        smoothed = self.tables["fallback_biomass"].set_index("year")["pred"]
        names = ("ofl", "abc", "b_msy", "msst", "f_ofl", "level", "status_ratio", "buffer")
        summary = {**self.summary, **{name: own[name] for name in names}}
        summary |= {"tier": 4, "is_fallback": True, "trusted": own["trusted"], "max_abc": None}
        summary |= dict.fromkeys(("natural_mortality", "f_msy"), own["natural_mortality"])
        summary |= {"averaging_years": own["b_msy_years"].replace(":", "-"), "tac": None}
        summary |= {"projected_mmb": own["biomass"], "current_mmb": smoothed.get(year - 1)}
        summary |= {"overfished": own["biomass"] < own["msst"], "corrected_ofl": None}
        tables = standard_tables(summary, self.history, self.tables.get("abundance"))
        return replace(self, label="the Tier 4 fallback", summary=summary, tables=tables)


def read_all(folders: Sequence[Path], labels: Sequence[str] | None) -> list[Assessed]:
    """They all take the first one's units. Models of the same name are known by their folders."""
    if not 1 <= len(folders) <= MOST_ASSESSMENTS:
        raise InputError(
            f"A chapter takes 1 to {MOST_ASSESSMENTS} assessments, not {len(folders)}."
        )
    found = [Assessed.read(folder) for folder in folders]
    choices = [one.label for one in found], [f.resolve().name for f in folders], map(str, folders)
    for names in [list(labels)] if labels else map(list, choices):
        if len(set(names)) == len(names) == len(found):
            pairs = zip(found, names, strict=True)
            return [replace(one, label=name, units=found[0].units) for one, name in pairs]
    if labels:
        raise InputError(f"There are {len(found)} assessments, so give that many different labels.")
    raise InputError("The same assessment is given twice. Name each folder once.")
