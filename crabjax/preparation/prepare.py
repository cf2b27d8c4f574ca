"""Make a model's tables from hauls, pots and measurements."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from pydantic import ValidationError

from crabjax.errors import InputError, InputWarning, require_seed
from crabjax.formats.native.places import Places
from crabjax.formats.raw import field_data, fishery_data
from crabjax.formats.raw.model_index import read_model_index
from crabjax.formats.tables.grid import read_bytes
from crabjax.formats.tables.read import TableSource
from crabjax.formats.text import decode, parse_toml
from crabjax.model.ranges import as_ranges
from crabjax.model.units import tonnes_in
from crabjax.preparation.compositions import stacked
from crabjax.preparation.cpue import cpue_tables
from crabjax.preparation.crab import Biology, Tables, place, remark
from crabjax.preparation.design import at_stations, stations_of
from crabjax.preparation.fishery import fishery_tables, tier4_catch
from crabjax.preparation.growth import growth_tables
from crabjax.preparation.maturity import maturity_tables
from crabjax.preparation.recipe import Fishery, ModelIndex, Recipe, SideBySide, Survey, Units
from crabjax.preparation.side_by_side import side_by_side_tables
from crabjax.preparation.spatial import spatial_tables
from crabjax.preparation.survey import survey_tables
from crabjax.store.files import csv_text, digest, plain, to_json, write_new_folder
from crabjax.store.folder import FORMAT_VERSION, MANIFEST
from crabjax.version import __version__

_FISHERY_TABLES = ("pots", "totals", "specimens", "landings", "dockside", "effort")
_CRAB_PER = {"crab": 1.0, "thousands": 1e3, "millions": 1e6}
_FIRST = ("series", "survey", "fleet", "year")
_FOR_SMOOTHING = {"biomass": "biomass (t)", "relative": "cpue"}


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """The tables by name, and the warnings that making them gave."""

    tables: Mapping[str, pd.DataFrame]
    units: Mapping[str, str]
    notes: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        described = {}
        for name, table in self.tables.items():
            years = sorted(set(table["year"])) if "year" in table else []
            series = list(dict.fromkeys(table["series"])) if "series" in table else []
            described[name] = {"rows": len(table), "years": years, "series": series}
        return plain({"tables": described, "units": self.units, "notes": self.notes})

    def __repr__(self) -> str:
        return f"Prepared({', '.join(self.tables)})"


def prepare(
    recipe: str | Path | Mapping[str, Any], *, out: str | Path | None = None, seed: int = 0
) -> Prepared:
    """Follow a `prepare.toml`, or a mapping of its settings, which may hold DataFrames.

    `out` is a new or empty folder for the tables, and `seed` is the bootstrap's.
    """
    require_seed(seed)
    inputs: dict[str, str] = {}
    settings, folder = _read_recipe(recipe, inputs)

    def find(table: TableSource) -> TableSource:
        if isinstance(table, pd.DataFrame):
            inputs[f"table {len(inputs)}"] = digest(pd.util.hash_pandas_object(table).to_numpy())
            return table
        path = folder / table
        if path.is_file():  # the reader says what is wrong with anything else
            inputs[Path(table).as_posix()] = _hash(path)
        return path

    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", InputWarning)
        tables = finished_tables(Steps(settings, find, seed).run(), settings.units)
    notes = dict.fromkeys(str(one.message) for one in given if one.category is InputWarning)
    for message, category in dict.fromkeys((str(one.message), one.category) for one in given):
        warnings.warn(message, category, stacklevel=2)
    prepared = Prepared(tables, dict(settings.units), tuple(notes))
    if out is not None:
        manifest = {"format_version": FORMAT_VERSION, "crabjax_version": __version__}
        manifest |= {"inputs": inputs, "runs": {"prepare": {"seed": seed}}}
        files = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
        files |= {MANIFEST: to_json(manifest), "summary.json": to_json(prepared.summary())}
        write_new_folder(Path(out), {name: text.encode() for name, text in files.items()})
    return prepared


def _hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _read_recipe(
    recipe: str | Path | Mapping[str, Any], inputs: dict[str, str]
) -> tuple[Recipe, Path]:
    """The settings, and the folder that their file names start from."""
    if isinstance(recipe, Mapping):
        return _validated(recipe, Places("the recipe")), Path()
    path = Path(recipe) / "prepare.toml" if Path(recipe).is_dir() else Path(recipe)
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: give a .toml recipe, which names the raw tables.")
    text = decode(path, read_bytes(path))
    document = parse_toml(path, text)
    inputs[path.name] = _hash(path)
    return _validated(document, Places(str(path), text)), path.parent


def _validated(document: Mapping[str, Any], places: Places) -> Recipe:
    try:
        return Recipe.model_validate(dict(document))
    except ValidationError as error:
        causes: dict[tuple[str, ...], list[str]] = {}
        for fault in error.errors():
            path, node = list[str](), document
            for part in fault["loc"]:  # which also names the forms that were tried
                if isinstance(node, Mapping) and (part in node or fault["type"] == "missing"):
                    node, path = node.get(str(part), {}), [*path, str(part)]
                elif isinstance(node, list) and isinstance(part, int):
                    node, path = node[part], [*path, str(part + 1)]
            cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            cause = {
                "extra_forbidden": "there is no such setting",
                "missing": "this setting is missing",
            }.get(fault["type"], cause)
            causes.setdefault(tuple(path), []).append(cause)
        lines = [
            ": ".join(filter(None, (places(path), ".".join(path), ", or ".join(found) + ".")))
            for path, found in causes.items()
        ]
        raise InputError("\n".join(lines)) from None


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
            for series, spatial in survey.spatial_indices.items():
                grid = None if spatial.grid is None else self.find(spatial.grid)
                yield spatial_tables(series, spatial, biology, stations, crab, grid, self.seed)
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
        hauls = field_data.read_hauls(self.find(survey.hauls), strata, bool(survey.spatial_indices))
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


def finished_tables(steps: Iterable[Tables], units: Units) -> Tables:
    parts: dict[str, list[pd.DataFrame]] = {}
    for made in steps:
        for name, table in made.items():
            parts.setdefault(name, []).append(table)
    tables = {name: _in_order(rows) for name in parts if not (rows := stacked(parts[name])).empty}

    if "discard_mature_male" in tables.get("catch_mortality", ()):
        tables["tier4_catch"] = tier4_catch(tables["catch_mortality"])
    if "indices" in tables:
        for (series, measure), rows in tables["indices"].groupby(["series", "measure"], sort=False):
            if heading := _FOR_SMOOTHING.get(str(measure)):
                index = rows[["year", "value", "cv"]].rename(columns={"value": heading})
                tables[f"index_{series}"] = index.reset_index(drop=True)
    per = {
        "biomass": cast(float, tonnes_in(units.biomass)),
        "numbers": _CRAB_PER[units.numbers],
        "relative": 1,
    }
    for name in ("indices", "catch"):
        if name in tables:
            tables[name] = _totals(name, tables[name], per)
    if (sizes := tables.get("size_compositions")) is not None:
        unused = [kind for kind in ("sex", "maturity", "shell") if (sizes[kind] == "").all()]
        sizes = sizes.drop(columns=unused)
        tables["size_compositions"] = sizes.assign(value=sizes["value"] / per["numbers"])
    return tables


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """Labels first, and each series in one piece."""
    if "series" in rows:
        rows = rows.iloc[pd.factorize(rows["series"])[0].argsort(kind="stable")]
    first = [name for name in _FIRST if name in rows]
    return rows[[*first, *rows.columns.drop(first)]].reset_index(drop=True)


def _totals(name: str, rows: pd.DataFrame, per: dict[str, float]) -> pd.DataFrame:
    value, cv = rows["value"] / rows["measure"].map(per), rows["cv"].fillna(0.0)
    table = rows[["series", "year"]].assign(value=value, cv=cv)
    usable = (value > 0) & (cv > 0)
    for series, years in table[~usable].groupby("series")["year"]:
        remark(f"{name}: {series} or its CV is zero in {as_ranges(years)}, so `use` is 0 there.")
    return table if usable.all() else table.assign(use=usable.astype(int))
