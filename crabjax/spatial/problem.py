"""A model of hauls as a `Problem`, whose random parameters are the fields at the vertices."""

import math
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from crabjax.inference.laplace.blocks import pattern_of
from crabjax.inference.problem import BlockForm, Data, ParameterTable, Problem, RandomEffects
from crabjax.model.survey.hauls import HaulModel
from crabjax.spatial import fields
from crabjax.spatial.structure import TERMS, Structure

_SMALLEST_SD = 1e-4
_CERTAIN = 15.0  # the logit of a year in which every haul had a catch


def structure_of(model: HaulModel) -> Structure:
    options, years = model.options, len(model.options.model_years or ())
    levels = model.hauls["year"].nunique() if options.year_effects else 1
    forms = (options.family, options.spatiotemporal, options.spatial, options.anisotropy)
    years *= options.spatiotemporal != "off"
    return Structure(*forms, levels, len(options.covariates), years, len(model.mesh.vertices))


def build_problem(model: HaulModel) -> Problem:
    structure, options, hauls = structure_of(model), model.options, model.hauls
    surveyed = np.unique(hauls["year"])

    def when(years: Any) -> Data:
        level = np.searchsorted(surveyed, years) * options.year_effects
        return {
            "level": level,
            "year": np.searchsorted(options.model_years or (), years) * bool(structure.years),
        }

    width, (centre, spread) = structure.family.width, _standard(model)
    pattern = pattern_of(np.tile(fields.neighbours(model.mesh), (width, width)))

    def where(table: pd.DataFrame) -> Data:
        corners, shares = model.mesh.locate(table[["x", "y"]].to_numpy())
        rows = structure.vertices * np.arange(width)[:, None] + corners[:, None]
        return {
            # A pair of predictors meets at each pair of a place's corners.
            "entries": pattern[1][rows[:, :, None, :, None], rows[:, None, :, None]],
            "products": shares[:, :, None] * shares[:, None],
            "corners": corners,
            "shares": shares,
            "covariates": (table[list(options.covariates)].to_numpy(float) - centre) / spread,
        }

    y = hauls["response"].to_numpy(float)
    seen = {
        "y": y,
        "offset": np.log(hauls["area_swept"].to_numpy(float)),
        "weight": np.ones(len(y)),
    }
    inside: list[Any] = [
        np.ones(len(model.grid)),
        *(model.grid["region"] == name for name in model.regions),
    ]
    data = {
        "mesh": fields.mesh_data(model.mesh),
        "pattern": pattern,
        "hauls": when(hauls["year"]) | where(hauls) | seen,
        "cells": where(model.grid),
        "areas": model.grid["area"].to_numpy(float)[:, None] * np.transpose(inside),
        "reported": when(options.index_years),
    }
    table = _parameters(model, structure)
    places = structure.values(np.arange(len(table.names)))
    of_the_mean = np.ravel(places["beta"][:, : structure.levels])
    random = RandomEffects(blocks=BlockForm(structure.objective, structure.hessian, of_the_mean))
    functions = (TERMS, structure.terms, structure.derived, tuple(options.index_years or ()))
    return Problem(repr(structure), table, data, *functions, random=random)


def in_given_units(model: HaulModel) -> Float[np.ndarray, "fixed fixed"]:
    """Turns the Problem's fixed parameters into those of the covariates as they were given."""
    structure, (centre, spread) = structure_of(model), _standard(model)
    sizes = [math.prod(shape) for shape in structure.shapes.values()]
    matrix = np.eye(sum(sizes[:-1]))
    for places in structure.values(np.arange(sum(sizes)))["beta"]:
        levels, slopes = np.split(np.asarray(places), [structure.levels])
        matrix[slopes, slopes], matrix[np.ix_(levels, slopes)] = 1 / spread, -centre / spread
    return matrix


def _standard(model: HaulModel) -> tuple[np.ndarray, np.ndarray]:
    """Each covariate is fitted about its mean and in its SDs, so that its unit cannot matter."""
    covariates = model.hauls[list(model.options.covariates)].to_numpy(float)
    return covariates.mean(0), covariates.std(0)


def _parameters(model: HaulModel, structure: Structure) -> ParameterTable:
    """With sdmTMB's names. The start is each year's mean, under fields with an SD of about 1."""
    hauls, options, count = model.hauls, model.options, structure.predictors
    density, years = hauls["response"] / hauls["area_swept"], np.unique(hauls["year"])
    level = hauls["year"] * options.year_effects
    present = (density > 0).astype(float).groupby(level).mean().clip(0.02, 0.98).to_numpy()
    logs = np.log(density.where(density > 0))
    typical = logs.groupby(level).mean().to_numpy()
    groups = np.log(-np.log1p(-present)) - np.log(hauls["area_swept"]).mean()
    means = {
        "tweedie": [typical + np.log(present)],
        "delta-gamma": [np.log(present / (1 - present)), typical],
    }.get(options.family, [groups, typical + np.log(present) - groups])

    extent = float(np.linalg.norm(np.ptp(hauls[["x", "y"]].to_numpy(), axis=0)))
    log_kappa = np.log(np.sqrt(8) / (extent / 5))
    log_tau = -log_kappa - np.log(4 * np.pi) / 2
    # At a power of 1.5, this dispersion gives a typical haul the share of zeros that was seen.
    catch = np.exp(np.log(hauls["response"][density > 0]).mean())
    phi = 2 * np.sqrt(catch) / -np.log1p(-max(present.mean(), 0.5)) if count == 1 else 1.0
    levels = [f"year_{year}" for year in years] if options.year_effects else ["intercept"]
    rows = [(name, 0.0, -5.0, 5.0) for name in ("h1", "h2")[: 2 * options.anisotropy]]
    ends = [f".{n + 1}" * (count > 1) for n in range(count)]
    for end, own in zip(ends, means, strict=True):
        top = (
            _CERTAIN
            if (options.family, end) == ("delta-gamma", ".1") and options.year_effects
            else np.inf
        )
        rows += [(name + end, start, -np.inf, top) for name, start in zip(levels, own, strict=True)]
        rows += [(name + end, 0.0, -np.inf, np.inf) for name in options.covariates]
    for name, start, low, high in (
        ("ln_tau_spatial", log_tau, log_tau - 8, log_tau - np.log(_SMALLEST_SD)),
        ("ln_tau_spatiotemporal", log_tau + 0.5, log_tau - 8, log_tau - np.log(_SMALLEST_SD)),
        ("ln_kappa", log_kappa, log_kappa - 4, log_kappa + 5),
        ("rho_link", 0.5, -9, 9),
        ("power_link", 0.0, -5, 5),
        ("ln_phi", np.log(phi), -np.inf, np.inf),
    ):
        own_ends = ends if name not in ("power_link", "ln_phi") else [""]
        rows += [(name + end, start, low, high) for end in own_ends if structure.shapes[name][0]]
    fixed = len(rows)
    rows += [
        (f"field[{n}]", 0.0, -np.inf, np.inf) for n in range(math.prod(structure.shapes["fields"]))
    ]
    names, *columns = zip(*rows, strict=True)
    start, lower, upper = np.array(columns, float)
    return ParameterTable(
        names, start, lower, upper, np.ones(len(rows), int), np.arange(len(rows)) >= fixed
    )
