"""A stock whose numbers at size are known without running it: 10, 20, 30 and 40 crab."""

import numpy as np
import pandas as pd

import crabjax

NUMBERS = np.array([10.0, 20, 30, 40])
SIZES = [55, 65, 75, 85]


def small_model(tables=None, **changes):
    settings = {
        "size_edges": [50, 60, 70, 80, 90],
        "parameters": {"f": {"start": 0.3}},
        "recruitment": {"numbers": 10},
        "initial": {"form": "given", "numbers": {"numbers": NUMBERS.tolist()}},
        "natural_mortality": {"rate": 0.2},
        "growth": {"form": "linear", "intercept": 9, "slope": 0, "scale": 1},
        "weights": {"weight": 1},
        "fleets": {
            "pot": {"directed": True, "gear": {"retention": 1}, "fishing": {"rate": "f"}},
            "survey": {"gear": {}},
        },
        "catch": {"pot": {}},
    }
    catch = pd.DataFrame({"series": "pot", "year": [2001, 2002, 2003], "value": 20.0, "cv": 0.1})
    return crabjax.build({**settings, **changes}, {"catch": catch, **(tables or {})})


def varied_model(**changes):
    """The same stock with its biology in parameters, so that every variant shares its programs."""
    parameters = {"f": 0.3, "m": 0.2, "z50": 70.0, "legal": 70.0, "recruits": 10.0, "step": 9.0}
    gear = {
        "selectivity": {"form": "logistic", "z50": "z50", "slope": 0.2},
        "retention": {"form": "logistic", "z50": "legal", "slope": 0.5},
        "handling_mortality": 0.3,
    }
    settings = {
        "parameters": {name: {"start": value} for name, value in parameters.items()},
        "recruitment": {"numbers": "recruits"},
        "natural_mortality": {"rate": "m"},
        "growth": {"form": "linear", "intercept": "step", "slope": 0, "scale": 1},
        "weights": {"weight": [1, 2, 3, 4]},
        "fleets": {"pot": {"directed": True, "gear": gear, "fishing": {"rate": "f"}}},
    }
    return small_model(**settings | changes)


def random_values(seed):
    """For `varied_model`. The stocks run from closed to well above B_MSY."""
    rng = np.random.default_rng(seed)
    limits = {"f": (0.05, 3), "m": (0.1, 0.4), "z50": (55, 72), "legal": (55, 75), "step": (6, 12)}
    values = {name: rng.uniform(*ends) for name, ends in limits.items()}
    return values | {"recruits": np.exp(rng.uniform(0, 5))}
