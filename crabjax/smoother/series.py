"""Predicted indices on the log scale, with variances that need only the Hessian's band."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from crabjax.inference.laplace.small_fit import LaplaceFit
from crabjax.model.survey.indices import SurveyModel


@dataclass(frozen=True, eq=False)
class Series:
    log_pred: Float[np.ndarray, " year"]
    variance: Float[np.ndarray, " year"]  # given the parameter estimates
    sensitivity: Float[np.ndarray, "year estimate"]

    def sd(self, covariance: Float[np.ndarray, "estimate estimate"]) -> Float[np.ndarray, " year"]:
        return np.sqrt(self.variance + (self.sensitivity @ covariance * self.sensitivity).sum(1))


@dataclass(frozen=True, eq=False)
class Predictions:
    biomass: tuple[Series, ...]  # by stratum
    total_biomass: Series
    cpue: tuple[Series, ...]  # by CPUE stratum
    biomass_by_cpue_strata: tuple[Series, ...]


def predict(model: SurveyModel, fit: LaplaceFit) -> Predictions:
    assert fit.sensitivity is not None
    years, strata = model.biomass.value.shape
    state = fit.x[-years * strata :].reshape(years, strata)
    sensitivity = fit.sensitivity[-years * strata :].reshape(years, strata, len(fit.estimated))
    inverse = np.asarray(fit.point.inverse)

    by_stratum: dict[int, Series] = {}
    by_chain = []
    for chain, members in enumerate(model.chains):
        # The covariance of the chain's strata within each year.
        rank = np.arange(len(members))
        earlier, apart = np.minimum.outer(rank, rank), np.abs(np.subtract.outer(rank, rank))
        within = inverse[np.arange(years)[:, None, None] * len(members) + earlier, apart, chain]
        for i, j in enumerate(members):
            by_stratum[j] = Series(state[:, j], within[:, i, i], sensitivity[:, j])
        summed = total([by_stratum[j] for j in members])
        share = np.exp(state[:, members] - summed.log_pred[:, None])
        by_chain.append(replace(summed, variance=np.einsum("ti,tij,tj->t", share, within, share)))

    indexed = by_chain[: len(model.cpue_members)]
    catchability = fit.marginal.problem.data["cpue"]["q"] if model.cpue else ()
    cpue = [
        Series(s.log_pred + fit.x[q], s.variance, s.sensitivity + fit.sensitivity[q])
        for s, q in zip(indexed, catchability, strict=True)
    ]
    biomass = tuple(by_stratum[j] for j in range(strata))
    return Predictions(biomass, total(by_chain), tuple(cpue), tuple(indexed))


def total(parts: Sequence[Series]) -> Series:
    """The log of the sum of series that are independent, given the parameter estimates."""
    logs = np.array([part.log_pred for part in parts])
    log_total = np.logaddexp.reduce(logs)
    share = np.exp(logs - log_total)
    variance = (share**2 * np.array([part.variance for part in parts])).sum(0)
    sensitivity = np.einsum("st,ste->te", share, np.array([part.sensitivity for part in parts]))
    return Series(log_total, variance, sensitivity)
