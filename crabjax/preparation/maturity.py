"""Male maturity from chela heights: the cut line, yearly ogives and their logistic curves."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import expit
from scipy.stats import norm

from crabjax.errors import InputError
from crabjax.preparation.crab import Shares, Tables, midpoints
from crabjax.preparation.recipe import Chelae, CutLine
from crabjax.preparation.regression import fit_glm

_FEWEST_FOR_A_MIXTURE = 50
_LEAST_SEPARATION = 2.0  # in residual standard deviations; closer groups have one mode


@dataclass(frozen=True)
class Ogive:
    z50: float
    slope: float

    def __call__(self, crab: pd.DataFrame) -> Shares:
        """The molt to maturity is the last, so a male with an old shell is mature."""
        share = expit(self.slope * (crab["size"].to_numpy() - self.z50))
        return np.select([crab["shell"] == "new", crab["shell"] == "old"], [share, 1.0], np.nan)


def maturity_tables(
    chelae: Chelae, size_edges: tuple[float, ...], stations: pd.DataFrame, crab: pd.DataFrame
) -> tuple[Tables, Ogive | None]:
    """The share of new-shell males that are mature, and the curve through all the years."""
    source = crab.attrs["source"]
    edges = np.asarray(chelae.edges or np.arange(size_edges[0], size_edges[-1] + 10 - 1e-9, 10))
    inside = (crab["exact_size"] >= edges[0]) & (crab["exact_size"] < edges[-1])
    males = crab[(crab["sex"] == "male") & (crab["shell"] == "new") & inside]
    where = stations.iloc[males["station"]]
    size, height = males["exact_size"].to_numpy(), males["chela_height"].to_numpy()
    classified, bins = ~np.isnan(height), np.searchsorted(edges, size, "right") - 1
    if not classified.any():
        raise InputError(f"{source}: maturity needs new-shell males with a CHELA_HEIGHT.")

    line = chelae.cut_line
    if chelae.ratio is not None:
        cut = size * np.broadcast_to(chelae.ratio, len(edges) - 1)[bins]
    else:
        line = line or dividing_line(np.log(size[classified]), np.log(height[classified]), source)
        cut = np.exp(line.intercept) * size**line.slope
    cells = pd.DataFrame(
        {
            "year": where["year"].to_numpy(),
            "district": where["district"].to_numpy(),
            "size": midpoints(edges.tolist())[bins],
            "abundance": males["stands_for"].to_numpy() * where["expansion"].to_numpy(),
            "sample_size": classified,
            "mature": height >= cut,
        }
    )
    shares = _over_districts(cells.groupby(["year", "size", "district"]).sum())
    curves = [{"years": "all", **_logistic(shares)}]
    curves += [{"years": str(year), **_logistic(rows)} for year, rows in shares.groupby("year")]
    tables = {"maturity": shares, "maturity_curves": pd.DataFrame(curves)}
    if line is not None:
        tables["cut_line"] = pd.DataFrame([dict(line)])
    for table in tables.values():
        table.insert(0, "series", chelae.series)
    pooled = tables["maturity_curves"].iloc[0]
    return tables, None if np.isnan(pooled["z50"]) else Ogive(pooled["z50"], pooled["slope"])


def _over_districts(cells: pd.DataFrame) -> pd.DataFrame:
    """Each district's share counts by its abundance at that size, if any crab were classified."""
    cells = cells[cells["sample_size"] > 0]
    mature = cells["abundance"] * (cells["mature"] / cells["sample_size"])
    sums = cells.assign(mature=mature).groupby(["year", "size"]).sum()
    return (
        sums[["sample_size"]].assign(mature_share=sums["mature"] / sums["abundance"]).reset_index()
    )


def _logistic(rows: pd.DataFrame) -> dict[str, float]:
    size, share, n = (rows[key].to_numpy(float) for key in ("size", "mature_share", "sample_size"))
    # Without an overlap of the two groups the slope is infinite.
    overlap = size[share < 1].max(initial=-np.inf) > size[share > 0].min(initial=np.inf)
    counts, design = np.c_[share * n, (1 - share) * n], np.c_[np.ones(len(size)), size]
    fit = fit_glm(counts, design, "Binomial") if overlap else None
    if fit is None or fit.params[1] <= 0:
        return dict.fromkeys(("z50", "z50_se", "slope", "slope_se"), np.nan)
    (intercept, slope), covariance = fit.params, fit.cov_params()
    gradient = np.array([-1 / slope, intercept / slope**2])
    z50 = {"z50": -intercept / slope, "z50_se": np.sqrt(gradient @ covariance @ gradient)}
    return {**z50, "slope": slope, "slope_se": fit.bse[1]}


def dividing_line(
    log_size: Float[np.ndarray, " crab"], log_height: Float[np.ndarray, " crab"], source: str
) -> CutLine:
    """Halfway between two regressions with one residual variance, fitted as a mixture by EM.

    The chance of being mature is logistic in size, as it is in the stock. A constant chance
    would tilt both lines, because small crab are nearly all immature.
    """
    refusal = InputError(
        f"{source}: the chela heights do not fall into two groups. Give 'cut_line' or 'ratio'."
    )
    if len(log_size) < _FEWEST_FOR_A_MIXTURE or np.ptp(log_size) == 0:
        raise refusal
    centre = log_size.mean()
    design = np.c_[np.ones(len(log_size)), log_size - centre]
    ratio = log_height - log_size
    mature = np.where(ratio > np.quantile(ratio, [0.05, 0.95]).mean(), 0.99, 0.01)
    odds, before = np.zeros(2), -np.inf
    for _ in range(2000):
        weights = np.array([1 - mature, mature])
        lines = np.array([_weighted(design, log_height, w) for w in weights])
        residuals = log_height - lines @ design.T
        sd = max(np.sqrt((weights * residuals**2).sum(0).mean()), 1e-6)
        chance = np.clip(expit(design @ odds), 1e-9, 1 - 1e-9)
        spread = chance * (1 - chance)
        odds = odds + _weighted(design, (mature - chance) / spread, spread)  # one Newton step
        prior = -np.logaddexp(0, np.outer([1, -1], design @ odds))
        joint = prior + norm.logpdf(residuals, scale=sd)
        likelihood = np.logaddexp(*joint)
        mature = np.exp(joint[1] - likelihood)
        if abs(likelihood.mean() - before) < 1e-10:
            break
        before = likelihood.mean()
    else:
        raise refusal
    doubtful = mature * (1 - mature) + 1e-300
    gap = np.average(design @ (lines[1] - lines[0]), weights=doubtful)
    if not (gap > _LEAST_SEPARATION * sd and 0.02 < mature.mean() < 0.98):
        raise refusal
    level, slope = lines.mean(0)
    return CutLine(intercept=level - slope * centre, slope=slope)


def _weighted(design: np.ndarray, response: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq((design.T * weights) @ design, (design.T * weights) @ response)[0]
