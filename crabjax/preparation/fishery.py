"""Catches from observers' samples and landings, their sizes, and the crab that die."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from crabjax.errors import InputError
from crabjax.model.ranges import as_ranges
from crabjax.preparation.compositions import Composition, stacked
from crabjax.preparation.crab import Biology, Tables, remark
from crabjax.preparation.recipe import Fishery, Selection

_CV = {"total": 0.2, "retained": 0.05}
_STRATUM = ["year", "area"]


def input_sample_size(
    measured: ArrayLike, measured_for_largest: float, largest: float = 200.0
) -> np.ndarray:
    """A fishery composition's sample size: in proportion to the crab measured, up to a cap."""
    return largest * np.minimum(1.0, np.asarray(measured) / measured_for_largest)


def catch_mortality(total: ArrayLike, retained: ArrayLike, handling: float) -> np.ndarray:
    """Retained catch plus the discards that die. A total below the retained catch has none."""
    return np.asarray(retained) + handling * np.maximum(np.subtract(total, retained), 0.0)


def rate_from_effort(effort: ArrayLike, rate: ArrayLike) -> np.ndarray:
    """`rate` with each NaN replaced by effort times the other years' total rate per effort."""
    effort, rate = np.asarray(effort, float), np.asarray(rate, float)
    known = ~np.isnan(rate)
    if not effort[known].sum() > 0:
        raise InputError("No year has both a rate and some effort.")
    return np.where(known, rate, effort * rate[known].sum() / effort[known].sum())


@dataclass(frozen=True)
class Sample:
    """Measured crab, and the factor that raises each area and year's sample to its catch.

    The factor is NaN where there was a catch but no sample.
    """

    strata: pd.DataFrame  # year, area, factor
    crab: pd.DataFrame

    @classmethod
    def of_pots(cls, pots: pd.DataFrame, crab: pd.DataFrame) -> "Sample":
        sampled = pots["measure_pots"].where(pots["measure_pots"] > 0)
        factor = (pots["potlifts"] / sampled).where(pots["potlifts"] > 0, 0.0)
        return cls(pots[_STRATUM].assign(factor=factor), crab)

    @classmethod
    def of_totals(cls, totals: pd.DataFrame, crab: pd.DataFrame) -> "Sample":
        """By numbers where the table gives them, and otherwise by weight."""
        counted, each = totals["numbers"].notna().to_numpy(), np.ones(len(crab))
        sample = cls(totals[_STRATUM], crab)
        weighed = ~counted[sample.stratum]
        all_sizes = Biology(edges=(0.0, np.inf))
        each[weighed] = all_sizes.amounts("the catch", crab[weighed], Selection(), "biomass")
        sampled = np.bincount(sample.stratum, each * crab["measured"], len(totals))
        catch = totals["numbers"].fillna(totals["biomass"])
        factor = (catch / np.where(sampled > 0, sampled, np.nan)).where(catch > 0, 0.0)
        return cls(totals[_STRATUM].assign(factor=factor), crab)

    @property
    def stratum(self) -> np.ndarray:
        strata = pd.MultiIndex.from_frame(self.strata[_STRATUM])
        return strata.get_indexer(pd.MultiIndex.from_frame(self.crab[_STRATUM]))

    def by_area(self, amounts: np.ndarray) -> pd.DataFrame:
        observed = np.bincount(self.stratum, amounts * self.crab["measured"], len(self.strata))
        return self.strata.assign(observed=observed, estimate=observed * self.strata["factor"])

    def by_year(self, amounts: np.ndarray) -> pd.Series:
        """Missing for a year in which any area that was fished has no sample."""
        return self.by_area(amounts).groupby("year")["estimate"].agg(lambda x: x.sum(skipna=False))


def fishery_tables(name: str, fishery: Fishery, biology: Biology, raw: Tables) -> Tables:
    samples = {}
    if "pots" in raw:
        samples["total"] = Sample.of_pots(raw["pots"], raw["specimens"])
    if "totals" in raw:
        samples["total"] = Sample.of_totals(raw["totals"], raw["specimens"])
    if "dockside" in raw:
        samples["retained"] = Sample.of_totals(raw["landings"], raw["dockside"])
    for fate, sample in samples.items():
        for area, rows in sample.strata[sample.strata["factor"].isna()].groupby("area"):
            where = f" in area {area!s}" if area else ""
            lost = "the total catch is unknown, and sizes" if fate == "total" else "landed sizes"
            remark(
                f"{name}: nothing was sampled{where} in {as_ranges(sorted(rows['year']))}, so "
                f"{lost} leave that catch out."
            )
    tables = _catches(fishery, biology, samples, raw) | _sizes(fishery, biology, samples)
    if "total" in samples and fishery.handling_mortality is not None:
        mortality = _mortality(name, fishery.handling_mortality, biology, samples["total"], raw)
        tables["catch_mortality"] = mortality
    if "effort" in raw:
        tables |= _effort(name, raw["effort"].sort_values("year"))
    return tables


