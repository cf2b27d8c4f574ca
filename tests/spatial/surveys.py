"""A small simulated survey."""

import numpy as np
import pandas as pd


def survey(years=(2020, 2021, 2023), side=8, seed=0):
    """Hauls and a grid. Density has a ridge that moves with the years, and depth runs north."""
    rng, (x, y) = np.random.default_rng(seed), 30.0 * np.mgrid[:side, :side].reshape(2, -1)
    grid = pd.DataFrame({"x": x, "y": y, "depth": y / y.max() - 0.5, "area": 900.0})
    grid["region"] = np.where(x < x.mean(), "west", "east")
    hauls = pd.concat(
        [grid.drop(columns="area").assign(year=year) for year in years], ignore_index=True
    )
    ridge = 1.5 * np.cos((hauls["x"] - 25 * (hauls["year"] - 2020)) / 45) + np.sin(hauls["y"] / 40)
    hauls["area_swept"] = rng.uniform(0.04, 0.06, len(hauls))
    mean = hauls["area_swept"] * np.exp(3.5 + ridge)
    return hauls.assign(response=rng.gamma(rng.poisson(mean**0.5), mean**0.5)), grid
