"""A stratified survey: hauls to stations, and stations to totals with their errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

STATION = ["year", "stratum", "station"]


def stations_of(hauls: pd.DataFrame) -> pd.DataFrame:
    """A row for each station in each year, with the area that it stands for."""
    kept = hauls.columns.intersection(["district", "area", "latitude", "longitude"])
    stations = hauls.groupby(STATION, as_index=False)[list(kept)].first()
    count = stations.groupby(["year", "stratum"])["station"].transform("size")
    return stations.assign(expansion=stations["area"] / count)


def at_stations(crab: pd.DataFrame, hauls: pd.DataFrame, retows: str) -> pd.DataFrame:
    """The crab that count, each with its `station`'s position and the density it `stands_for`.

    Repeat hauls at a station are averaged. With `retows` of "females", a resurvey tow replaces
    the first tows for females and does not count for other crab.
    """
    station = hauls.groupby(STATION).ngroup().to_numpy()
    retow = hauls["retow"].to_numpy()
    counts: dict[bool, np.ndarray] = dict.fromkeys((False, True), np.ones(len(hauls)))  # by female
    if retows == "females":
        has_retow, has_first = (np.bincount(station, tows)[station] > 0 for tows in (retow, ~retow))
        counts = {False: 1.0 * (~retow | ~has_first), True: 1.0 * (retow | ~has_retow)}
    per_area = {
        female: used / np.bincount(station, used)[station] / hauls["area_swept"].to_numpy()
        for female, used in counts.items()
    }
    haul = pd.Index(hauls["haul"]).get_indexer(pd.Index(crab["haul"]))
    weight = np.where(crab["sex"] == "female", per_area[True][haul], per_area[False][haul])
    placed = crab.assign(station=station[haul], stands_for=weight * crab["sampling_factor"])
    return placed[(haul >= 0) & (weight > 0)]


def station_densities(
    stations: pd.DataFrame, crab: pd.DataFrame, amounts: np.ndarray
) -> Float[np.ndarray, " station"]:
    """`crab` comes from `at_stations`. A station that no crab names has a density of zero."""
    return np.bincount(crab["station"], amounts * crab["stands_for"], len(stations))


@dataclass(frozen=True)
class Year:
    """One year's stations."""

    year: int
    rows: Int[np.ndarray, " station"]  # their positions among all the stations
    expansion: Float[np.ndarray, " station"]
    stratum: np.ndarray

    def resampled(self, replicates: int, seed: int) -> Float[np.ndarray, "replicate station"]:
        """Expansions under a bootstrap of stations within strata.

        Drawing n - 1 of n stations (Rao and Wu 1988) makes the variance that of the design.
        Each year has its own stream, so a new survey leaves earlier intervals as they were.
        """
        random = np.random.default_rng([seed, self.year])
        expansions = np.tile(self.expansion, (replicates, 1))
        for name in dict.fromkeys(self.stratum):
            members = np.flatnonzero(self.stratum == name)
            if (n := len(members)) > 1:
                drawn = random.integers(n, size=(replicates, n - 1))
                cells = drawn + n * np.arange(replicates)[:, None]
                times = np.bincount(cells.ravel(), minlength=replicates * n)
                expansions[:, members] *= times.reshape(replicates, n) * (n / (n - 1))
        return expansions


def years_of(stations: pd.DataFrame) -> list[Year]:
    year, expansion, stratum = (
        stations[key].to_numpy() for key in ("year", "expansion", "stratum")
    )
    rows = {int(one): np.flatnonzero(year == one) for one in np.unique(year)}
    return [Year(one, own, expansion[own], stratum[own]) for one, own in rows.items()]


def by_stratum(stations: pd.DataFrame, density: Float[np.ndarray, " station"]) -> pd.DataFrame:
    """Area times mean density, and its error with no finite-population correction."""
    strata = stations.assign(density=density).groupby(["year", "district", "stratum"])
    area, count = strata["area"].first(), strata.size()
    variance = area**2 * strata["density"].var(ddof=1) / count
    estimate = area * strata["density"].mean()
    columns = {"area": area, "stations": count, "estimate": estimate, "se": variance**0.5}
    return pd.DataFrame(columns).reset_index()
