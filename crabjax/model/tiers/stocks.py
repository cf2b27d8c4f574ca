"""Stocks that are assessed from a survey (Tier 4) or from catch alone (Tier 5)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.model.checking.remarks import Remark
from crabjax.model.editing.estimates import Earlier
from crabjax.model.ranges import as_ranges, expand
from crabjax.model.survey.indices import SurveyModel
from crabjax.model.survey.parameters import fixed_parameters, natural, state_names
from crabjax.model.tiers.settings import AverageCatch, Tier4Settings, Tier5Settings, TierSettings

MOST_STATES = 3000
"""Years times strata in a Tier 4 model, whose joint covariance is dense."""


class Units(NamedTuple):
    biomass: str = "t"
    numbers: str = "t"  # recruitment is a biomass here


@dataclass(frozen=True, eq=False)
class TierModel:
    """Tables are indexed by year."""

    name: str
    settings: TierSettings
    catch: pd.DataFrame
    history: pd.DataFrame
    sources: Mapping[str, str]
    remarks: tuple[Remark, ...] = field(default=(), kw_only=True)  # on its files
    files: Mapping[str, bytes] = field(default_factory=dict, kw_only=True, repr=False)  # as named
    earlier: Earlier | None = field(default=None, kw_only=True, repr=False)

    units: ClassVar[Units] = Units()
    origin: ClassVar[None] = None

    @property
    def reference_points(self) -> TierSettings:
        return self.settings

    def faults(self) -> dict[str, str]:
        return {}

    def corrected(self) -> Self:
        return self

    def content(self) -> str:
        """Everything that results depend on, as text to hash."""
        return self.settings.model_dump_json() + self.catch.to_csv() + self.history.to_csv()

    def averaged_years(self, average: AverageCatch) -> dict[str, tuple[int, ...]]:
        first, last = int(self.catch.index.min()), int(self.catch.index.max())
        last = min(last, self.settings.assessment_year - 1)
        return {
            name: tuple(sorted(expand(column.years or average.years, first, last)))
            for name, column in average.columns.items()
        }

    def averaged_catch(self, average: AverageCatch) -> dict[str, np.ndarray]:
        """Each column's mortality in its years."""
        years = self.averaged_years(average)
        if average.resample == "years" and len(set(years.values())) > 1:
            raise InputError('columns with different years need resample = "columns".')
        components = {}
        for name, column in average.columns.items():
            if not years[name]:
                raise InputError(f"the years to average {name} over are empty.")
            catch = self.catch[name].reindex(years[name])
            if catch.isna().any():
                gaps = as_ranges(catch.index[catch.isna()])
                raise InputError(f"{self.settings.catch} has no {name} to average in {gaps}.")
            components[name] = column.factor * catch.to_numpy(float)
        return components


@dataclass(frozen=True, eq=False)
class Tier5Model(TierModel):
    settings: Tier5Settings


@dataclass(frozen=True, eq=False)
class Tier4Model(TierModel):
    """The survey's years end with the assessment year."""

    settings: Tier4Settings
    survey: SurveyModel
    corrected_catch: pd.DataFrame | None = None

    def faults(self) -> dict[str, str]:
        correction = self.settings.correction
        return {correction.fault: correction.description} if correction else {}

    def corrected(self) -> Self:
        if self.settings.correction is None or self.corrected_catch is None:
            return self
        settings = self.settings.but(catch=self.settings.correction.catch, correction=None)
        return replace(self, settings=settings, catch=self.corrected_catch, corrected_catch=None)

    def content(self) -> str:
        return super().content() + self.survey.content()

    def survey_lead(self) -> int:
        """1 if there is a survey in the assessment year, so that each peel has its own; else 0."""
        return int(self.survey.biomass.observed[-1].any())

    def average_at(self, f_ofl: float) -> AverageCatch | None:
        """The average catch that is the OFL instead, if the rule closes the directed fishery."""
        return self.settings.average_catch if f_ofl == 0 else None

    def mortality(self) -> pd.DataFrame:
        """Retained catch and dead discards in each past year. Missing discards count as 0."""
        catch = self.catch.reindex(self.survey.years[:-1]).fillna(0.0)
        if self.settings.discards is None:
            return catch[["retained", "discard_total", "discard_mature_male"]]
        total, mature_male = np.zeros((2, len(catch)))
        for name, source in self.settings.discards.items():
            dead = source.handling_mortality * catch[name].to_numpy()
            total, mature_male = total + dead, mature_male + source.mature_male_share * dead
        return catch[["retained"]].assign(discard_total=total, discard_mature_male=mature_male)

    def years_in(self, setting: str, peel: int = 0) -> tuple[int, ...]:
        """A setting's years. In a peel, "last" moves back and later years drop out."""
        first, last = self.survey.years[0], self.survey.years[-2] - peel
        years = expand(getattr(self.settings, setting), first, last)
        inside = tuple(sorted(year for year in years if first <= year <= last))
        if peel and not inside:
            raise InputError(f"A peel of {peel} years leaves none of the {setting}.")
        if not peel and (not inside or len(inside) < len(years)):
            raise InputError(f"{setting} must lie in {first}:{last}, not {as_ranges(years)!r}.")
        return inside

    def mature_male_share(self, peel: int = 0) -> float:
        """Of discard mortality: the mean of the annual ratios, in the years that had any."""
        if self.settings.mature_male_share is not None:
            return self.settings.mature_male_share
        catch = self.mortality().loc[list(self.years_in("discard_years", peel))]
        catch = catch[catch["discard_total"] > 0]
        if catch.empty:
            return 1.0
        if not catch["discard_mature_male"].any():
            raise InputError(
                "no mature males were discarded in the discard_years, so other discards cannot "
                "be projected from them. Choose other years."
            )
        return float((catch["discard_mature_male"] / catch["discard_total"]).mean())

    def elements(self) -> pd.DataFrame:
        """A row for each stored value, in order. The bounds are natural values."""
        rows: list[tuple[object, ...]] = [
            (p.name, p.kind, None, "logit", 1.05, 2.0)
            if p.kind == "tweedie_p"
            else (p.name, p.kind, None, "log", natural(p.kind, p.lower), natural(p.kind, p.upper))
            for p in fixed_parameters(self.survey)
        ]
        years = np.repeat(self.survey.years, len(self.survey.biomass.strata))
        states = zip(state_names(self.survey), years, strict=True)
        rows += [(name, "biomass", year, "log", 0.0, np.inf) for name, year in states]
        table = pd.DataFrame(rows, columns=["name", "parameter", "year", "scale", "lower", "upper"])
        return table.assign(bin=None, original="").astype({"year": "Int64", "bin": "Int64"})
