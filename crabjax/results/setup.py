"""Load a model, and turn it into a Problem."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from crabjax.errors import InputError, InputWarning
from crabjax.formats.tier_models import read_estimates
from crabjax.model.checking.remarks import Remark
from crabjax.model.parameters import SCALE_COLUMNS, to_natural
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model, Tier5Model, TierModel
from crabjax.results.loading import AnyModel, load
from crabjax.store.files import digest
from crabjax.store.folder import ResultFolder

if TYPE_CHECKING:
    from crabjax.inference.problem import Problem

Parameters = str | Path | Mapping[str, float] | None
"""A parameter file, or stored values by name: logarithms, for a parameter on the log scale.

None means the model's initial values.
"""


@dataclass(frozen=True, eq=False)
class Setup:
    """A model, and the values to evaluate it at or to start from."""

    model: Model | Tier4Model
    start: Mapping[str, float] | None = None
    corrected: bool = False

    @classmethod
    def of(cls, model: AnyModel | str | Path, parameters: Parameters, corrected: bool) -> "Setup":
        model = load(model)
        if isinstance(model, Tier5Model):
            raise InputError(f"{model.name} is in Tier 5, which has nothing to fit. Use assess.")
        if not isinstance(model, Tier4Model):
            from crabjax.model.checking.whole import check_model
            from crabjax.model.editing.random import spelt_out
            from crabjax.results.versions import settled

            model = check_model(spelt_out(settled(model)))  # it may have been edited in Python
        if isinstance(parameters, str | Path):
            parameters = _read_parameters(model, Path(parameters))
        elif parameters is not None:
            parameters = {name: float(value) for name, value in parameters.items()}
            if unknown := sorted(set(parameters) - set(model.elements()["name"])):
                raise InputError(f"The model has no parameter called {', '.join(unknown)}.")
        setup = cls(model.corrected() if corrected else model, parameters, corrected)
        warn_of(setup.remarks)
        return setup

    @cached_property
    def remarks(self) -> list[Remark]:
        """What is impossible or unlikely in the model, and in the values that were given."""
        from crabjax.model.checking.review import review

        if self.start is None:
            return review(self.model)
        table = (
            self.model.elements().set_index("name").reindex(list(self.start)).dropna(subset="scale")
        )
        stored = np.array([self.start[name] for name in table.index], float)
        table["value"] = to_natural(stored, *(table[c].to_numpy() for c in SCALE_COLUMNS))[0]
        found = review(self.model, table["value"].to_dict())  # type: ignore[arg-type]
        nearest = table["value"].clip(table["lower"], table["upper"])
        outside = table[
            ~np.isclose(table["value"], nearest, 1e-5, 1e-8) & (table.get("phase", 1) > 0)
        ]
        if named := [
            f"{name} is {row['value']:g}, with bounds {row['lower']:g} to {row['upper']:g}"
            for name, row in outside.head(5).iterrows()
        ]:
            more = f"; and {len(outside) - 5} more" * (len(outside) > 5)
            found.append(
                Remark(
                    f"Some given values are outside their bounds: {'; '.join(named)}{more}. In "
                    "Python, a mapping of parameters holds stored values, which may be logarithms."
                )
            )
        return found

    def problem(self) -> "Problem":
        if isinstance(self.model, Tier4Model):
            from crabjax.smoother.tier4_problem import tier4_problem

            return tier4_problem(self.model, self.start)
        from crabjax.population.problem import build_problem

        return build_problem(self.model, self.start)

    def without_faults(self, problem: "Problem", peel: int) -> "Problem":
        """A problem like this setup's `problem`, whose derived quantities are corrected."""
        if not isinstance(self.model, Tier4Model):
            from crabjax.population.problem import for_corrected_ofl

            if same_program := for_corrected_ofl(self.model, problem):
                return same_program
        whole = replace(self, model=self.model.corrected(), corrected=True).problem()
        return whole.peel(whole, peel) if peel and whole.peel else whole

    def claim(
        self, out: str | Path | None, command: str, seed: int | None = None, **settings: Any
    ) -> ResultFolder | None:
        """Open the result folder, if one is wanted, and record the run in it."""
        if out is None:
            return None
        start = None if self.start is None else digest(sorted(self.start.items()))
        settings = {"parameters": start, "corrected": self.corrected, **settings}
        return ResultFolder.claim(out, command, inputs_of(self.model), settings, seed)


def warn_of(remarks: Iterable[Remark]) -> None:
    for remark in remarks:
        warnings.warn(remark.text, InputWarning, stacklevel=1)  # from one place, so each shows once


def inputs_of(model: AnyModel) -> dict[str, str]:
    """The hashes that a result folder records."""
    return {**model.sources, "model settings and data": _model_digest(model)}


def _read_parameters(model: Model | Tier4Model, path: Path) -> Mapping[str, float]:
    if isinstance(model, Tier4Model):
        return read_estimates(model, path)
    from crabjax.formats.load import read_parameters

    return read_parameters(model, path)


def _model_digest(model: AnyModel) -> str:
    """Notices a model that was edited in Python, whose files are unchanged."""
    if isinstance(model, TierModel):
        return digest(model.content())
    tables = "".join(model.tables[name].to_csv() for name in sorted(model.tables))
    settings = model.model_dump_json(exclude={"tables", "sources"})
    return digest(settings, tables)
