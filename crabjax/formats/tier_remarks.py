"""What is unlikely in the catch table of a Tier 4 or Tier 5 model."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from crabjax.formats.tables.read import located
from crabjax.model.checking.remarks import (
    LARGEST_CATCH,
    ODD,
    SMALLEST_CATCH,
    Remark,
    odd_values,
    unusual,
    year_out_of_order,
)
from crabjax.model.ranges import as_ranges
from crabjax.model.settings import Within
from crabjax.model.survey.indices import SurveyModel
from crabjax.model.tiers.settings import Tier5Settings, TierSettings
from crabjax.model.tiers.stocks import Tier4Model, Tier5Model

_FACTOR = Within(usual=(0.1, 2.0))  # a handling mortality
_FACTOR_IF_RETAINED = Within(usual=(1.0, 2.0))  # 1, and perhaps a ratio of discards
_FEWEST_YEARS = 3
_LARGEST_AVERAGE = 10_000  # tonnes; a stock that yields more has a survey


def unlikely_catch(catch: pd.DataFrame, settings: TierSettings) -> Iterator[Remark]:
    rows = located(catch)
    yield from year_out_of_order(rows, "the catch")
    for name in catch.columns.drop("year"):
        # A closed year's trace of catch is common, but would hardly be averaged for Tier 5.
        below = 200 if _is_retained(name) and isinstance(settings, Tier5Settings) else np.inf
        yield from odd_values(rows, name, f"the {name} catch", ODD["catch"], below)
    if settings.assessment_year - (last := catch["year"].max()) < -1:
        where = rows["where"].iloc[catch["year"].argmax()]
        yield Remark(f"{where}: the catch of {last} is after the assessment_year, and is left out.")


def beside_survey(catch: pd.DataFrame, survey: SurveyModel) -> Iterator[Remark]:
    largest = np.nansum(survey.biomass.value, 1).max()
    rows = located(catch[catch["year"].isin(survey.years[:-1])])
    for name in catch.columns.drop("year"):
        if (most := rows[name].max()) > LARGEST_CATCH * largest:
            where, year = rows[["where", "year"]].iloc[int(rows[name].argmax())]
            yield Remark(
                f"{where}: the {name} catch of {year} is {most / largest:,.0f} times the largest "
                "biomass in the survey. Both must be in tonnes."
            )
    if 0 < (most := rows["retained"].max()) < SMALLEST_CATCH * largest:
        yield Remark(
            f"{catch.attrs['source']}: the retained catch is never above 1/{largest / most:,.0f} "
            "of the largest biomass in the survey. Both must be in tonnes."
        )


def unlikely_average(model: Tier4Model | Tier5Model, path: Path) -> Iterator[Remark]:
    """An average catch has no fit to contradict it, so its columns are compared with each other."""
    if (average := model.settings.average_catch) is None:
        return
    for name, column in average.columns.items():
        usual = _FACTOR_IF_RETAINED if _is_retained(name) else _FACTOR
        yield from unusual(f"{path}: the factor of {name}", column.factor, usual)
        if len(years := model.averaged_years(average)[name]) < _FEWEST_YEARS:
            yield Remark(f"{path}: {name} is averaged over only {as_ranges(years)}.")
    means = pd.Series({name: own.mean() for name, own in model.averaged_catch(average).items()})
    if (means := means[means > 0]).empty:
        return
    most, top, least = means.max(), str(means.idxmax()), str(means.idxmin())
    retained = means[means.index.map(_is_retained)].sum()
    cause = None
    if isinstance(model, Tier4Model):
        if (
            most
            > np.nansum(model.survey.biomass.value[model.survey.biomass.observed.any(1)][-1]) / 2
        ):
            cause = "over half of the last survey's biomass"
    elif most > _LARGEST_AVERAGE:
        cause = "which is very large for a stock with no survey"
    elif 0 < retained < most / 10:
        cause = f"{most / retained:,.0f} times the retained catch"
    elif most > 1000 * means[least]:
        cause = f"{most / means[least]:,.0f} times the mean of {least}"
    if cause:
        where = path.parent / model.settings.catch
        yield Remark(f"{where}: {top} averages {most:,.4g} t, {cause}. All must be in tonnes.")


def _is_retained(column: str) -> bool:
    return "retained" in column.casefold()
