"""The stock's accounts: the crab alive at the start of each year, and those that fleets kill."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from crabjax.inference.problem import Data
from crabjax.model.stock import Model
from crabjax.population.indexing.stock import State
from crabjax.population.problem import Engine


def arrays(engine: Engine, state: State, data: Data) -> dict[str, Any]:
    """Biomass is [year, sex, size], and each fleet's catch [year, sex]."""
    start, mating = state.numbers[0], state.numbers[engine.stock.calendar.mating]
    seasons = zip(state.numbers, state.mortality, strict=False)
    exposed = [numbers * state.weight * own.exposure for numbers, own in seasons]
    retained, discarded = {}, {}
    for name, gear in engine.gear.items():
        rates = state.values(engine.rates[name])[..., None]
        caught = state.curves(gear.selectivity) * state.curves(gear.availability)
        caught *= sum(rate * own for rate, own in zip(rates, exposed, strict=True))
        kept = state.curves(gear.retention) * state.values(gear.max_landed)[..., None]
        dying = (1 - kept) * state.values(gear.handling_mortality)[..., None]
        retained[name], discarded[name] = ((caught * part).sum((2, 3, 4)) for part in (kept, dying))
    future, averages = engine.reference_points.future(state, data), engine.reference_points.averages
    rates = future.fishing.fully_selected / jnp.where(averages.directed, future.mean_f, 1.0)
    return {
        "mean_fishing": {k: rates @ (averages.fleet == f) for f, k in enumerate(averages.fleets)},
        "biomass": (start * state.weight).sum((2, 3)),
        "mature": (start * state.ogive)[:, :, -1].sum((2, 3)),
        "mature_biomass": (start * state.weight * state.ogive)[:, :, -1].sum((2, 3)),
        "mature_at_mating": (mating * state.ogive)[:, :, -1].sum((2, 3)),
        "recruits": state.recruits,
        "retained": retained,
        "discarded": discarded,
    }


def tables(
    model: Model, found: Mapping[str, Any], numbers: np.ndarray, legal: np.ndarray
) -> dict[str, pd.DataFrame]:
    """`numbers` are [year, sex, size], and `legal` is the legal share of males by size."""
    years = np.arange(model.first_year, model.last_year + 2)
    catch = pd.concat(
        pd.DataFrame(
            {"fleet": fleet.name, "sex": sex, "year": years[:-1]}
            | {"retained": found["retained"][fleet.name][:-1, x]}
            | {"discard_mortality": found["discarded"][fleet.name][:-1, x]}
        )
        for fleet in model.fleets
        if fleet.fishing
        for x, sex in enumerate(model.sexes)
    ).reset_index(drop=True)
    killed = catch.assign(killed=catch["retained"] + catch["discard_mortality"])
    total, of_males = (
        rows.groupby("year")[["retained", "killed"]].sum().reindex(years)
        for rows in (killed, killed[killed["sex"] == "male"])
    )
    survey_mmb = found["mature_biomass"][:, 0]
    abundance = {
        "year": years,
        "males": numbers[:, 0].sum(1),
        "mature_males": found["mature"][:, 0],
        "legal_males": numbers[:, 0] @ legal,
        "male_biomass": found["biomass"][:, 0].sum(1),
        "survey_mmb": survey_mmb,
        "legal_biomass": found["biomass"][:, 0] @ legal,
        "mature_males_at_mating": _in_model_years(found["mature_at_mating"][:, 0]),
        **{
            f"{sex}_recruits": _in_model_years(found["recruits"][:, x])
            for x, sex in enumerate(model.sexes)
        },
        "retained_catch": total["retained"].to_numpy(),
        "total_catch": total["killed"].to_numpy(),
        "exploitation_rate": of_males["killed"].to_numpy() / _positive(survey_mmb),
    }
    # A directed fleet's rate is its share of the directed F, which the control rule sets.
    means = [
        (f.name, f.directed, float(found["mean_fishing"].get(f.name, 0))) for f in model.fleets
    ]
    return {
        "abundance": pd.DataFrame(abundance),
        "catch_mortality": catch,
        "mean_fishing": pd.DataFrame(means, columns=["fleet", "directed", "rate"]),
    }


def legal_share(model: Model, retention: Sequence[np.ndarray]) -> np.ndarray:
    """From `legal_size`; or else the last of these curves of retention, scaled to a top of 1."""
    edges, size = np.asarray(model.size_edges), model.reference_points.legal_size
    if size is not None:
        return np.clip((edges[1:] - size) / np.diff(edges), 0, 1)
    kept = [curve for curve in retention if curve.any()]
    return kept[-1] / kept[-1].max() if kept else np.full(model.n_bins, np.nan)


def _in_model_years(by_year: np.ndarray) -> np.ndarray:
    """The year after the last has only its start."""
    return np.append(by_year[:-1], np.nan)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)
