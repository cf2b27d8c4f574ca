"""Hauls, a grid and a mesh, from tables or from an options file that names them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from scipy.spatial import KDTree

from crabjax.errors import InputError
from crabjax.formats.raw.field_data import refuse_rows
from crabjax.formats.survey import hashes, read_json, validated
from crabjax.formats.tables.read import YEAR, Column, TableSource, locate, read_table
from crabjax.model.ranges import as_ranges
from crabjax.model.survey.hauls import (
    MOST_REGIONS,
    MOST_VERTICES,
    MOST_YEARS,
    HaulModel,
    IndexOptions,
)
from crabjax.model.survey.mesh import MOST_CELLS, Mesh, cells_near, nearest_distance

MOST_HAULS = 100_000
_FEWEST_PLACES = 10
_WIDEST = 5000.0  # km
_BLOCKS_HELD = 16  # copies of each year's block of the Hessian, at the peak
_FILES = ("hauls", "grid", "vertices", "triangles")
_RESPONSE = ("catch", "catch weight", "weight", "biomass", "density", "cpue")
_PLACE = (
    Column("x", required=False, aliases=("easting",), units=("km",)),
    Column("y", required=False, aliases=("northing",), units=("km",)),
    Column("longitude", required=False, aliases=("lon", "long", "mid longitude")),
    Column("latitude", required=False, aliases=("lat", "mid latitude")),
)
_KM2 = ("km2", "km²", "km^2", "sq km")
_REGION = Column("region", "text", required=False, aliases=("stratum", "district"))
XY = ["x", "y"]


def read_hauls(
    source: TableSource,
    grid: TableSource | None = None,
    mesh: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> HaulModel:
    """`settings` override those of an options file. `mesh` is the folder of a saved one."""
    path = None if isinstance(source, pd.DataFrame) else Path(source)
    name, where = (path.stem, str(path)) if path else ("the hauls", "the settings")
    files: dict[str, Any] = {"hauls": source}
    given = {key: value for key, value in (settings or {}).items() if value is not None}
    if path and path.suffix.lower() == ".json":
        written = read_json(path)
        files = {key: path.parent / str(own) for key in _FILES if (own := written.pop(key, None))}
        if "hauls" not in files or ("vertices" in files) != ("triangles" in files):
            raise InputError(
                f"{path}: name the 'hauls', and both or neither of 'vertices' and 'triangles'."
            )
        given, name = (
            written | given,
            path.resolve().parent.name if path.stem == "options" else name,
        )
    files |= {} if grid is None else {"grid": grid}
    files |= {} if mesh is None else {key: Path(mesh) / f"{key}.csv" for key in _FILES[2:]}
    options, remarks = validated(IndexOptions, given, where), list[str]()
    if taken := {"year", "response", "area", "area_swept", "region", *XY} & set(options.covariates):
        raise InputError(f"{where}: {min(taken)} cannot be a covariate. Copy it to a new column.")
    if not options.spatial and options.spatiotemporal == "off":
        raise InputError(f"{where}: the model needs a spatial field, yearly fields or both.")

    hauls = _hauls(files["hauls"], options, remarks)
    hauls, options = _in_km(hauls, options)
    options = _with_years(options, hauls, where)
    if len(np.unique(points := hauls[XY].to_numpy(), axis=0)) < _FEWEST_PLACES:
        raise InputError(
            f"{hauls.attrs['source']}: a field needs hauls in {_FEWEST_PLACES} places or more."
        )
    cells = (
        _grid(files["grid"], hauls, options, remarks)
        if "grid" in files
        else _near_stations(hauls, options, remarks)
    )
    if options.area is not None:
        cells["area"] *= options.area / cells["area"].sum()

    if "vertices" in files:
        found, origin = _mesh(files["vertices"], files["triangles"]), str(files["vertices"])
    else:
        places = len(np.unique(points, axis=0))
        knots = options.knots or int(np.clip(hauls["year"].value_counts().max() // 3, 8, 120))
        if knots > places:
            raise InputError(
                f"{where}: there are hauls in only {places} places, so use fewer knots."
            )
        _require_room(knots, options, origin := f"{where}: the mesh")
        found = Mesh.around(points, cells[XY].to_numpy(), knots, seed)
    _require_room(len(found.vertices), options, origin)
    for table, what in ((hauls, "haul"), (cells, "cell")):
        outside = np.isnan(found.locate(table[XY].to_numpy())[1][:, 0])
        refuse_rows(table, outside, f"the {what} at x = {{x:g}}, y = {{y:g}} is outside the mesh.")
    return HaulModel(
        name, options, hauls, cells, found, hashes(path, *files.values()), tuple(remarks)
    )


def _hauls(source: TableSource, options: IndexOptions, remarks: list[str]) -> pd.DataFrame:
    columns = [YEAR, Column("response", aliases=_RESPONSE, minimum=0), *_PLACE]
    columns += [replace(_REGION, blank=True), *map(Column, options.covariates)]
    if options.offset is not None:
        named = "offset" in options.model_fields_set
        columns.append(Column(options.offset, required=named, minimum=0, units=_KM2))
    hauls = read_table(source, columns, label="the hauls")
    file = hauls.attrs["source"]
    if len(hauls) > MOST_HAULS:
        raise InputError(
            f"{file}: there are {len(hauls):,} hauls, and the limit is {MOST_HAULS:,}."
        )
    if options.offset not in hauls and options.offset is not None:
        remarks.append(f"{file} has no area_swept, so each response is taken to be per km².")
    hauls["area_swept"] = hauls.get(options.offset, 1.0)
    refuse_rows(hauls, hauls["area_swept"] == 0, "the area swept is zero.")
    caught = hauls.groupby("year")["response"].transform("max") > 0
    if not caught.any():
        raise InputError(f"{file}: no haul caught anything.")
    cause = (
        "every haul of {year} is zero, so that year's own mean cannot be estimated. Leave the "
        "year out, or turn year effects off."
    )
    refuse_rows(hauls, ~caught & ~hauls.duplicated("year") & options.year_effects, cause)
    if options.family != "tweedie" and (hauls["response"] > 0).all():
        raise InputError(
            f"{file}: no haul is zero, which a delta family needs. Add the empty hauls."
        )
    _require_distinct_effects(hauls, options)
    return hauls


def _require_distinct_effects(hauls: pd.DataFrame, options: IndexOptions) -> None:
    """The gamma part of a delta family sees only the hauls with a catch."""
    file, names, which = hauls.attrs["source"], list(options.covariates), "haul"
    if options.family == "delta-gamma":
        hauls, which = hauls[hauls["response"] > 0], "haul with a catch"
    levels, own = hauls["year"] * options.year_effects, hauls[names]
    left = own - own.groupby(levels).transform("mean")
    for count, name in enumerate(names):
        if own[name].groupby(levels).nunique().max() == 1:
            within = " of a year, as the year's own mean is" * (own[name].nunique() > 1)
            raise InputError(f"{file}: the covariate {name} is the same in every {which}{within}.")
        so_far = left[names[: count + 1]]
        if np.linalg.matrix_rank(so_far / so_far.std(), rtol=1e-6) <= count:
            raise InputError(
                f"{file}: in every {which}, the covariate {name} follows from "
                f"{', '.join(names[:count])} and the mean. Leave one of them out."
            )


def _in_km(table: pd.DataFrame, options: IndexOptions) -> tuple[pd.DataFrame, IndexOptions]:
    file = table.attrs["source"]
    if not ({*XY} <= {*table} or {"longitude", "latitude"} <= {*table}):
        raise InputError(f"{file}: give each row's x and y in km, or its longitude and latitude.")
    if not {*XY} <= {*table}:
        import pyproj

        cause = "a latitude of {latitude:g} is impossible. Are longitude and latitude swapped?"
        refuse_rows(table, table["latitude"].abs() > 90, cause)
        refuse_rows(
            table, table["longitude"].abs() > 360, "a longitude of {longitude:g} is impossible."
        )
        # A mean on the circle, since the Aleutians cross the 180th meridian.
        middle = np.degrees(np.angle(np.exp(1j * np.radians(table["longitude"])).mean()))
        zone = options.utm_zone or int((middle + 180) // 6) % 60 + 1
        away = np.abs((table["longitude"] - (6 * zone - 183) + 180) % 360 - 180)
        cause = f"a longitude of {{longitude:g}} is far from UTM zone {zone}. Is its sign right?"
        refuse_rows(table, away > 30, cause)
        projection = pyproj.Proj(proj="utm", zone=zone, ellps="WGS84", units="km")
        table["x"], table["y"] = projection(
            table["longitude"].to_numpy(), table["latitude"].to_numpy()
        )
        return table, options.model_copy(update={"utm_zone": zone})
    if table["x"].between(-180, -120).all() and table["y"].between(45, 80).all():
        raise InputError(f"{file}: x and y look like degrees. Call them longitude and latitude.")
    far = (table[XY] - table[XY].median()).abs().max(axis=1) > _WIDEST / 2
    refuse_rows(
        table, far, "x = {x:g}, y = {y:g} is far from the others. Are they in km, and not swapped?"
    )
    return table, options


def _with_years(options: IndexOptions, hauls: pd.DataFrame, where: str) -> IndexOptions:
    surveyed = sorted(set(hauls["year"].tolist()))
    linked = options.spatiotemporal in ("ar1", "rw")
    years = sorted(set(options.model_years or surveyed))
    whole = list(range(years[0], years[-1] + 1))
    if len(whole) > MOST_YEARS:
        raise InputError(
            f"{where}: the years run from {years[0]} to {years[-1]}; the limit is {MOST_YEARS}."
        )
    if linked and options.model_years and years != whole:
        raise InputError(
            f"{where}: model_years must have no gap, since each field follows the last."
        )
    years = whole if linked else years
    refuse_rows(hauls, ~hauls["year"].isin(years), "{year} is not among the model_years.")
    possible = surveyed if options.year_effects else years
    if impossible := sorted(set(options.index_years or ()) - set(possible)):
        cause = (
            "a survey, with year effects" if options.year_effects else "to be among the model_years"
        )
        raise InputError(f"{where}: an index for {as_ranges(impossible)} needs {cause}.")
    reported = tuple(sorted(set(options.index_years or possible)))
    return options.model_copy(update={"model_years": tuple(years), "index_years": reported})


def _grid(
    source: TableSource, hauls: pd.DataFrame, options: IndexOptions, remarks: list[str]
) -> pd.DataFrame:
    area = Column("area", minimum=0, aliases=("area km2", "cell area"), units=_KM2)
    grid = read_table(
        source, [*_PLACE, area, _REGION, *map(Column, options.covariates)], label="the grid"
    )
    file = grid.attrs["source"]
    if len(grid) > MOST_CELLS:
        raise InputError(f"{file}: there are {len(grid):,} cells, and the limit is {MOST_CELLS:,}.")
    if options.utm_zone is None and not {*XY} <= {*grid} and "longitude" in grid:
        raise InputError(f"{file} is in degrees and the hauls in km, so give their UTM zone.")
    grid = _in_km(grid, options)[0]
    grid["region"] = grid.get("region", "")
    refuse_rows(
        grid,
        grid.duplicated([*XY, "region"]),
        "this cell repeats another. One grid serves every year.",
    )
    if grid["region"].nunique() > MOST_REGIONS or not grid.groupby("region")["area"].sum().all():
        raise InputError(f"{file}: there may be up to {MOST_REGIONS} regions, each with some area.")

    cells, points = grid[XY].to_numpy(), hauls[XY].to_numpy()
    reach = np.linalg.norm(np.ptp(points, axis=0)) / 4
    apart, swapped = (np.asarray(KDTree(points).query(own)[0]) for own in (cells, cells[:, ::-1]))
    if np.median(apart) > reach:
        hint = (
            "Are x and y swapped in one of them?"
            if np.median(swapped) < reach
            else "Are both in km, in one UTM zone?"
        )
        raise InputError(
            f"{locate(grid, grid.index[int(apart.argmax())])}: this cell is {apart.max():,.0f} km "
            f"from the nearest haul of {hauls.attrs['source']}, and most are far. {hint}"
        )
    for name in options.covariates:
        low, high = hauls[name].min(), hauls[name].max()
        if (
            share := (~grid[name].between(1.5 * low - high / 2, 1.5 * high - low / 2)).mean()
        ) > 0.01:
            remarks.append(
                f"{file}: {name} is far outside the hauls' range in {share:.0%} of cells."
            )
    return grid


def _near_stations(hauls: pd.DataFrame, options: IndexOptions, remarks: list[str]) -> pd.DataFrame:
    """Each cell has the covariates and the region of its nearest haul."""
    largest = hauls[hauls["year"] == hauls["year"].value_counts().idxmax()]
    spaced = largest if len(largest.drop_duplicates(XY)) > 1 else hauls
    cells, nearest, area = cells_near(hauls[XY].to_numpy(), nearest_distance(spaced[XY].to_numpy()))
    grid = hauls.iloc[nearest][list(options.covariates)].reset_index(drop=True)
    grid = grid.assign(x=cells[:, 0], y=cells[:, 1], area=area, region="")
    if "region" in hauls and hauls["region"].nunique() <= MOST_REGIONS and hauls["region"].all():
        grid["region"] = hauls["region"].to_numpy()[nearest]
    grid.attrs = {"source": "the grid made from the stations", "place": "cell"}
    if options.area is None:
        remarks.append(
            f"The grid was made from the stations, and covers {area * len(grid):,.0f} km². The "
            "index is in proportion to that, so give the survey's own area or grid."
        )
    return grid


def _mesh(vertex_file: Path, triangle_file: Path) -> Mesh:
    vertices = read_table(vertex_file, [Column("x"), Column("y")], unique=XY)
    corners = [Column(name, "integer", minimum=0, maximum=len(vertices) - 1) for name in "abc"]
    triangles = read_table(triangle_file, corners)
    mesh = Mesh(vertices[XY].to_numpy(float), triangles[list("abc")].to_numpy())
    refuse_rows(triangles, mesh.areas < 1e-10 * mesh.areas.max(), "this triangle has no area.")
    repeated = pd.DataFrame(np.sort(mesh.triangles)).duplicated().to_numpy()
    refuse_rows(triangles, repeated, "this triangle repeats another.")
    unused = ~np.isin(np.arange(len(vertices)), mesh.triangles)
    refuse_rows(vertices, unused, "no triangle has this vertex. They are counted from 0.")
    return mesh


def _require_room(vertices: int, options: IndexOptions, origin: str) -> None:
    years = len(options.model_years or ()) * (options.spatiotemporal != "off")
    parts = {"tweedie": 1, "delta-gamma": 2}.get(options.family, 4)
    needed, present = (
        8 * _BLOCKS_HELD * (years + 2) * parts * vertices**2,
        psutil.virtual_memory().total,
    )
    if vertices > MOST_VERTICES or needed > present:
        raise InputError(
            f"{origin} has {vertices:,} vertices or more, which need about {needed / 1e9:,.1f} GB "
            f"of memory. This machine has {present / 1e9:,.1f} GB, and the limit is "
            f"{MOST_VERTICES:,} vertices. Use fewer knots."
        )


def read_values(path: Path) -> dict[str, float]:
    """Parameters by name, from a table or from JSON whose `parameters` are such rows."""
    source: TableSource = path
    if path.suffix.lower() == ".json":
        rows = read_json(path).get("parameters")
        if not (isinstance(rows, list) and all(isinstance(row, dict) for row in rows)):
            raise InputError(
                f"{path}: its 'parameters' must be a list, each with a name and an estimate."
            )
        source = pd.DataFrame(rows)
    columns = [Column("name", "text"), Column("estimate", aliases=("value",))]
    table = read_table(source, columns, unique=["name"], label=str(path))
    return dict(zip(table["name"], table["estimate"], strict=True))
