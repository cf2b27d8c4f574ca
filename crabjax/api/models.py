"""Load a model, and turn it into a Problem. The one place that asks what kind it is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crabjax.errors import InputError
from crabjax.store.files import digest
from crabjax.store.folder import ResultFolder

if TYPE_CHECKING:
    from crabjax.inference.problem import Problem
    from crabjax.model import Model

Parameters = str | Path | Mapping[str, float] | None
"""A parameter file, or stored values by name. None means the model's initial values."""


def load(model: str | Path) -> "Model":
    """Read a model from its main file, or from a folder or zip that holds one."""
    from crabjax.formats.load import load_model

    return load_model(Path(model))


@dataclass(frozen=True, eq=False)
class Setup:
    """A model, and the values to evaluate it at or to start from."""

    model: "Model"
    start: Mapping[str, float] | None = None
    corrected: bool = False

    @classmethod
    def of(cls, model: "Model | str | Path", parameters: Parameters, corrected: bool) -> "Setup":
        from crabjax.formats.load import read_parameters

        model = load(model) if isinstance(model, str | Path) else model
        if isinstance(parameters, str | Path):
            parameters = read_parameters(model, Path(parameters))
        elif parameters is not None:
            parameters = {name: float(value) for name, value in parameters.items()}
            if unknown := sorted(set(parameters) - set(model.elements()["name"])):
                raise InputError(f"The model has no parameter called {', '.join(unknown)}.")
        return cls(model.corrected() if corrected else model, parameters, corrected)

    def problem(self) -> "Problem":
        from crabjax.population.problem import build_problem

        return build_problem(self.model, self.start)

    def without_faults(self) -> "Setup":
        return replace(self, model=self.model.corrected(), corrected=True)

    def claim(
        self, out: str | Path | None, command: str, seed: int | None = None, **settings: Any
    ) -> ResultFolder | None:
        """Open the result folder, if one is wanted, and record the run in it."""
        if out is None:
            return None
        start = None if self.start is None else digest(sorted(self.start.items()))
        inputs = {**self.model.sources, "model settings and data": _model_digest(self.model)}
        settings = {"parameters": start, "corrected": self.corrected, **settings}
        return ResultFolder.claim(out, command, inputs, settings, seed)


def _model_digest(model: "Model") -> str:
    """Notices a model that was edited in Python, whose files are unchanged."""
    tables = "".join(model.tables[name].to_csv() for name in sorted(model.tables))
    settings = model.model_dump_json(exclude={"tables", "sources"})
    return digest(settings, tables)
