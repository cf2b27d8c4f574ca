"""A survey's total over its strata, and the three-year mean that may stand in for the smoother."""

import numpy as np
import pandas as pd

from crabjax.model.survey.indices import SurveyModel


def surveyed(survey: SurveyModel) -> pd.DataFrame:
    """By year: `obs` and `sd_log_obs`, where every stratum was surveyed."""
    index = survey.biomass
    return _total(survey, index.value, (index.cv * index.value) ** 2, "obs")


def running_mean(survey: SurveyModel) -> pd.DataFrame:
    """By year: the mean of that survey and the one on each side, weighted by inverse variance.

    A year with no survey, or a zero, has no weight. So the last year's mean is of two.
    """

    def summed(values: np.ndarray) -> np.ndarray:
        return pd.DataFrame(values).rolling(3, min_periods=1, center=True).sum().to_numpy()

    value = np.where(survey.biomass.value > 0, survey.biomass.value, np.nan)
    weight = (survey.biomass.cv * value) ** -2
    return _total(survey, summed(weight * value) / summed(weight), 1 / summed(weight), "pred")


def _total(survey: SurveyModel, value: np.ndarray, variance: np.ndarray, name: str) -> pd.DataFrame:
    total = np.where(value.sum(1) > 0, value.sum(1), np.nan)
    sd = np.sqrt(np.log1p(variance.sum(1) / total**2))
    return pd.DataFrame({name: total, f"sd_log_{name}": sd}, pd.Index(survey.years, name="year"))
