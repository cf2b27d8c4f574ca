"""Where a model leaves the stock: its numbers, its history, and the rates of the years ahead."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.execution.batch import run_task
from crabjax.inference.execution.points import DERIVED, at_points, on_device
from crabjax.inference.problem import Data
from crabjax.model.editing.monitoring import SERIES_VALUES, gear_year, series_years
from crabjax.model.stock import Model
from crabjax.population.dynamics.molt import Molt
from crabjax.population.dynamics.year import Calendar, history, mature_biomass
from crabjax.population.indexing.stock import State
from crabjax.population.problem import Engine, build_engine, build_scope, reading
from crabjax.population.reference.average_year import Future
from crabjax.population.reference.averages import MeanFishing

_POINTS = ("b100", "b_msy", "f_msy", "f_ofl", "ofl")
_BY_YEAR = ("mmb", "mfb", "recruitment", "unfished_mmb", "males", "mature_males", "survey_mature")

Rates = dict[str, Any]
"""The arrays of a `Future`, in plain containers that a compiled program can take and give."""


@dataclass(frozen=True)
class Frame:
    """What a compiled future year needs that is not an array."""

    calendar: Calendar
    recapture: tuple[bool, ...]
    alpha: float
    beta: float
    spin_up: int | None

    def future(self, rates: Rates) -> Future:
        parts = {"molt": Molt(*rates["molt"]), "fishing": MeanFishing(*rates["fishing"])}
        return Future(self.calendar, self.recapture, **{**rates, **parts})


@dataclass(frozen=True, eq=False)
class Outlook:
    """One parameter vector's stock, at the start of the year after the last."""

    frame: Frame
    rates: Rates
    numbers: np.ndarray
    years: np.ndarray
    mmb: np.ndarray
    mfb: np.ndarray  # NaN without females
    recruitment: np.ndarray
    unfished_mmb: np.ndarray  # dynamic B0: the same recruits, never fished
    males: np.ndarray  # [year, size], at the start of each year, as the next two are
    mature_males: np.ndarray
    survey_mature: np.ndarray  # biomass of both sexes
    closed: bool  # the directed fishery, in the last year
    b100: float
    b_msy: float
    f_msy: float
    f_ofl: float
    ofl: float
    gear: dict[str, dict[str, np.ndarray]]  # by fleet, as last used
    series: dict[str, dict[str, np.ndarray]]  # by table/name, as last observed
    curve: np.ndarray  # a and b of the model's own stock-recruit curve; empty without one


class _Reader:
    def __init__(self, engine: Engine, gear_rows: dict[str, int], series: dict[str, Any]) -> None:
        self.engine, self.gear_rows, self.series = engine, gear_rows, series

    def __call__(self, x: Array, data: Data) -> dict[str, Any]:
        state, points = self.engine.state(x, data), self.engine.reference_points
        derived, future = points(state, data), points.future(state, data)._asdict()
        last, averages = data["last_year"] - points.years[0], points.averages
        del future["calendar"], future["recapture"]
        july = state.numbers[0]
        return {
            "males": july[:, 0].sum((1, 2)),
            "mature_males": mature_biomass(july, jnp.ones(()), state.ogive)[:, 0],
            "survey_mature": mature_biomass(july, state.weight, state.ogive).sum(1),
            "rates": {k: tuple(v) if isinstance(v, tuple) else v for k, v in future.items()},
            "numbers": state.numbers[0][last + 1],
            "mmb": derived["mmb"],
            "mfb": derived.get("mfb", jnp.nan * derived["mmb"]),
            "recruitment": derived["recruitment"],
            "unfished_mmb": self._never_fished(state),
            "closed": state.values(averages.rates[averages.directed])[:, last].sum() == 0,
            **{name: derived[name] for name in _POINTS},
            "curve": jnp.array([] if state.curve is None else [state.curve.a, state.curve.b]),
            "gear": {name: self._gear(state, name) for name in self.gear_rows},
            "series": jax.tree.map(lambda nodes: state.values(nodes), self.series),
        }

    def _never_fished(self, state: State) -> Float[Array, " year"]:
        stock, values = self.engine.stock, state.values
        natural, shares = values(stock.mortality.natural), values(stock.mortality.shares)
        survival = tuple(jnp.exp(-share.reshape(-1, 1, 1, 1, 1) * natural) for share in shares)
        years = state.years._replace(survival=survival)
        mating = history(stock.calendar, state.growth, state.numbers[0][0], years)
        by_sex = mature_biomass(mating[stock.calendar.mating], state.weight, state.ogive)
        return by_sex @ stock.sex_weight

    def _gear(self, state: State, fleet: str) -> dict[str, Array]:
        gear, row, curves = self.engine.gear[fleet], self.gear_rows[fleet], state.curves
        most = state.values(gear.max_retention[row])[..., None]
        return {
            "selectivity": curves(gear.selectivity[row]) * curves(gear.availability[row]),
            "retention": most * curves(gear.retention[row]),
            "catchability": state.values(gear.catchability[row])[..., None],
        }


class Outlooks:
    """Makes a model's `Outlook` at any parameters, with one compiled program."""

    def __init__(self, model: Model, start: Mapping[str, float] | None = None) -> None:
        scope = build_scope(model, start)
        nodes = {
            f"{series.table}/{series.name}": {
                field: np.array(scope.term(value, year).node)
                for field in SERIES_VALUES
                if (value := getattr(series, field, None)) is not None
            }
            for series, year in series_years(model)
        }
        self.engine, data, self.rows = build_engine(scope)
        rows = {fleet.name: gear_year(model, fleet) - model.first_year for fleet in model.fleets}
        engine = self.engine
        self.problem = reading(scope, engine, data, _Reader(engine, rows, nodes))
        points, averages = model.reference_points, engine.reference_points.averages
        calendar = engine.stock.calendar, engine.reference_points.recapture
        self.frame = Frame(*calendar, points.alpha, points.beta, points.spin_up)
        self.fisheries = [averages.fleets[fleet] for fleet in averages.fleet]

    def without_faults(self) -> None:
        """Give the years ahead the plain catch equation and the plain mean rates."""
        data = self.problem.data
        self.problem = replace(self.problem, data={**data, "faults": np.zeros_like(data["faults"])})

    def at(self, points: np.ndarray, data: Data | None = None) -> list[Outlook]:
        """An outlook for each row of stored parameter values."""
        data, reference = data or self.problem.data, self.engine.reference_points
        needed = on_device({key: data[key] for key in ("phase", "last_year", "windows", "faults")})
        stacked = run_task(partial(at_points, DERIVED, self.problem, points, needed))
        years = np.arange(reference.years[0], int(data["last_year"]) + 1)
        outlooks = []
        for row in range(len(points)):
            found = jax.tree.map(lambda leaf, row=row: leaf[row], stacked)
            for name in _BY_YEAR:
                found[name] = found[name][: len(years)]
            found |= {name: found[name].item() for name in (*_POINTS, "closed")}
            outlooks.append(Outlook(self.frame, years=years, **found))
        return outlooks
