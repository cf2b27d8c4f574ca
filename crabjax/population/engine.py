"""The whole model: the stock, what is observed of it, and its reference points."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.errors import InputError
from crabjax.inference.problem import Data, Problem
from crabjax.population.composition_rows import compositions
from crabjax.population.compositions import Compositions
from crabjax.population.curves import CurveTable
from crabjax.population.increments import Increments, SmallIncrements, series_rows
from crabjax.population.maturity import Maturity
from crabjax.population.penalties import Penalties
from crabjax.population.random import Covariates, Deviations, covariate_rows
from crabjax.population.reference_points import SWITCHED_FAULTS, ReferencePoints
from crabjax.population.samples import Views
from crabjax.population.scope import Scope
from crabjax.population.stock import Builder, State, Stock
from crabjax.population.tags import Tags
from crabjax.population.tape import Program, add_by
from crabjax.population.totals import Totals, total_rows

Parameters = Float[Array, " parameter"]


class Engine:
    """Holds structure only: observed values and the last year arrive as `data`."""

    def __init__(
        self, builder: Builder, stock: Stock, views: Views, likelihoods: dict[str, Any]
    ) -> None:
        self.stock, self.views, self.likelihoods = stock, views, likelihoods
        self.reference_points = ReferencePoints(builder, stock)
        self.gear, self.rates = builder.gear, {n: own.rates for n, own in builder.rates.items()}
        self.term_names = tuple(builder.term_names)
        self.estimated_from = builder.scope.lifetimes.estimated_from
        # These two come last, when every formula and curve has been asked for.
        self.curves = CurveTable(builder.curves)
        self.program = Program(builder.tape)

    def state(self, x: Parameters, data: Data) -> State:
        values = self.program(jnp.asarray(x), data["phase"], data["last_year"])
        return self.stock(values, self.curves(values))

    def terms(self, x: Parameters, data: Data) -> Float[Array, " term"]:
        state, last_year = self.state(x, data), data["last_year"]
        views = self.views(state, last_year)
        parts = self.likelihoods.items()
        rows = jnp.concatenate(
            [part(state, views, data.get(name), last_year) for name, part in parts]
        )
        term = np.concatenate([part.term for _, part in parts])
        return add_by(rows, term, len(self.term_names)) * data["term_weights"]

    def derived(self, x: Parameters, data: Data) -> dict[str, Array]:
        return self.reference_points(self.state(x, data), data)

    def peel(self, problem: Problem, n: int) -> Problem:
        if not 0 <= n < len(problem.years):
            raise InputError(
                f"A peel must be between 0 and {len(problem.years) - 1} years, not {n}."
            )
        years = problem.years[: len(problem.years) - n]
        phase = np.where(self.estimated_from <= years[-1], problem.parameters.phase, 0)
        moved = {
            "last_year": np.array(years[-1]),
            "windows": self.reference_points.windows(years[-1]),
        }
        parameters = replace(problem.parameters, phase=phase)
        return replace(problem, years=years, parameters=parameters, data={**problem.data, **moved})


def build_engine(scope: Scope, every_series: bool = False) -> tuple[Engine, Data, dict[str, Any]]:
    """The engine, its data, and the table rows behind each likelihood.

    Series of weight zero are left out, unless `every_series` asks for their predictions.
    """
    builder, model = Builder(scope), scope.model
    stock, views = Stock(builder), Views(builder)
    rows: dict[str, Any] = {"totals": total_rows(builder, every_series)}
    for row in compositions(model, every_series):
        rows.setdefault(f"compositions/{row.leader.likelihood}", []).append(row)
    for kind in ("increments", "maturity", "tags"):
        rows[kind] = series_rows(builder, kind, every_series)
    rows["covariates"] = covariate_rows(builder)
    rows = {name: table for name, table in rows.items() if len(table)}

    builders = {
        "totals": lambda table: Totals(builder, views, table),
        "compositions": lambda table: Compositions(builder, views, table),
        "covariates": lambda table: Covariates(builder, table),
        "increments": lambda table: Increments(builder, table),
        "maturity": lambda table: Maturity(builder, views, table),
        "tags": lambda table: Tags(builder, stock.growth.period, table),
    }
    likelihoods: dict[str, Any] = {
        name: builders[name.split("/")[0]](t) for name, t in rows.items()
    }
    data = {name: likelihoods[name].data(table) for name, table in rows.items()}
    for name, part in (
        ("penalties", Penalties(builder)),
        ("deviations", Deviations(builder)),
        ("small_increments", SmallIncrements(builder)),
    ):
        if len(part.term):
            likelihoods[name] = part
    if not likelihoods:
        raise InputError(f"{model.name}: there are no data in the model's years to fit.")

    engine = Engine(builder, stock, views, likelihoods)
    data["phase"], data["last_year"] = np.array(scope.last_phase), np.array(model.last_year)
    data["windows"] = engine.reference_points.windows(model.last_year)
    data["faults"] = np.isin(SWITCHED_FAULTS, list(model.conventions))
    data["term_weights"] = np.ones(len(engine.term_names))
    return engine, data, rows
