"""Read the tables that a recipe names, and hand them to the steps of `preparation`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.formats import field_data, fishery_data
from crabjax.formats.model_index import read_model_index
from crabjax.formats.tables import TableSource
from crabjax.model.units import tonnes_in
from crabjax.preparation.cpue import cpue_tables
from crabjax.preparation.crab import Biology, Tables, place, remark
from crabjax.preparation.design import at_stations, stations_of
from crabjax.preparation.fishery import fishery_tables
from crabjax.preparation.growth import growth_tables
from crabjax.preparation.maturity import maturity_tables
from crabjax.preparation.recipe import Fishery, ModelIndex, Recipe, SideBySide, Survey
from crabjax.preparation.side_by_side import side_by_side_tables
from crabjax.preparation.survey import survey_tables

_FISHERY_TABLES = ("pots", "totals", "specimens", "landings", "dockside", "effort")


@dataclass(frozen=True)
class Steps:
    recipe: Recipe
    find: Callable[[TableSource], TableSource]
    seed: int

    def run(self) -> Iterator[Tables]:
        recipe = self.recipe
        biology = Biology(recipe.size_edges, recipe.weights)
        if isinstance(cut := recipe.mature_males, float):
            biology = replace(biology, mature_males=lambda crab: _from_size(crab, cut))
        # The survey that measures chelae goes first, since the rest may need its ogive.
        for name, survey in sorted(recipe.surveys.items(), key=lambda item: not item[1].maturity):
            stations, crab = self._survey(survey)
            if survey.maturity:
                tables, ogive = maturity_tables(survey.maturity, recipe.size_edges, stations, crab)
                yield tables
                if recipe.mature_males == "ogive":
                    if ogive is None:
                        raise InputError(f"{name}: the mature share does not rise with size.")
                    biology = replace(biology, mature_males=ogive)
            crab = biology.described(crab)
            if survey.indices or survey.size_compositions:
                yield survey_tables(name, survey, biology, stations, crab, self.seed)
            if survey.side_by_side:
                paired, beside = self._beside(survey.side_by_side, stations)
                both = (crab, biology.described(beside))
                yield side_by_side_tables(name, survey, biology, stations, paired, both)
        with_mortality = any(f.handling_mortality is not None for f in recipe.fisheries.values())
        for name, fishery in recipe.fisheries.items():
            has_catch = fishery.landings is not None or fishery.specimens is not None
            if with_mortality and has_catch and fishery.handling_mortality is None:
                remark(f"{name} has no handling_mortality, so no table of mortality counts it.")
            yield fishery_tables(name, fishery, biology, self._fishery(name, fishery, biology))
        if recipe.growth:
            molts = fishery_data.read_molts(self.find(recipe.growth.increments))
            yield growth_tables(molts, recipe.growth.sizes)
        for name, cpue in recipe.cpue.items():
            rates = fishery_data.read_catch_rates(self.find(cpue.table), cpue.factors, cpue.smooth)
            yield cpue_tables(name, cpue, rates)
        for name, index in recipe.model_indices.items():
            yield {"indices": self._model_index(index).assign(series=name)}

    def _survey(self, survey: Survey) -> tuple[pd.DataFrame, pd.DataFrame]:
        strata = None if survey.strata is None else self.find(survey.strata)
        hauls = field_data.read_hauls(self.find(survey.hauls), strata)
        crab = field_data.read_specimens(self.find(survey.specimens), hauls)
        source = hauls.attrs["source"]
        if survey.districts is not None:
            found = sorted(set(hauls["district"]) - {""})
            if absent := set(survey.districts) - set(found):
                listed = ", ".join(found) or "none"
                raise InputError(f"{source}: there is no DISTRICT {min(absent)}; it has {listed}.")
            hauls = hauls[hauls["district"].isin(survey.districts)]
        hauls = field_data.in_years(hauls, survey.years)
        if (outside := hauls["area"].isna().to_numpy()).any():
            remark(f"{place(hauls, outside)}: left out, with no STRATUM or no TOTAL_AREA.")
        hauls = hauls[~outside & ~(hauls["retow"] & (survey.retows == "ignore"))]
        if hauls.empty:
            raise InputError(f"{source}: no haul is left in these years, districts and strata.")
        hauls = field_data.with_usable_areas(hauls, crab)
        return stations_of(hauls), at_stations(crab, hauls, survey.retows)

    def _beside(self, study: SideBySide, stations: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
        """Which stations have a pair, and the other net's crab at them."""
        tows = field_data.read_tows(self.find(study.hauls))
        crab = field_data.read_specimens(self.find(study.specimens), tows)
        own, theirs = (pd.MultiIndex.from_frame(t[["year", "station"]]) for t in (stations, tows))
        position = own.get_indexer(theirs)
        if (position < 0).all():
            raise InputError(f"{tows.attrs['source']}: no tow has a survey's YEAR and STATION_ID.")
        if (position < 0).any():
            remark(f"{place(tows, position < 0)}: left out, with no survey haul at that station.")
        tows = tows.assign(stratum="", station=position, retow=False)[position >= 0]
        crab = at_stations(crab, tows, "average")
        positions = np.unique(tows["station"])  # stations are in the order of their years
        return own.isin(theirs), crab.assign(station=positions[crab["station"]])

    def _fishery(self, name: str, fishery: Fishery, biology: Biology) -> Tables:
        named = {kind: getattr(fishery, kind) for kind in _FISHERY_TABLES}
        sources = {kind: self.find(table) for kind, table in named.items() if table is not None}
        raw = fishery_data.read_fishery(name, sources)
        return {kind: biology.described(t) if "size" in t else t for kind, t in raw.items()}

    def _model_index(self, index: ModelIndex) -> pd.DataFrame:
        source = self.find(index.table)
        rows, unit = read_model_index(
            source, index.unit, index.category, index.stratum, index.years
        )
        if unit == "crab":
            return rows.assign(measure="numbers")
        return rows.assign(value=rows["value"] * cast(float, tonnes_in(unit)), measure="biomass")


def _from_size(crab: pd.DataFrame, cut: float) -> np.ndarray:
    return np.where(crab["size"].isna(), np.nan, crab["size"] >= cut)
