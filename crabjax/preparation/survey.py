"""Design-based indices and size compositions, with bootstrap intervals and sample sizes."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from crabjax.errors import InputError
from crabjax.model.ranges import as_ranges
from crabjax.preparation.compositions import Composition, stacked
from crabjax.preparation.crab import Biology, Tables, remark
from crabjax.preparation.design import Year, by_stratum, station_densities, years_of
from crabjax.preparation.recipe import Survey

MOST_RESAMPLED = 50_000_000  # replicates times one year's stations


def survey_tables(
    name: str,
    survey: Survey,
    biology: Biology,
    stations: pd.DataFrame,
    crab: pd.DataFrame,
    seed: int,
) -> Tables:
    _check_design(name, stations, survey.replicates)
    station, n_stations = crab["station"].to_numpy(), len(stations)
    densities = {
        series: station_densities(
            stations, crab, biology.amounts(series, crab, index, index.measure)
        )
        for series, index in survey.indices.items()
    }
    compositions = [
        Composition.of(series, sizes, biology, crab, station, n_stations)
        for series, sizes in survey.size_compositions.items()
    ]
    tails = [(1 - survey.level) / 2, (1 + survey.level) / 2]
    limits: dict[str, list[np.ndarray]] = {series: [] for series in densities}
    sizes = []
    for year in years_of(stations):
        resampled = year.resampled(survey.replicates, seed)
        for series, density in densities.items():
            limits[series].append(np.quantile(resampled @ density[year.rows], tails))
        sizes += [
            _sizes(one, survey.size_compositions[one.name].sample_size, year, resampled)
            for one in compositions
            if one.numbers[year.rows].any()
        ]

    estimates, strata = [], []
    for series, density in densities.items():
        label = {"series": series, "measure": survey.indices[series].measure}
        parts = by_stratum(stations, density)
        years = parts.assign(variance=parts["se"] ** 2).groupby("year")
        total, se = years["estimate"].sum(), years["variance"].sum() ** 0.5
        lower, upper = np.transpose(limits[series])
        with_crab = stations.assign(crab=density > 0).groupby("year")["crab"].sum()
        columns = {"estimate": total, "se": se, "cv": se / total, "lower": lower, "upper": upper}
        counts = {"stations": years["stations"].sum(), "stations_with_crab": with_crab}
        estimates.append(pd.DataFrame({**label, **columns, **counts}).reset_index())
        strata.append(parts.assign(**label))
    return {
        "indices": stacked(estimates).rename(columns={"estimate": "value"}),
        "size_compositions": stacked([rows for rows, _ in sizes]),
        "survey_estimates": stacked(estimates),
        "survey_strata": stacked(strata),
        "sample_sizes": pd.DataFrame([sample for _, sample in sizes]),
    }


def _sizes(
    composition: Composition, sample_size: float | str, year: Year, resampled: np.ndarray
) -> tuple[pd.DataFrame, dict[str, object]]:
    at_size, measured = composition.numbers[year.rows], composition.measured[year.rows].sum()
    numbers = np.tensordot(year.expansion, at_size, 1)
    replicates = resampled @ at_size.reshape(len(at_size), -1)
    effective = effective_sample_size(numbers.ravel(), replicates)
    if isinstance(sample_size, str):
        # One station with crab gives the same composition in every replicate.
        sample_size = 1.0 if np.isnan(effective) else min(effective, measured)
    sample = {"measured": measured, "sample_size": sample_size, "effective": effective}
    label = {"series": composition.name, "year": year.year}
    return composition.rows(year.year, numbers, sample_size), {**label, **sample}


def effective_sample_size(
    numbers: Float[np.ndarray, " cell"], replicates: Float[np.ndarray, "replicate cell"]
) -> float:
    """The size of a multinomial sample whose proportions would vary as the replicates' do."""
    share, totals = numbers / numbers.sum(), replicates.sum(1, keepdims=True)
    caught = totals[:, 0] > 0
    error = ((replicates[caught] / totals[caught] - share) ** 2).sum(1).mean()
    return float(share @ (1 - share) / error) if error > 1e-20 else np.nan


def _check_design(name: str, stations: pd.DataFrame, replicates: int) -> None:
    if (most := stations.groupby("year").size().max()) * replicates > MOST_RESAMPLED:
        raise InputError(
            f"{name}: {most:,} stations in a year allow at most {MOST_RESAMPLED // most:,} "
            "replicates. Set 'replicates' lower."
        )
    counts = stations.groupby(["stratum", "year"]).size().reset_index(name="stations")
    for stratum, lone in counts[counts["stations"] == 1].groupby("stratum"):
        remark(
            f"{name}: stratum {stratum} has one station in {as_ranges(lone['year'])}, so it adds "
            "no variance and the CV is too small."
        )
