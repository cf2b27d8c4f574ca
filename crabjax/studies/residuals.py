"""Residuals of catches, indices and size compositions, and tests of their pattern."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special, stats

from crabjax.errors import require_seed
from crabjax.inference.checks import Check, listing
from crabjax.population.problem import predictions_of
from crabjax.results.calls import public
from crabjax.results.fit import Evaluation
from crabjax.results.study import Study, running, size_structured

Values = Float[np.ndarray, " observation"]
OUTLIER = 4.0  # a standardised residual this large is flagged
_MOST_EXTREME = 1e-15  # a tail probability that rounding can still tell from zero
_FEWEST_SAMPLES = 3  # for a variance worth multiplying by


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


@dataclass(frozen=True, eq=False)
class Residuals(Study[Evaluation]):
    TABLES = ("statistics", "sample_sizes", "totals", "compositions", "mean_sizes")

    totals: pd.DataFrame = field(repr=False)  # catches and indices
    compositions: pd.DataFrame = field(repr=False)

    @cached_property
    def mean_sizes(self) -> pd.DataFrame:
        return mean_sizes(self.compositions)

    @cached_property
    def sample_sizes(self) -> pd.DataFrame:
        return sample_sizes(self.compositions[self.compositions["fitted"]])

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """For each fitted series. Those of compositions use the one-step-ahead residuals."""
        cells = self.compositions
        cells = cells.assign(
            kind="size_compositions",
            residual=cells["observed"] - cells["predicted"],
            standardised=cells["osa"],
        )
        tables = (self.totals, cells, self.mean_sizes.assign(kind="mean_size"))
        return statistics(pd.concat([t[t["fitted"]] for t in tables], ignore_index=True))

    def _checks(self) -> Iterator[Check]:
        yield from large_residuals(self.totals[self.totals["fitted"]])
        yield from pattern_checks(self.statistics)

    def _findings(self) -> dict[str, Any]:
        return {"statistics": self.statistics, "sample_sizes": self.sample_sizes}


def large_residuals(rows: pd.DataFrame) -> Iterator[Check]:
    """Of catches and indices."""
    large = rows[rows["standardised"].abs() > OUTLIER]
    large = large.sort_values("standardised", key=abs, ascending=False)
    if len(large):
        facts = large[["series", "kind", "year", "standardised"]].to_numpy()
        named = listing(("{} ({}) in {}, {:+.1f}".format(*row) for row in facts), 3)
        finding = f"Residuals are over {OUTLIER:g} standard deviations for {named}."
        advice = "Check these rows, and whether the model can follow them."
        yield Check("large_residual", True, finding, advice, warning=True)


def pattern_checks(table: pd.DataFrame) -> Iterator[Check]:
    """Warnings from a table of residuals' statistics."""
    for name, flagged, finding, advice in (
        (
            "runs",
            (table["runs_p"] < 0.05) & (table["kind"] != "catch"),
            "Residuals run in streaks of one sign for",
            "The model misses a change over time in these data.",
        ),
        (
            "sdnr",
            table["sdnr"] > table["sdnr_limit"],
            "Residuals are more spread than their stated errors allow for",
            "These data may have too much weight.",
        ),
    ):
        if flagged.any():
            names = listing((table["series"] + " (" + table["kind"] + ")")[flagged])
            yield Check(name, True, f"{finding} {names}.", advice, warning=True)


@public
def residuals(
    fit: Evaluation, *, seed: int = 0, device: str | None = None, out: str | Path | None = None
) -> Residuals:
    """Residuals of catches, indices and size compositions, with tests of their pattern."""
    require_seed(seed)
    model = size_structured(fit.model, "this analysis of residuals")
    with running(fit, "residuals", device, None, out, False, seed=seed) as run:
        predictions = predictions_of(model, fit.setup.start)
        totals, cells = (predictions.predicted(fit.point.x, t) for t in ("totals", "compositions"))
    totals = totals.assign(standardised=totals["residual"] / totals["sd"]).drop(columns="position")
    osa = one_step_ahead(cells, np.random.default_rng(seed))
    cells = cells.assign(pearson=pearson(cells), osa=osa)
    return run.finish(Residuals(fit, totals, cells))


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
