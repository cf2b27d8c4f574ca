"""A survey's hauls, the cells that its index covers, and the settings of its spatial model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

import pandas as pd
from pydantic import BeforeValidator, Field

from crabjax.model.settings import Settings
from crabjax.model.survey.mesh import Mesh

MOST_VERTICES, MOST_YEARS, MOST_REGIONS, MOST_COVARIATES = 2000, 200, 30, 20
_OTHER_NAMES = {"poisson-link": "poisson-link-delta-gamma"}


def _spelt_out(given: object) -> object:
    name = given.lower().replace("_", "-") if isinstance(given, str) else None
    return _OTHER_NAMES.get(name, name) if name else given


class FieldSettings(Settings):
    """The model of a spatio-temporal index."""

    family: Annotated[
        Literal["tweedie", "delta-gamma", "poisson-link-delta-gamma"], BeforeValidator(_spelt_out)
    ] = "tweedie"
    """The distribution of a haul's catch. `poisson-link` is short for the last."""
    year_effects: bool = True
    """Whether each surveyed year has its own mean. If so, other years have no index."""
    spatial: bool = True
    """Whether there is a field that all years share."""
    spatiotemporal: Annotated[Literal["off", "iid", "ar1", "rw"], BeforeValidator(_spelt_out)] = (
        "iid"
    )
    """Each year's own field: none, independent, autoregressive or a random walk."""
    anisotropy: bool = True
    """Whether the fields' range depends on direction."""
    knots: int | None = Field(default=None, ge=4, le=MOST_VERTICES)
    """The mesh's inner vertices. By default a third of the largest survey's hauls, up to 120."""
    utm_zone: int | None = Field(default=None, ge=1, le=60)
    """The zone that longitudes and latitudes are projected in. By default it is the hauls' own."""


class IndexOptions(FieldSettings):
    """The keys of an options file, besides the names of its tables."""

    covariates: tuple[str, ...] = Field(default=(), max_length=MOST_COVARIATES)
    offset: str | None = "area_swept"
    model_years: tuple[int, ...] | None = Field(default=None, max_length=MOST_YEARS)
    index_years: tuple[int, ...] | None = None
    area: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    unit: str | None = None


@dataclass(frozen=True, eq=False)
class HaulModel:
    """Both tables have `x`, `y` and the covariates."""

    name: str
    options: IndexOptions  # with its years filled in
    hauls: pd.DataFrame  # also year, response and area_swept
    grid: pd.DataFrame  # also area and region
    mesh: Mesh
    sources: Mapping[str, str]
    remarks: tuple[str, ...] = ()

    @property
    def regions(self) -> list[str]:
        """Of the grid, if it has more than one."""
        names = list(dict.fromkeys(self.grid["region"]))
        return names if len(names) > 1 else []
