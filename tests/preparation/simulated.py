"""A Tanner-like stock as a survey, observers and a laboratory would record it.

`python -m tests.preparation.simulated docs/examples/raw` writes the manual's example.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

STRATA = {"EAST": ("E166", 60_000.0), "WEST": ("W166", 40_000.0), "PRIB": ("W166", 10_000.0)}
CUT_INTERCEPT, CUT_SLOPE = -2.75, 1.2
Z50, SLOPE = 105.0, 0.09


def grams(size, sex=1):
    return np.where(sex == 1, 0.00027 * size**3.022134, 0.000441 * size**2.898686)


def hauls(random, years, stations):
    rows = [
        (year, f"{stratum[0]}-{station:02}", district, stratum, area)
        for year in years
        for stratum, (district, area) in STRATA.items()
        for station in range(stations)
    ]
    table = pd.DataFrame(rows, columns=["YEAR", "STATION_ID", "DISTRICT", "STRATUM", "TOTAL_AREA"])
    table.insert(0, "HAULJOIN", np.arange(1, len(table) + 1))
    place = table.groupby("YEAR").cumcount()
    return table.assign(
        AREA_SWEPT=random.uniform(0.011, 0.015, len(table)).round(5),
        LATITUDE=56 + place % 4 * 0.75,
        LONGITUDE=-163 - place // 4 % 8 * 2.0 - place // 32 * 0.1,
    )


def crab(random, n):
    """Sizes are uniform: 40 to 160 mm for males and 40 to 100 mm for females."""
    sex = random.choice([1, 2], n, p=[0.7, 0.3])
    size = np.floor(10 * random.uniform(40, np.where(sex == 1, 160, 100))) / 10
    mature = random.random(n) < expit(SLOPE * (size - np.where(sex == 1, Z50, 70)))
    shell = np.where(mature & (sex == 2) & (random.random(n) < 0.5), 3, 2)
    claw = CUT_INTERCEPT + CUT_SLOPE * np.log(size) + 0.2 * (mature - 0.5)
    return pd.DataFrame(
        {
            "SEX": sex,
            "SIZE": size,
            "SHELL_CONDITION": shell,
            "CLUTCH_SIZE": pd.Series(4 * mature, dtype="Int64").where(sex == 2),
            "CHELA_HEIGHT": pd.Series(np.exp(random.normal(claw, 0.035)).round(1)).where(sex == 1),
        }
    )


def specimens(random, tows, density, patchiness=1.0):
    """Catches are negative binomial about `density`, and large ones are subsampled by half."""
    mean = density * tows["AREA_SWEPT"].to_numpy()
    caught = random.poisson(mean * random.gamma(1 / patchiness, patchiness, len(tows)))
    factor = np.where(caught > 2 * mean.mean(), 2, 1)
    measured = random.binomial(caught, 1 / factor)
    table = crab(random, measured.sum())
    table.insert(0, "HAULJOIN", np.repeat(tows["HAULJOIN"].to_numpy(), measured))
    return table.assign(SAMPLING_FACTOR=np.repeat(factor, measured))


def molts(random, n, post_molt=(32.0, 101.0), scale=0.4):
    size = random.uniform(25, 110, n).round(1)
    mean = post_molt[0] * (size / 25) ** (np.log(post_molt[1] / post_molt[0]) / np.log(80 / 25))
    after = (size + random.gamma((mean - size) / scale, scale)).round(1)
    return pd.DataFrame({"sex": "male", "year": 2020, "premolt": size, "postmolt": after})


def fishery(random, years):
    """Observers count males by 10 mm class, and two thirds of the catch by weight is landed."""
    pots, counts, landings = [], [], []
    sizes = np.arange(105, 165, 10)
    for year in years:
        potlifts, caught = int(random.integers(60_000, 100_000)), random.poisson(900, len(sizes))
        pots.append((year, potlifts, 100))
        counts += [(year, "male", size, "new", n) for size, n in zip(sizes, caught, strict=True)]
        landings.append((year, round(2 / 3 * potlifts / 100 * caught @ grams(sizes) / 1e6)))
    return {
        "pots": pd.DataFrame(pots, columns=["year", "potlifts", "measure_pots"]),
        "observed": pd.DataFrame(counts, columns=["year", "sex", "size", "shell", "count"]),
        "landings": pd.DataFrame(landings, columns=["year", "biomass"]),
    }


def write_example(folder, stations=8, density=700.0, seed=1):
    """Returns the true density by year, in crab per square nautical mile."""
    random, years = np.random.default_rng(seed), np.arange(2013, 2025)
    by_year = pd.Series(density * np.exp(0.6 * np.sin((years - 2013) / 1.8)), years)
    tows = hauls(random, years, stations)
    tables = {
        "hauls": tows,
        "specimens": specimens(random, tows, by_year[tows["YEAR"]].to_numpy(), 0.6),
        "molts": molts(random, 40),
        **fishery(random, years[:-1]),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(Path(folder) / f"{name}.csv", index=False)
    return by_year


if __name__ == "__main__":
    write_example(sys.argv[1])
