"""Load a model, and turn it into a Problem."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from crabjax.errors import InputError
from crabjax.formats.load import read_parameters
from crabjax.formats.saved import SavedPoint, claim, remembering, saved_model
from crabjax.formats.tier_models import read_estimates
from crabjax.inference.checks import Check
from crabjax.inference.problem import Problem
from crabjax.model.checking.remarks import Remark
from crabjax.model.checking.review import review
from crabjax.model.checking.whole import check_model
from crabjax.model.editing.estimates import carried
from crabjax.model.editing.random import spelt_out
from crabjax.model.parameters import SCALE_COLUMNS, to_natural
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model, Tier5Model
from crabjax.population.problem import build_problem, for_corrected_ofl
from crabjax.results.loading import AnyModel, Parameters, load, warn_of
from crabjax.results.plausibility import stock_checks
from crabjax.results.versions import settled
from crabjax.smoother.tier4_problem import tier4_problem
from crabjax.store.files import digest
from crabjax.store.folder import MANIFEST, ResultFolder


class Family(NamedTuple):
    """What differs between the kinds of model that have a fit."""

    problem: Callable[[Any, Mapping[str, float] | None], Problem]
    read_parameters: Callable[[Any, Path], Mapping[str, float]]
    prepared: Callable[[Any], Any] = lambda model: model
    corrected: Callable[[Any, Problem], Problem | None] = lambda *_: None  # by its data alone
    checks: Callable[..., Iterable[Check]] = lambda *_: ()  # of a result


def _checked(model: Model) -> Model:
    return check_model(spelt_out(settled(model)))  # it may have been edited in Python


_FAMILIES: dict[type, Family] = {
    Model: Family(
        partial(build_problem, roomy=True),
        read_parameters,
        _checked,
        for_corrected_ofl,
        stock_checks,
    ),
    Tier4Model: Family(tier4_problem, read_estimates),
}


@dataclass(frozen=True, eq=False)
class Setup:
    """A model, and the values to evaluate it at or to start from."""

    model: Model | Tier4Model
    start: Mapping[str, float] | None = None
    corrected: bool = False
    exact_laplace: bool = False

    @classmethod
    def of(
        cls,
        model: AnyModel | str | Path,
        parameters: Parameters,
        corrected: bool,
        laplace: str | None = None,
    ) -> "Setup":
        model = load(model)
        if isinstance(model, Tier5Model):
            raise InputError(f"{model.name} is in Tier 5, which has nothing to fit. Use assess.")
        if laplace not in (None, "differences", "exact"):
            raise InputError(f"The Laplace derivatives are differences or exact, not {laplace!r}.")
        earlier, model = model.earlier, _FAMILIES[type(model)].prepared(remembering(model, None))
        assert not isinstance(model, str | Path | Tier5Model)
        if parameters is None:
            parameters = earlier.estimates if earlier else None
        elif isinstance(parameters, str | Path):
            parameters = _from_file(model, Path(parameters))
        elif hasattr(parameters, "model"):
            parameters = _from_result(cast(Any, parameters).parameters, parameters.model, model)
        else:
            parameters = {name: float(value) for name, value in parameters.items()}
            if unknown := sorted(set(parameters) - set(model.elements()["name"])):
                raise InputError(f"The model has no parameter called {', '.join(unknown)}.")
        setup = cls(
            model.corrected() if corrected else model, parameters, corrected, laplace == "exact"
        )
        warn_of(setup.remarks)
        return setup

    @property
    def family(self) -> Family:
        return _FAMILIES[type(self.model)]

    @cached_property
    def remarks(self) -> list[Remark]:
        """What is impossible or unlikely in the model, and in the values that were given."""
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

    def problem(self) -> Problem:
        problem = self.family.problem(self.model, self.start)
        return replace(problem, random=replace(problem.random, exact=self.exact_laplace))

    def without_faults(self, problem: Problem, peel: int) -> Problem:
        """A problem like this setup's `problem`, whose derived quantities are corrected."""
        same_program = self.family.corrected(self.model, problem)
        return same_program or replace(self, model=self.model.corrected()).problem().peeled(peel)

    def claim(
        self, out: str | Path | None, command: str, seed: int | None = None, **settings: Any
    ) -> ResultFolder | None:
        """Open the result folder, if one is wanted, and record the run in it."""
        if out is None:
            return None
        start = None if self.start is None else digest(sorted(self.start.items()))
        settings = {"parameters": start, "corrected": self.corrected, **settings}
        settings |= {"laplace": "exact"} if self.exact_laplace else {}
        return claim(out, self.model, command, settings, seed)


def _from_file(model: Any, path: Path) -> Mapping[str, float]:
    if not os.path.isfile(path / MANIFEST):
        return _FAMILIES[type(model)].read_parameters(model, path)
    if (point := SavedPoint.read(path)) is None:
        raise InputError(f"{path} holds no finished fit to start from.")
    return _from_result(point.stored, saved_model(path, required=False) or model, model)


def _from_result(stored: Mapping[str, float], source: Any, model: Any) -> dict[str, float]:
    """What the model fixes stays as the model has it."""
    if not (found := carried(stored, source, model)):
        raise InputError(f"{model.name} estimates none of the parameters of {source.name}.")
    return found
