"""Residuals of catches, indices and size compositions, and tests of their pattern."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special, stats

Values = Float[np.ndarray, " observation"]
OUTLIER = 4.0  # a standardised residual this large is flagged
_MOST_EXTREME = 1e-15  # a tail probability that rounding can still tell from zero


def runs_test(residuals: Values) -> float:
    """The exact chance of so few runs of one sign, if the order were random.

    This is the one-sided test of Wald and Wolfowitz (1940). It is NaN with only one sign.
    """
    positive = residuals[residuals != 0] > 0
    above, below = int(positive.sum()), int((~positive).sum())
    if not (above and below):
        return np.nan
    runs = np.arange(2, 2 + (positive[1:] != positive[:-1]).sum())
    fewer, more = runs // 2 - 1, (runs - 1) // 2
    ways = special.comb(above - 1, fewer) * special.comb(below - 1, more)
    ways += special.comb(above - 1, more) * special.comb(below - 1, fewer)
    return min(1.0, float(ways.sum() / special.comb(above + below, above)))


def sdnr_limit(n: int) -> float:
    """The 95th percentile of the standard deviation of n standard normal residuals."""
    return float(np.sqrt(stats.chi2.ppf(0.95, n - 1) / (n - 1))) if n > 1 else np.nan


def effective_size(cells: pd.DataFrame) -> Values:
    """The size of a multinomial sample with the variance that each likelihood assumes."""
    n, theta = cells["sample_size"].to_numpy(float), cells["dispersion"].to_numpy(float)
    kinds = [cells["likelihood"] == name for name in ("dirichlet", "dirichlet_multinomial")]
    return np.select(kinds, [n + 1, (1 + theta * n) / (1 + theta)], n)


def pearson(cells: pd.DataFrame) -> Values:
    observed, predicted = (cells[name].to_numpy(float) for name in ("observed", "predicted"))
    variance = predicted * (1 - predicted) / effective_size(cells)
    return (observed - predicted) / np.sqrt(np.where(variance > 0, variance, np.nan))


def one_step_ahead(cells: pd.DataFrame, rng: np.random.Generator) -> Values:
    """Quantile residuals of each bin given the bins before it (Trijoulet et al. 2023).

    Unlike Pearson residuals they are independent and standard normal if the model is right.
    Counts are rounded to whole crab, so each quantile is drawn within its step. A bin has no
    residual once the rest of its sample is determined, as the last bin always is.
    """
    observed, predicted = (cells[name].to_numpy(float) for name in ("observed", "predicted"))
    n, theta = cells["sample_size"].to_numpy(float), cells["dispersion"].to_numpy(float)
    counts, counts_left, later, observed_left = np.zeros((4, len(cells)))
    for bins in cells.groupby("sample").indices.values():
        counts[bins] = _whole_counts(observed[bins], n[bins[0]])
        counts_left[bins] = _from_here_on(counts[bins])
        later[bins[:-1]] = _from_here_on(predicted[bins])[1:]
        observed_left[bins] = _from_here_on(observed[bins])

    continuous = (cells["likelihood"] == "dirichlet").to_numpy()
    dispersed = (cells["likelihood"] == "dirichlet_multinomial").to_numpy()
    open_ = (later > 0) & (predicted > 0) & (np.where(continuous, observed_left, counts_left) > 0)
    below, step = np.full((2, len(cells)), np.nan)

    i = open_ & continuous
    share = observed[i] / observed_left[i]
    below[i], step[i] = stats.beta.cdf(share, n[i] * predicted[i], n[i] * later[i]), 0
    i = open_ & dispersed
    shapes = (counts_left[i], (theta * n * predicted)[i], (theta * n * later)[i])
    below[i] = stats.betabinom.cdf(counts[i] - 1, *shapes)
    step[i] = stats.betabinom.pmf(counts[i], *shapes)
    i = open_ & ~continuous & ~dispersed
    trials = (counts_left[i], predicted[i] / (predicted[i] + later[i]))
    below[i], step[i] = stats.binom.cdf(counts[i] - 1, *trials), stats.binom.pmf(counts[i], *trials)

    quantile = below + rng.uniform(size=len(cells)) * step
    return special.ndtri(np.clip(quantile, _MOST_EXTREME, 1 - _MOST_EXTREME))


def _from_here_on(values: Values) -> Values:
    return np.cumsum(values[::-1])[::-1]


def _whole_counts(proportions: Values, sample_size: float) -> Values:
    """Round by largest remainders, which keeps the total."""
    total = max(1, round(sample_size))
    counts, remainders = np.divmod(total * proportions + 1e-9, 1)
    counts[np.argsort(-remainders, kind="stable")[: total - int(counts.sum())]] += 1
    return counts


def mean_sizes(cells: pd.DataFrame) -> pd.DataFrame:
    """Observed and predicted mean size in each sample of each series (Francis 2011)."""
    size, observed, predicted = cells["size"], cells["observed"], cells["predicted"]
    moments = cells[["series", "group", "fleet", "year", "sample", "fitted"]].assign(
        observed_share=observed,
        share=predicted,
        observed=observed * size,
        predicted=predicted * size,
        square=predicted * size**2,
        crab=observed * effective_size(cells),
    )
    keys = ["series", "group", "fleet", "year", "sample", "fitted"]
    sums = moments.groupby(keys, sort=False).sum().query("observed_share > 0 and share > 0")
    table = pd.DataFrame(
        {
            "observed": sums["observed"] / sums["observed_share"],
            "predicted": sums["predicted"] / sums["share"],
        }
    )
    variance = sums["square"] / sums["share"] - table["predicted"] ** 2
    # A sample that is compressed into one bin says nothing about mean size.
    table["sd"] = (variance.where(variance > 1e-9 * table["predicted"] ** 2) / sums["crab"]) ** 0.5
    table["residual"] = table["observed"] - table["predicted"]
    table["standardised"] = table["residual"] / table["sd"]
    return table.reset_index()


def statistics(residuals: pd.DataFrame) -> pd.DataFrame:
    """For each kind and series, from the columns `year`, `residual` and `standardised`."""
    rows = []
    usable = residuals[np.isfinite(residuals["standardised"].to_numpy(float))]
    for (kind, series), table in usable.groupby(["kind", "series"], sort=False):
        table = table.sort_values("year", kind="stable")
        z, n = table["standardised"].to_numpy(float), len(table)
        spread = (z.std(ddof=1) if n > 1 else np.nan, sdnr_limit(n), np.median(np.abs(z)))
        rmse = np.sqrt(np.mean(table["residual"].to_numpy(float) ** 2))
        # Bins have no order in time, so the runs test of a composition is that of its mean size.
        runs = np.nan if kind == "size_compositions" else runs_test(z)
        rows.append((kind, series, n, z.mean(), *spread, rmse, runs, (abs(z) >= OUTLIER).sum()))
    columns = "kind series n mean sdnr sdnr_limit median_absolute rmse runs_p outliers"
    return pd.DataFrame(rows, columns=columns.split())
