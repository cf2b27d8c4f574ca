"""A SurveyModel as a Problem."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.problem import Band, Data, ParameterTable, Problem, RandomEffects
from crabjax.model.survey.indices import Index, SurveyModel
from crabjax.model.survey.parameters import Parameter, fixed_parameters, interpolated, state_names
from crabjax.smoother import likelihood


def survey_problem(model: SurveyModel) -> Problem:
    fixed = fixed_parameters(model)
    states = interpolated(model.biomass).ravel()
    unbounded = np.full(states.size, np.inf)
    table = ParameterTable(
        names=(*(p.name for p in fixed), *state_names(model)),
        start=np.concatenate([[p.start for p in fixed], states]),
        lower=np.concatenate([[p.lower for p in fixed], -unbounded]),
        upper=np.concatenate([[p.upper for p in fixed], unbounded]),
        phase=np.array([0 if p.fixed else 1 for p in fixed] + [1] * states.size),
        random=np.arange(len(fixed) + states.size) >= len(fixed),
    )
    data = _data(model, fixed)
    band = _band(model, len(fixed))
    zero = np.concatenate([[p.zero for p in fixed], np.full(states.size, np.nan)])
    return Problem(
        key=key_of("smoother", data, len(table.names), band.width, band.chains.shape),
        parameters=table,
        data=data,
        term_names=likelihood.TERMS,
        terms=likelihood.terms,
        derived=derived,
        years=model.years,
        random=RandomEffects(band=band, part=_parts(model, fixed), zero=zero),
    )


def key_of(family: str, data: Data, *sizes: object) -> str:
    return f"{family} {sizes} {jax.tree.map(np.shape, data)}"


def derived(x: Float[Array, " parameter"], data: Data) -> dict[str, Array]:
    return {"biomass": jnp.exp(likelihood.log_biomass(x, data)).sum(1)}


def _data(model: SurveyModel, fixed: Sequence[Parameter]) -> Data:
    options = model.options

    def places(kind: str, groups: Sequence[int]) -> np.ndarray:
        return np.flatnonzero([p.kind == kind for p in fixed])[list(groups)]

    def observations(kind: str, index: Index, weight: float) -> Data:
        seen = index.observed
        data = {
            "value": np.where(seen, index.value, 1.0),
            "cv": np.where(seen, index.cv, 1.0),
            "weight": weight * seen,
        }
        if index.extra_cv_groups:
            data["extra_cv"] = places(f"extra_{kind}_cv", index.extra_cv_groups)
        if options.tweedie:
            data["power"] = places("tweedie_p", [int(kind == "cpue")]).reshape(())
        return data

    data: Data = {
        "process_error": places("process_error", model.process_groups),
        "process_weight": np.asarray(options.process_weight),
        "biomass": observations("biomass", model.biomass, options.wt_biomass),
    }
    if model.cpue:
        data["cpue"] = observations("cpue", model.cpue, options.wt_cpue)
        data["cpue"]["q"] = places("scaling_parameter_q", model.q_groups)
        data["cpue"]["members"] = _padded(model.cpue_members)
    prior = np.array([_prior(model, p) for p in fixed]).T
    return {**data, "prior": prior} if prior.any() else data


def _prior(model: SurveyModel, parameter: Parameter) -> tuple[float, float, float]:
    """The mean, precision and constant of a quadratic penalty on the log of the parameter."""
    options, group = model.options, parameter.group - 1
    priors = {"process_error": options.pe_penalty, "scaling_parameter_q": options.q_prior}
    prior = priors.get(parameter.kind)
    if offsets := getattr(prior, "values", None):
        return -offsets[group], 2.0, 0.0
    if prior and prior.mean and prior.sd:
        sd = prior.sd[group]
        return prior.mean[group], sd**-2, np.log(sd) + np.log(2 * np.pi) / 2
    return 0.0, 0.0, 0.0


def _band(model: SurveyModel, first_state: int) -> Band:
    """Each chain runs year by year through its strata, so a year's step is its width."""
    years, strata = model.biomass.value.shape
    states = first_state + np.arange(years * strata).reshape(years, strata)
    chains = [states[:, members].ravel().tolist() for members in model.chains]
    return Band(_padded(chains), max(map(len, model.chains)))


def _parts(model: SurveyModel, fixed: Sequence[Parameter]) -> np.ndarray:
    """Strata are independent unless they share a CPUE stratum or an estimated parameter."""
    part = np.arange(len(model.biomass.strata))
    for linked in (*model.cpue_members, *(p.touches for p in fixed if not p.fixed)):
        if len(linked) > 1:
            part[np.isin(part, part[list(linked)])] = part[linked[0]]
    return np.concatenate([[part[p.touches[0]] for p in fixed], np.tile(part, len(model.years))])


def _padded(rows: Sequence[Sequence[int]]) -> np.ndarray:
    width = max(map(len, rows))
    return np.array([[*row] + [-1] * (width - len(row)) for row in rows])
