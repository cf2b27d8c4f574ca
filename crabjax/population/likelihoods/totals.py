"""The likelihood of catches and indices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.random import Generator

from crabjax.inference.problem import Data
from crabjax.model.observations import CatchSeries, IndexSeries, observed_from
from crabjax.model.stock import Model
from crabjax.population.indexing.formulas import ONE, ZERO, add_by, gather
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.densities import HALF_LOG_TWO_PI
from crabjax.population.likelihoods.samples import Request, Samples, Seen, Views
from crabjax.population.likelihoods.source import Prediction, Source

TOTALS = "kind series fleet year position observed cv predicted residual sd fitted unit"
TOTALS += " extra_cv total_cv"


def _row(
    builder: Builder, kind: str, series: CatchSeries | IndexSeries, row: Any
) -> list[dict[str, Any]]:
    model = builder.model
    season = model.season_of(series.fleet, row.season or series.season, row.year)
    samples = "stock" if isinstance(series, IndexSeries) else "catch"
    kept_from = observed_from(row.year, season, samples, builder.survey_lead)
    modelled = model.first_year <= row.year and kept_from <= model.last_year
    by_effort = isinstance(series, CatchSeries) and series.zero_catch == "effort"
    if not (modelled or by_effort):
        return []
    year = row.year if modelled else model.first_year
    request = Request(
        series.fleet,
        year,
        season,
        ((series.sex, series.maturity, series.shell),),
        series.fate,
        samples,
        series.measure == "biomass",
        getattr(row, "timing", 0.0),
        samples == "stock" and "samples_at_mature_mortality" in model.conventions,
    )
    effort = row.effort if by_effort and modelled else 0.0
    facts = {"kind": kind, "row": row.Index, "settings": series, "year": year}
    facts |= {"request": request, "effort": effort, "unit": getattr(model.units, series.measure)}
    counted = modelled and not (by_effort and row.value == 0)
    numbers = {"value": row.value, "cv": row.cv, "use": row.use, "counted": counted}
    return [{**facts, **numbers, "kept_from": min(kept_from, model.last_year)}]


class Totals(Source):
    kinds, numbers = ("catch", "indices"), ("value", "cv", "use", "effort")

    @classmethod
    def rows_of(cls, builder: Builder, every_series: bool) -> dict[str, Any]:
        rows = []
        for kind in cls.kinds:
            table = builder.model.tables[kind]
            for series in (s for s in getattr(builder.model, kind) if s.weight or every_series):
                for row in table[table["series"] == series.name].itertuples():
                    rows += _row(builder, kind, series, row)
        return {"totals": pd.DataFrame(rows)}

    def __init__(self, builder: Builder, views: Views, rows: pd.DataFrame) -> None:
        super().__init__(builder, views, rows)
        scope, series = builder.scope, rows["settings"]

        def nodes(field: str, default: int) -> np.ndarray:
            pairs = zip(series, rows["request"], strict=True)
            return np.array(
                [
                    scope.term(getattr(s, field), r.year).node if hasattr(s, field) else default
                    for s, r in pairs
                ]
            )

        self.samples = Samples(builder, views, list(rows["request"]))
        self.kept_from = rows["kept_from"].to_numpy()
        self.catchability, self.extra_cv = nodes("catchability", ONE), nodes("extra_cv", ZERO)
        self.likelihood = np.array([s.likelihood for s in series])
        self.offset = np.array([s.offset for s in series])
        self.constant = np.array([HALF_LOG_TWO_PI * s.constant for s in series])
        self.precision = np.array([getattr(s, "precision", 1.0) for s in series])
        self.adds_to_cv = np.array([getattr(s, "extra_cv_adds_to", "") == "cv" for s in series])
        self.counted = rows["counted"].to_numpy()
        self.has_effort = rows["effort"].to_numpy() > 0
        self.series = pd.factorize(np.array([s.name for s in series]))[0]

    def expected(self, state: State, views: Seen) -> tuple[Array, Array]:
        """Each row's prediction, and the same at a capture rate of 1."""
        pieces, n = self.samples.at_unit_rate(views).sum(1), len(self.term)
        predicted = add_by(pieces * self.samples.rates(state), self.samples.sample, n)
        return predicted * state.values(self.catchability), add_by(pieces, self.samples.sample, n)

    def predict(self, state: State, views: Seen, data: Data) -> Prediction:
        """With each row's residual and its variance, on the scale of its likelihood."""
        predicted, at_unit_rate = self.expected(state, views)
        use = data["use"] * data["kept"]
        counted = self.counted & (use > 0)
        observed, predicted_or_1 = (jnp.where(counted, v, 1.0) for v in (data["value"], predicted))
        extra_cv, lognormal = state.values(self.extra_cv), self.likelihood == "lognormal"

        ratio = jnp.where(lognormal, observed + self.offset, 1.0)
        residual = jnp.log(ratio / jnp.where(lognormal, predicted_or_1 + self.offset, 1.0))
        inside, outside = (extra_cv**2 * part for part in (self.adds_to_cv, ~self.adds_to_cv))
        variance = jnp.log1p(data["cv"] ** 2 + inside) / self.precision + jnp.log1p(outside)
        if not lognormal.all():
            residual = jnp.where(lognormal, residual, observed - predicted_or_1)
            normal = (data["cv"] * observed) ** 2 / self.precision + (
                extra_cv * predicted_or_1
            ) ** 2
            variance = jnp.where(
                lognormal, variance, jnp.where(self.likelihood == "normal", normal, 1.0)
            )
        if (self.has_effort & ~self.counted).any():
            residual += self._effort_residuals(predicted, at_unit_rate, data["effort"], use > 0)
        errors = {"residual": residual, "variance": jnp.where(use > 0, variance, 1.0)}
        return {"predicted": predicted, "extra_cv": extra_cv, **errors}

    def nll(self, found: Prediction, data: Data) -> Float[Array, " row"]:
        use, residual, variance = data["use"], found["residual"], found["variance"]
        scale = use * (0.5 * jnp.log(variance) + self.constant)
        return data["weight"] * (scale + 0.5 * (use * residual) ** 2 / variance)

    def draw(self, model: Model, rows: Any, found: Any, rng: Generator, tables: dict) -> None:
        predicted, errors = found["predicted"], rng.standard_normal(len(rows))
        noise = np.exp(np.sqrt(found["variance"]) * errors)
        lognormal = (predicted + self.offset) * noise - self.offset
        cv = np.sqrt(rows["cv"] ** 2 / self.precision + found["extra_cv"] ** 2)
        # A sum of squares has no stated error, but its weight implies one.
        weight = np.array([series.weight or 1.0 for series in rows["settings"]])
        sd = np.where(self.likelihood == "normal", cv * predicted, weight**-0.5)
        drawn = np.where(self.likelihood == "lognormal", lognormal, predicted + sd * errors)
        rows = rows.assign(value=np.maximum(drawn, 1e-6 * predicted))
        for kind, own in rows[rows["counted"] & (rows["use"] > 0)].groupby("kind"):
            tables[kind].loc[own["row"], "value"] = own["value"].to_numpy()

    def observe(self, rows: Any, data: Data, observer: Any) -> None:
        new = np.flatnonzero(self.kept_from == observer.year)
        for row, error in zip(rows.iloc[new].itertuples(), observer.errors(len(new)), strict=True):
            value = observer.total(row.settings, row.request, row.cv, error)
            data["value"][row.Index] = value or 1.0
            data["use"][row.Index] *= value > 0

    def listed(self, rows: Any) -> pd.DataFrame:
        return rows[["settings", "year", "cv"]]

    def fitted(self, rows: Any, found: Any, data: Data) -> dict[str, pd.DataFrame]:
        """`residual` and `sd` are on the likelihood's scale: the log scale, if lognormal."""
        used, weight = data["use"] > 0, data["weight"]
        squares = (self.likelihood == "squares") & (weight > 0)
        lognormal, summed = self.likelihood == "lognormal", rows["cv"] ** 2 + found["extra_cv"] ** 2
        log_variance = np.where(lognormal, found["variance"], 0.0)
        table = rows.assign(
            series=[series.name for series in rows["settings"]],
            fleet=[series.fleet for series in rows["settings"]],
            position=rows.index,
            observed=rows["value"],
            predicted=found["predicted"],
            residual=np.where(used, found["residual"], np.nan),
            sd=np.where(used, np.sqrt(found["variance"] / np.where(squares, weight, 1.0)), np.nan),
            fitted=used & (weight > 0),
            extra_cv=np.abs(found["extra_cv"]),
            total_cv=np.sqrt(np.where(used & lognormal, np.expm1(log_variance), summed)),
        )
        return {"totals": table.loc[rows["counted"], TOTALS.split()]}

    def _effort_residuals(
        self, predicted: Array, at_unit_rate: Array, effort: Array, used: Array
    ) -> Array:
        """For rows with effort alone: ln(F/effort) against its mean over the rows with both."""
        known = self.has_effort & used
        log_ratio = jnp.log(
            jnp.where(known, predicted, 1.0) / jnp.where(known, at_unit_rate * effort, 1.0)
        )
        both, n = known & self.counted, self.series.max() + 1
        mean = add_by(log_ratio * both, self.series, n) / jnp.maximum(
            add_by(1.0 * both, self.series, n), 1
        )
        return jnp.where(known & ~self.counted, gather(mean, self.series) - log_ratio, 0.0)
