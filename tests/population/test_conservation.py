"""No crab is made or lost, whatever the model's shape."""

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.population.problem import build_engine, build_scope
from tests.population.running import once

YEARS = [2001, 2002, 2003]
GROWTH = ["gamma_increment", "gamma_density", "gamma_size", "normal_increment"]


def random_settings(rng):
    def coin():
        return bool(rng.integers(2))

    n_bins, n_seasons = int(rng.integers(3, 9)), int(rng.integers(1, 5))
    shares = rng.dirichlet(np.ones(n_seasons)).tolist()
    seasons = {f"s{j}": {"mortality_share": s, "recapture": coin()} for j, s in enumerate(shares)}
    for event in ("mating", "molt", "recruit"):
        seasons[rng.choice(list(seasons))][event] = True

    def curve(sign=1):
        return {
            "form": "logistic",
            "z50": rng.uniform(50, 120),
            "slope": sign * rng.uniform(0, 0.3),
        }

    fleets = {
        f"fleet{k}": {
            "directed": k == 0,
            "gear": {
                "selectivity": curve(),
                "retention": curve(),
                "handling_mortality": rng.random(),
            },
            "fishing": {
                "years": "all",
                "season": str(rng.choice(list(seasons))),
                "rate": rng.uniform(0, 3),
            },
        }
        for k in range(rng.integers(1, 4))
    }
    sexes, matures = ["male", "female"][: 1 + coin()], coin()
    maturing = {"maturing": {"probability": curve()}, "terminal": coin()} if matures else {}
    growth = {"form": "linear", "intercept": rng.uniform(5, 20), "slope": rng.uniform(0, 0.1)}
    growth |= {"scale": rng.uniform(0.5, 3), "distribution": GROWTH[rng.integers(4)]}
    return {
        "size_edges": {"from": 50, "to": 50 + 10 * n_bins, "by": 10},
        "sexes": sexes,
        "tracks_maturity": matures,
        "tracks_shell": coin(),
        "seasons": seasons,
        "recruitment": {"numbers": 0},
        "initial": {"form": "given", "numbers": {"numbers": rng.uniform(0, 9, n_bins).tolist()}},
        "natural_mortality": {"rate": rng.uniform(0.05, 1, n_bins).tolist()},
        "growth": {**growth, "reach": int(rng.integers(2, n_bins + 1))},
        "molting": {"probability": {"probability": curve(-1)}, **maturing},
        "weights": {"weight": 1},
        "fleets": fleets,
        "catch": {
            f"{name} {fate}": {"fleet": name, "fate": fate, "measure": "numbers"}
            for name in fleets
            for fate in ("retained", "discarded")
        },
    }


def natural_deaths(model, numbers):
    """By the Baranov equation, from the settings alone. `numbers` is [season, ..., size]."""

    def at_size(curve):
        return 1 / (1 + np.exp(-curve.slope * (model.midpoints - curve.z50)))

    deaths = 0.0
    for season, present in zip(model.seasons, numbers, strict=True):
        natural = removal = season.mortality_share * np.array(model.natural_mortality[0].rate)
        for fleet in (f for f in model.fleets if f.fishing[0].season == season.name):
            gear = fleet.gear[0]
            kept = at_size(gear.retention)
            leaves = kept + gear.handling_mortality * (1 - kept) if season.recapture else 1.0
            removal = removal + fleet.fishing[0].rate * at_size(gear.selectivity) * leaves
        deaths += (present * natural * -np.expm1(-removal) / removal).sum()
    return deaths


@pytest.mark.parametrize("seed", range(12))
def test_the_starting_numbers_are_the_survivors_plus_the_deaths_by_each_cause(seed):
    settings = random_settings(np.random.default_rng(seed))
    rows = [(name, year, 1.0, 0.1) for name in settings["catch"] for year in YEARS]
    catch = pd.DataFrame(rows, columns=["series", "year", "value", "cv"])
    model = crabjax.build(settings, {"catch": catch})
    engine, data, _ = build_engine(build_scope(model))

    def run(data):
        state = engine.state(np.zeros(0), data)
        views = engine.views(state, data["last_year"])
        return state.numbers, engine.likelihoods["totals"].expected(state, views)[0]

    numbers, caught = once(run, data)
    retained, discarded = caught.reshape(len(model.fleets), 2, len(YEARS)).transpose(1, 0, 2)
    handling = np.array([fleet.gear[0].handling_mortality for fleet in model.fleets])
    by_fishing = retained.sum(0) + handling @ discarded
    for row, fished in enumerate(by_fishing):
        start, survivors = numbers[0][row].sum(), numbers[0][row + 1].sum()
        natural = natural_deaths(model, [season[row] for season in numbers])
        assert min(survivors, natural, fished) > 0
        assert survivors + natural + fished == pytest.approx(start, rel=1e-12)
