"""Sample sizes of compositions that agree with how well the model fits them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from crabjax.model.stock import Model
from crabjax.studies.residuals import effective_size, mean_sizes

METHODS = ("francis", "mcallister-ianelli")
_FEWEST_SAMPLES = 3  # for a variance worth multiplying by


def sample_sizes(cells: pd.DataFrame) -> pd.DataFrame:
    """For each group of joined series, the multiplier of its sample sizes by each method.

    Francis (2011, TA1.8): one over the variance of the standardised residuals of mean size.
    McAllister and Ianelli (1997): the harmonic mean of the effective sizes over the mean input.
    """
    predicted = cells["predicted"]
    sums = cells.assign(
        variance=predicted * (1 - predicted),
        error=(cells["observed"] - predicted) ** 2,
        assumed=effective_size(cells),
    ).groupby(["group", "sample"], sort=False)
    samples = sums[["sample_size", "assumed"]].first()
    samples["effective"] = sums["variance"].sum() / sums["error"].sum()
    by_group = samples[samples["effective"] > 0].groupby("group", sort=False)
    harmonic = by_group["effective"].agg(lambda n: 1 / np.mean(1 / n))
    spread = mean_sizes(cells).groupby("group")["standardised"].var()
    table = pd.DataFrame(
        {
            "samples": by_group.size(),
            "input_n": by_group["sample_size"].mean(),
            "effective_n": harmonic,
            "francis": (1 / spread).reindex(harmonic.index),
            "mcallister_ianelli": harmonic / by_group["assumed"].mean(),
        }
    )
    table.loc[table["samples"] < _FEWEST_SAMPLES, "francis"] = np.nan
    return table.rename_axis("series").reset_index()


def with_sample_sizes(model: Model, multipliers: Mapping[str, float]) -> Model:
    """The model with each group's input sample sizes multiplied."""
    table = model.tables["size_compositions"]
    of_series = {
        series.name: multipliers.get(series.joined_to or series.name, 1.0)
        for series in model.size_compositions
    }
    scaled = table.assign(sample_size=table["sample_size"] * table["series"].map(of_series))
    return model.but(tables={**model.tables, "size_compositions": scaled})