def _landed(landings: pd.DataFrame, measure: str) -> pd.Series:
    if landings[measure].isna().all():
        raise InputError(f"{landings.attrs['source']}: there is no {measure} column.")
    return landings.groupby("year")[measure].agg(lambda areas: areas.sum(skipna=False))


def _catches(fishery: Fishery, biology: Biology, samples: dict[str, Sample], raw: Tables) -> Tables:
    catches, areas = [], []
    for series, catch in fishery.catch.items():
        label = {"series": series, "measure": catch.measure}
        if catch.fate == "retained":
            values = _landed(raw["landings"], catch.measure)
            fished = values.index[values > 0]
        else:
            sample = samples["total"]
            amounts = biology.amounts(series, sample.crab, catch, catch.measure)
            areas.append(sample.by_area(amounts).assign(**label))
            values = sample.by_year(amounts)
            fished = pd.Index(sample.strata["year"][sample.strata["factor"] != 0])
        # A closed year has no row: the model gives every year with one a capture rate.
        rows = values[values.index.isin(fished)].dropna().reset_index(name="value")
        catches.append(rows.assign(**label, cv=catch.cv or _CV[catch.fate]))
    return {"catch": stacked(catches), "catch_by_area": stacked(areas)}


def _sizes(fishery: Fishery, biology: Biology, samples: dict[str, Sample]) -> Tables:
    sizes, counts = [], []
    for series, chosen in fishery.size_compositions.items():
        sample = samples[chosen.fate]
        position, years = pd.factorize(sample.strata["year"], sort=True)
        factor = sample.strata["factor"].fillna(0.0).to_numpy()[sample.stratum]
        measured = sample.crab["measured"] * (factor > 0)
        crab = sample.crab.assign(stands_for=factor * measured, measured=measured)
        found = Composition.of(series, chosen, biology, crab, position[sample.stratum], len(years))
        for year, numbers, n in zip(years, found.numbers, found.measured.sum(1), strict=True):
            if numbers.any():
                size = float(
                    input_sample_size(n, fishery.measured_for_largest, fishery.largest_sample_size)
                )
                sizes.append(found.rows(year, numbers, size))
                counts.append({"series": series, "year": year, "measured": n, "sample_size": size})
    return {"size_compositions": stacked(sizes), "sample_sizes": pd.DataFrame(counts)}


def _mortality(
    name: str, handling: float, biology: Biology, sample: Sample, raw: Tables
) -> pd.DataFrame:
    """Every retained crab counts as a mature male."""

    def caught(what: str, chosen: Selection) -> pd.Series:
        return sample.by_year(biology.amounts(what, sample.crab, chosen, "biomass"))

    total = caught(f"the catch of {name}", Selection())
    landed = _landed(raw["landings"], "biomass") if "landings" in raw else 0.0
    rows = pd.DataFrame({"total": total, "retained": landed}).sort_index()
    closed = (rows["retained"] == 0) & ~rows.index.isin(total.index)
    rows.loc[closed, "total"] = 0.0
    if len(short := rows.index[rows["total"] < rows["retained"]]):
        remark(f"{name}: landings exceed the total catch in {as_ranges(short)}; discards are 0.")
    rows["mortality"] = catch_mortality(rows["total"], rows["retained"], handling)
    rows["discard_total"] = rows["mortality"] - rows["retained"]
    if biology.mature_males is not None:
        males = caught(f"the mature males of {name}", Selection(sex="male", maturity="mature"))
        males = males.reindex(rows.index).mask(closed, 0.0)
        dead = catch_mortality(males, rows["retained"], handling) - rows["retained"]
        rows["discard_mature_male"] = np.minimum(dead, rows["discard_total"])
    rows = rows.reset_index(names="year")
    rows.insert(0, "fleet", name)
    return rows


def _effort(name: str, effort: pd.DataFrame) -> Tables:
    rows = effort.assign(fleet=name)[["fleet", "year", "effort"]]
    if "rate" not in effort:
        return {"effort": rows}
    try:
        rate = rate_from_effort(effort["effort"], effort["rate"])
    except InputError as error:
        raise InputError(f"{effort.attrs['source']}: {error}") from None
    rates = rows.assign(rate=rate, extrapolated=effort["rate"].isna())
    return {"effort": rows, "rates_from_effort": rates}


def tier4_catch(mortality: pd.DataFrame) -> pd.DataFrame:
    """The fleets' sum, as a Tier 4 model reads it."""
    for fleet, rows in mortality[mortality["discard_total"].isna()].groupby("fleet"):
        remark(f"tier4_catch lacks the discards of {fleet} in {as_ranges(rows['year'])}.")
    years = mortality.groupby("year")
    summed = years[["retained", "discard_total", "discard_mature_male"]].sum(min_count=1)
    unknown = years["retained"].count() < years.size()
    return summed.assign(retained=summed["retained"].mask(unknown)).reset_index()
