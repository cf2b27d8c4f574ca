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
