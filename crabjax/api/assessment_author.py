"""An assessment's comparison with the results that the model's author left beside its files."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from crabjax.api.assessment_evidence import Evidence
from crabjax.api.verifying import Verification, verified
from crabjax.api.versions import as_read, same_arithmetic
from crabjax.errors import InputError
from crabjax.inference.checks import Check
from crabjax.model.stock import Model

if TYPE_CHECKING:
    from crabjax.api.models import AnyModel


@dataclass(frozen=True)
class Author:
    verification: Verification | None = None
    unedited: bool = False  # whether the model being assessed is just what the files say
    problem: str = ""  # why results that are there could not be read

    @classmethod
    def of(cls, model: "AnyModel") -> "Author":
        if not isinstance(model, Model) or model.origin is None:
            return cls()
        original = as_read(model, model.origin.version)
        if original is None:
            return cls()
        try:
            return cls(
                verified(original.but(origin=model.origin)), same_arithmetic(original, model)
            )
        except InputError as error:
            return cls(problem=str(error))

    @property
    def start(self) -> Mapping[str, float] | None:
        """Their estimates, where these are known to be an optimum of this very model."""
        found = self.verification
        if found is None or not (self.unedited and found.agrees) or found.overridden:
            return None
        return found.estimates

    def record(self, evidence: Evidence, started: bool) -> None:
        """Old results beside edited inputs are common, so a disagreement is only a caution."""
        found, source = self.verification, "author's results"
        if self.problem:
            finding = f"The author's results could not be compared. {self.problem}"
            evidence.note(source, [Check("agreement", True, finding, warning=True)])
        if found is None:
            return
        checks = (replace(c, passed=True, warning=c.warning or not c.passed) for c in found.checks)
        evidence.note(source, checks)
        facts = {"same_model": self.unedited, "started_there": started}
        evidence.summaries["verification"] = found.summary() | facts
        evidence.tables["verification"] = found.table.reset_index()
