"""A spatio-temporal index from a survey's stations, in place of the design-based one."""

import pandas as pd

from crabjax.errors import InputError
from crabjax.formats.tables.read import TableSource
from crabjax.preparation.crab import Biology, Tables, remark
from crabjax.preparation.design import station_densities
from crabjax.preparation.recipe import SpatialIndex

KM2_PER_SQUARE_MILE = 1.852**2  # nautical, which is the unit of crabpack's areas


def spatial_tables(
    series: str,
    index: SpatialIndex,
    biology: Biology,
    stations: pd.DataFrame,
    crab: pd.DataFrame,
    grid: TableSource | None,
    seed: int,
) -> Tables:
    """Without a `grid`, the index covers the strata's area in the year that had the most."""
    from crabjax.assessment import survey_index  # only this step needs JAX

    density = station_densities(stations, crab, biology.amounts(series, crab, index, index.measure))
    hauls = stations[["year", "longitude", "latitude"]].assign(
        response=density / KM2_PER_SQUARE_MILE
    )
    area = stations.groupby("year")["expansion"].sum().max() * KM2_PER_SQUARE_MILE
    settings = index.model_dump(
        exclude={"sex", "maturity", "shell", "from_size", "below_size", "measure", "grid"}
    )
    settings |= {"area": area if grid is None else None}
    try:
        found = survey_index.index(
            hauls.assign(area_swept=1.0), grid, seed=seed, progress=False, **settings
        )
    except InputError as error:
        raise InputError(f"{series}: {error}") from None
    for check in found.checks:
        if not check.passed:
            raise InputError(f"{series}: the spatial model failed. {check.finding} {check.advice}")
        if check.warning and check.name != "input":
            remark(f"{series}: {check.finding} {check.advice}")
    label = {"series": series, "measure": index.measure}
    return {
        "indices": found.tables["survey"].assign(**label),
        "spatial_estimates": found.index.assign(**label),
        "spatial_parameters": found.tables["derived"].assign(series=series),
        **{
            f"spatial_{name}": found.tables[name].assign(series=series)
            for name in ("vertices", "triangles")
        },
    }
