"""A size-structured stock at given parameters, as tidy tables of its biology and its fleets."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from crabjax.inference.problem import Data
from crabjax.model.observations import YEARLY
from crabjax.model.ranges import as_ranges
from crabjax.model.stock import Model
from crabjax.population import ledger
from crabjax.population.dynamics.year import Year, pass_year
from crabjax.population.indexing.gear import Gear
from crabjax.population.indexing.stock import State
from crabjax.population.problem import Engine, build_engine, build_scope

COHORT_YEARS = 12


def describe(model: Model, stored: Mapping[str, float]) -> dict[str, pd.DataFrame]:
    """Curves that are the same in several years, or for several kinds of crab, appear once."""
    scope = build_scope(model, stored)
    engine, data, rows = build_engine(scope, every_series=True)
    compute = jax.jit(partial(_arrays, engine))
    found = jax.device_get(compute(scope.parameters.start, data))
    years, sizes = scope.years[:-1], scope.sizes
    numbers = found["numbers"].sum((2, 3))
    yearly = {name: by_season.sum(0) for name, by_season in found["rates"].items()}
    tables = {
        "selectivity": _joined(_gear_curves(model, found["gear"], yearly)),
        "molting": _joined(_molting(model, found)),
        "growth": _joined(_growth(model, found["growth"], engine.stock.growth.period[:-1])),
        "natural_mortality": _joined(_natural_mortality(model, found["natural"][:-1])),
        "fishing": _joined(_fishing(model, yearly)),
        "directed_fishing": pd.DataFrame({"year": years, "f": _directed_f(model, found)}),
        "numbers": _tidy(numbers, "numbers", year=scope.years, sex=model.sexes, size=sizes),
        "cohort": _tidy(
            found["cohort"].sum(3),
            "share",
            years_after=range(COHORT_YEARS),
            sex=model.sexes,
            maturity=_classes(model)[1],
            size=sizes,
        ),
        "mortality_at_size": _tidy(
            np.broadcast_to(found["natural"], found["numbers"].shape)[:-1, :, :, 0],
            "rate",
            year=years,
            sex=model.sexes,
            maturity=_classes(model)[1],
            size=sizes,
        ),
        "capture_rates": _joined(_capture_rates(model, found["rates"])),
    }
    legal = ledger.legal_share(model, _directed_retention(model, found))
    tables |= ledger.tables(model, found["ledger"], numbers, legal)
    for part in (part for part in rows if engine.likelihoods[part].kinds[0] not in YEARLY):
        fitted = engine.likelihoods[part].fitted(rows[part], found["fits"][part], data[part])
        tables |= {f"fit_{name}": table.reset_index(drop=True) for name, table in fitted.items()}
    return {name: table for name, table in tables.items() if len(table)}


def last_curves(model: Model, stored: Mapping[str, float]) -> pd.DataFrame:
    """Each curve over size in its last period, with the mean growth increment."""
    tables = describe(model, stored)
    gear, growth = tables["selectivity"], tables["growth"].rename(columns={"sex": "crab"})
    growth["value"] = growth["probability"] * (growth["new_size"] - growth["size"])
    parts = [
        gear.assign(curve=gear["fleet"] + " " + gear["curve"]),
        tables.get("molting"),
        growth.groupby(["crab", "years", "size"], as_index=False, sort=False)["value"]
        .sum()
        .assign(curve="mean increment"),
    ]
    table = pd.concat(parts, ignore_index=True)[["curve", "crab", "years", "size", "value"]]
    last = table["years"].str.extract(r"(\d+)$")[0].astype(int)
    return table[last == last.groupby([table["curve"], table["crab"]]).transform("max")]


def _arrays(engine: Engine, x: jax.Array, data: Data) -> dict[str, Any]:
    state, parts = engine.state(x, data), engine.likelihoods
    fits = engine.predictions(x, data, state)
    return {
        "gear": {name: _gear(state, gear) for name, gear in engine.gear.items()},
        "rates": {name: state.values(nodes) for name, nodes in engine.rates.items()},
        "ledger": ledger.arrays(engine, state, data),
        "growth": state.growth,
        "molting": state.years.molt.p_molt,
        "maturing": state.years.molt.p_mature,
        "mature": state.ogive[:, :, 0, 0],
        "natural": state.values(engine.stock.mortality.natural),
        "numbers": state.numbers[0],
        "cohort": _cohort(engine, state),
        "fits": {k: v for k, v in fits.items() if parts[k].kinds[0] not in YEARLY},
    }


def _gear(state: State, gear: Gear) -> dict[str, jax.Array]:
    curves, values = state.curves, state.values
    seen = curves(gear.selectivity) * curves(gear.availability)
    return {
        "selectivity": seen,
        "catchability": seen * values(gear.catchability)[..., None],
        "retention": curves(gear.retention) * values(gear.max_landed)[..., None],
    }


def _cohort(engine: Engine, state: State) -> jax.Array:
    """One recruit of each sex, followed without fishing under the last year's biology."""

    def last(by_year: jax.Array) -> jax.Array:
        return by_year[max(len(by_year) - 2, 0)]

    mortality, sizes = engine.stock.mortality, last(state.recruit_sizes)
    natural, shares = last(state.values(mortality.natural)), last(state.values(mortality.shares.T))
    survival = tuple(jnp.exp(-share * natural) for share in shares)
    year = Year(survival, jax.tree.map(last, state.years.molt), 0 * sizes)

    def step(numbers: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return pass_year(engine.stock.calendar, state.growth, numbers, year)[0], numbers

    recruits = jnp.zeros(state.numbers[0].shape[1:]).at[:, 0, 0].set(sizes)
    return jax.lax.scan(step, recruits, length=COHORT_YEARS)[1]


def _gear_curves(
    model: Model, gear: Mapping[str, Any], rates: Mapping[str, np.ndarray]
) -> Iterator[pd.DataFrame]:
    """In the years that a fishery was open, or that a survey has data."""
    years = np.arange(model.first_year, model.last_year + 2)
    for fleet in model.fleets:
        used = rates[fleet.name].any((1, 2, 3))
        for kind in () if fleet.fishing else ("indices", "size_compositions"):
            own = [series.name for series in getattr(model, kind) if series.fleet == fleet.name]
            table = model.tables[kind]
            used = used | np.isin(years, table["year"][table["series"].isin(own)])
        for curve in ("selectivity", "retention") if fleet.fishing else ("catchability",):
            for crab, by_year in _by_kind_of_crab(model, gear[fleet.name][curve][used]):
                for table in _by_period(model, years[used], by_year, crab):
                    yield table.assign(fleet=fleet.name, curve=curve)


def _molting(model: Model, found: Mapping[str, np.ndarray]) -> Iterator[pd.DataFrame]:
    years = np.arange(model.first_year, model.last_year + 1)
    for curve in ("molting", "maturing", "mature"):
        values = np.broadcast_to(found[curve], (len(years) + 1, *found[curve].shape[1:]))[:-1]
        for x, sex in enumerate(model.sexes):
            if np.ptp(values[:, x]) > 0 or (curve == "molting" and values[:, x].min() < 1):
                for table in _by_period(model, years, values[:, x], sex):
                    yield table.assign(curve=curve)


def _growth(model: Model, growth: np.ndarray, period: np.ndarray) -> Iterator[pd.DataFrame]:
    years, sizes = np.arange(model.first_year, model.last_year + 1), model.midpoints
    for x, sex in enumerate(model.sexes):
        n = model.last_bin.get(sex, model.n_bins)
        for matrix, members in _distinct(growth[period, x, :n, :n]):
            table = _tidy(matrix, "probability", size=sizes[:n], new_size=sizes[:n])
            yield table.assign(sex=sex, years=as_ranges(years[members].tolist()))


def _natural_mortality(model: Model, natural: np.ndarray) -> Iterator[pd.DataFrame]:
    years = np.arange(model.first_year, model.last_year + 1)
    for crab, by_year in _by_kind_of_crab(model, natural):
        for rate, bins in _distinct(by_year.T):
            whole = len(bins) == by_year.shape[1]
            sizes = "" if whole else f", size bins {as_ranges(i + 1 for i in bins)}"
            yield pd.DataFrame({"crab": crab + sizes, "year": years, "rate": rate})


def _fishing(model: Model, rates: Mapping[str, np.ndarray]) -> Iterator[pd.DataFrame]:
    years = np.arange(model.first_year, model.last_year + 1)
    for fleet in model.fleets:
        if fleet.fishing:
            for crab, rate in _by_kind_of_crab(model, rates[fleet.name][:-1]):
                yield pd.DataFrame({"fleet": fleet.name, "crab": crab, "year": years, "rate": rate})


def _capture_rates(model: Model, rates: Mapping[str, np.ndarray]) -> Iterator[pd.DataFrame]:
    """Of each sex's most heavily fished class. Seasons are numbered from 1."""
    years, seasons = range(model.first_year, model.last_year + 1), range(1, len(model.seasons) + 1)
    for fleet in model.fleets:
        by_sex = rates[fleet.name][:, :-1].max((3, 4))
        table = _tidy(by_sex, "rate", season=seasons, year=years, sex=model.sexes)
        yield table[table["rate"] > 0].assign(fleet=fleet.name)


def _directed_retention(model: Model, found: Mapping[str, Any]) -> list[np.ndarray]:
    """That of mature new-shell males, in each year that the first directed fishery was open."""
    name = next(fleet.name for fleet in model.fleets if fleet.directed and fleet.fishing)
    fished = found["rates"][name].sum(0)[:, 0, -1, 0] > 0
    return list(found["gear"][name]["retention"][fished, 0, -1, 0])


def _directed_f(model: Model, found: Mapping[str, Any]) -> np.ndarray:
    """On the scale of F_MSY: for males, fully selected or at the size where it is largest."""
    by_size = model.reference_points.f_is == "largest"
    total = np.zeros((model.last_year - model.first_year + 2, 1, 1, 1))
    for name in (fleet.name for fleet in model.fleets if fleet.directed):
        selected = found["gear"][name]["selectivity"][:, 0] if by_size else 1.0
        total = total + found["rates"][name].sum(0)[:, 0, ..., None] * selected
    return total.max((1, 2, 3))[:-1]


def _classes(model: Model) -> tuple[tuple[str, ...], ...]:
    maturity = ("immature", "mature") if model.tracks_maturity else ("all",)
    return model.sexes, maturity, ("new shell", "old shell") if model.tracks_shell else ("all",)


def _by_kind_of_crab(model: Model, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Split [year, sex, maturity, shell, ...] by sex, and by whatever else makes a difference."""
    _, maturities, shells = _classes(model)
    for x, sex in enumerate(model.sexes):
        own = values[:, x]
        by_maturity, by_shell = (own != own[:, :1]).any(), (own != own[:, :, :1]).any()
        for m, maturity in enumerate(maturities if by_maturity else [""]):
            for s, shell in enumerate(shells if by_shell else [""]):
                if own[:, m, s].any():
                    yield " ".join(filter(None, (maturity, shell, sex))), own[:, m, s]


def _by_period(
    model: Model, years: np.ndarray, by_year: np.ndarray, crab: str
) -> Iterator[pd.DataFrame]:
    n = model.last_bin.get("female" if crab.endswith("female") else "male", model.n_bins)
    for curve, members in _distinct(by_year[:, :n]):
        if curve.any():
            when = as_ranges(years[members].tolist())
            columns = {"crab": crab, "years": when, "size": model.midpoints[:n], "value": curve}
            yield pd.DataFrame(columns)


def _distinct(items: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """Each distinct item along the first axis, and where it occurs."""
    places: dict[bytes, list[int]] = {}
    for place, item in enumerate(items):
        places.setdefault(item.tobytes(), []).append(place)
    return [(items[members[0]], members) for members in places.values()]


def _tidy(values: np.ndarray, name: str, **axes: Any) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame({name: values.ravel()}, index=index).reset_index()


def _joined(tables: Iterator[pd.DataFrame]) -> pd.DataFrame:
    found = list(tables)
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame()
