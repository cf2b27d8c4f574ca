"""Catchability and availability from tows made beside the survey's with a net that misses none."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import expit
from scipy.stats import t as student

from crabjax.errors import InputError
from crabjax.preparation.compositions import Composition, stacked
from crabjax.preparation.crab import Biology, Tables, midpoints, remark
from crabjax.preparation.design import years_of
from crabjax.preparation.recipe import Sizes, Survey
from crabjax.preparation.regression import fit_glm, quantile_knots, spline_basis

AtSize = Float[np.ndarray, "station size"]
_FEWEST_PAIRS = 8


def side_by_side_tables(
    name: str,
    survey: Survey,
    biology: Biology,
    stations: pd.DataFrame,
    paired: Bool[np.ndarray, " station"],
    crab: tuple[pd.DataFrame, pd.DataFrame],
) -> Tables:
    """`crab` holds the survey's and the other net's, both placed at the survey's stations."""
    assert survey.side_by_side
    knots, from_size = survey.side_by_side.knots, survey.side_by_side.from_size
    size, both_sexes = midpoints(biology.edges), Sizes(by=("sex",))
    ours, theirs = (
        Composition.of(name, both_sexes, biology, one, one["station"].to_numpy(), len(stations))
        for one in crab
    )
    curves, available, single = [], [], []
    for position, label in enumerate(ours.labels):
        own, other = ours.numbers[:, position], theirs.numbers[:, position]
        if not other.any():
            continue
        label = {"survey": name, **label}
        what = f"{name}: the catchability of {label['sex']}s"
        curve = _catchability(own[paired], other[paired], size, knots, survey.level, what)
        curves.append(pd.DataFrame({**label, **curve}))
        ratios, weights = [], []
        for year in years_of(stations):
            if not paired[year.rows].any():
                continue
            in_study = year.expansion * paired[year.rows]
            seen, present = in_study @ own[year.rows], in_study @ other[year.rows]
            shares = _availability(seen, year.expansion @ own[year.rows], size, knots)
            available.append(pd.DataFrame({**label, "year": year.year, **shares}))
            large = (np.asarray(biology.edges[:-1]) >= from_size) & (present > 0)
            ratios += list(seen[large] / present[large])
            weights += list(seen[large] + present[large])
        if ratios:
            mean = np.average(ratios, weights=weights)
            single.append({**label, "from_size": from_size, "catchability": mean})
    if not curves:
        raise InputError(f"{crab[1].attrs['source']}: no crab of known sex is in the size bins.")
    return {
        "catchability": stacked(curves),
        "catchability_of_large_crab": pd.DataFrame(single),
        "availability": stacked(available),
    }


def _catchability(
    own: AtSize, other: AtSize, size: np.ndarray, knots: int, level: float, what: str
) -> dict[str, np.ndarray]:
    """The survey's share of a pair's density has a logit of ln q(size).

    Densities, not counts, make this the ratio of mean densities however patchy the crab are
    between the two nets. Errors treat each pair as one cluster.
    """
    pair, bins = np.nonzero(own + other)
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = np.where(other.sum(0) > 0, own.sum(0) / other.sum(0), np.nan)
    informed, n_pairs, fit = observed > 0, len(set(pair)), None
    if informed.any() and n_pairs >= _FEWEST_PAIRS:
        basis = spline_basis(size, quantile_knots(size[informed], knots))
        densities = np.c_[own[pair, bins], other[pair, bins]]
        clusters = {"cov_type": "cluster", "cov_kwds": {"groups": pair}}
        fit = fit_glm(densities / densities.mean(), basis[bins], "Binomial", **clusters)  # type: ignore[arg-type]
    if fit is None:
        remark(f"{what} is not smoothed: it needs {_FEWEST_PAIRS} pairs and crab in both nets.")
        return {"size": size, "observed": observed}
    log_q = basis @ fit.params
    se = np.sqrt(np.einsum("sk,kl,sl->s", basis, fit.cov_params(), basis))
    reach = student.ppf((1 + level) / 2, n_pairs - 1) * se
    limits = {"lower": np.exp(log_q - reach), "upper": np.exp(log_q + reach)}
    return {"size": size, "observed": observed, "estimate": np.exp(log_q), "log_se": se, **limits}


def _availability(
    inside: np.ndarray, everywhere: np.ndarray, size: np.ndarray, knots: int
) -> dict[str, np.ndarray]:
    """The survey's abundance at the paired stations over that on the whole grid."""
    caught = everywhere > 0
    observed, smoothed = np.full(len(size), np.nan), np.full(len(size), np.nan)
    observed[caught] = share = np.minimum(inside[caught] / everywhere[caught], 1.0)
    if caught.any() and np.ptp(share) < 1e-12:
        smoothed[:] = share[0]
    elif caught.any():
        basis = spline_basis(size, quantile_knots(size[caught], knots))
        weight = everywhere[caught] / everywhere[caught].mean()
        fit = fit_glm(np.c_[share, 1 - share] * weight[:, None], basis[caught], "Binomial")
        smoothed = smoothed if fit is None else expit(basis @ fit.params)
    return {"size": size, "observed": observed, "estimate": smoothed}
