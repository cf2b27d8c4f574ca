"""One-step-ahead residuals: each observation standardised, given those before it.

All biomass observations come first, by year, and then all CPUE. The parameters stay at
their estimates. Strata that share no CPUE stratum say nothing about each other.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.laplace.small_fit import LaplaceFit, fit_laplace
from crabjax.inference.problem import Band, Data, ParameterTable, Problem, RandomEffects
from crabjax.model.survey.indices import SurveyModel
from crabjax.model.survey.parameters import NO_EXTRA_CV
from crabjax.smoother import likelihood

ByStratum = Float[np.ndarray, "year stratum"]


def one_step_ahead(model: SurveyModel, fit: LaplaceFit) -> dict[str, ByStratum]:
    """Residuals by index; NaN where nothing was observed."""
    x, data = fit.x, fit.marginal.problem.data
    residuals = {"biomass": np.full(model.biomass.value.shape, np.nan)}
    if model.cpue:
        residuals["cpue"] = np.full(model.cpue.value.shape, np.nan)
    alone = {members[0]: k for k, members in enumerate(model.cpue_members) if len(members) == 1}
    for j, place in enumerate(data["process_error"]):
        seen = [("biomass", j, 0.0)]
        if j in alone:
            seen.append(("cpue", alone[j], x[data["cpue"]["q"][alone[j]]]))
        _gaussian(seen, np.exp(x[place]), x, data, residuals)
    summed = [k for k, members in enumerate(model.cpue_members) if len(members) > 1]
    if summed:
        _sequential(fit, summed, residuals["cpue"])
        # Nothing predicts a stratum's first survey, and rema's sequential method gives it 0.
        first = model.biomass.observed.argmax(0)
        residuals["biomass"][first, np.arange(len(first))] = 0.0
    return residuals


def _gaussian(
    seen: list[tuple[str, int, float]],
    process_error: float,
    x: np.ndarray,
    data: Data,
    residuals: dict[str, ByStratum],
) -> None:
    """Whiten one stratum's log observations by the Cholesky factor of their covariance."""
    years, errors, variances = [], [], []
    for kind, stratum, log_q in seen:
        index = data[kind]
        year = np.flatnonzero(index["weight"][:, stratum])
        extra = NO_EXTRA_CV
        if "extra_cv" in index:
            extra = np.exp(x[index["extra_cv"][stratum]])
        years.append(year)
        errors.append(np.log(index["value"][year, stratum]) - log_q - likelihood.FIRST_YEAR_MEAN)
        variances.append(np.log1p((index["cv"][year, stratum] + extra) ** 2))
    year = np.concatenate(years)
    walk = likelihood.FIRST_YEAR_SD**2 + process_error**2 * np.minimum.outer(year, year)
    factor = np.linalg.cholesky(walk + np.diag(np.concatenate(variances)))
    whitened = np.split(np.linalg.solve(factor, np.concatenate(errors)), [len(years[0])])
    for (kind, stratum, _), year, values in zip(seen, years, whitened, strict=False):
        residuals[kind][year, stratum] = values


def _sequential(fit: LaplaceFit, summed: list[int], residuals: ByStratum) -> None:
    """A sum of strata is not Gaussian, so find each observation's likeliest value in turn.

    A year's observations are shifted by parameters of their own, one for each CPUE stratum.
    """
    problem = fit.marginal.problem
    table, cpue, band = problem.parameters, problem.data["cpue"], problem.random.band
    years, strata = residuals.shape
    unbounded = np.full(strata + len(fit.x), np.inf)
    random = np.concatenate([np.zeros(strata, bool), table.random])
    start = np.concatenate([np.zeros(strata), fit.x])
    assert band is not None
    band = Band(np.where(band.chains < 0, -1, band.chains + strata), band.width)
    for year in range(years):
        now = [k for k in summed if cpue["weight"][year, k]]
        if not now:
            continue
        phase = (random | np.isin(np.arange(len(start)), now)).astype(int)
        names = ("shift",) * strata + table.names
        so_far = {**cpue, "weight": cpue["weight"] * (np.arange(years) <= year)[:, None]}
        shifted = Problem(
            key=f"{problem.key} shifted",
            parameters=ParameterTable(names, start, -unbounded, unbounded, phase, random),
            data={**problem.data, "cpue": so_far, "shifted_year": np.arange(years) == year},
            term_names=problem.term_names,
            terms=_shifted_terms,
            derived=problem.derived,
            random=RandomEffects(band=band, part=np.arange(len(start))),
        )
        best = fit_laplace(shifted)
        if best.converged and best.covariance is not None:
            residuals[year, now] = -best.x[now] / np.sqrt(np.diag(best.covariance))


def _shifted_terms(x: Array, data: Data) -> Array:
    cpue = data["cpue"]
    strata = cpue["value"].shape[1]
    value = cpue["value"] * jnp.exp(data["shifted_year"][:, None] * x[None, :strata])
    return likelihood.terms(x[strata:], {**data, "cpue": {**cpue, "value": value}})
