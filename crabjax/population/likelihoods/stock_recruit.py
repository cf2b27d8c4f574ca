"""The density of recruitments about a stock-recruit curve."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.problem import Data
from crabjax.population.indexing.formulas import gather
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.densities import HALF_LOG_TWO_PI, normal_kernel
from crabjax.population.likelihoods.samples import Seen
from crabjax.population.likelihoods.source import Part


class AboutTheCurve(Part):
    def __init__(self, builder: Builder) -> None:
        scope, curve = builder.scope, builder.model.recruitment.stock_recruit
        self.term = self.kept_from = np.zeros(0, int)
        if curve is None or curve.sd is None:
            return
        rows = scope.rows(curve.years)
        self.rows, self.lag = rows[rows < scope.end], curve.lag
        self.term = np.full(len(self.rows), builder.term(curve.component))
        self.kept_from = scope.years[self.rows]
        given = (curve.sd, curve.autocorrelation, curve.bias_correction)
        self.nodes = np.array([scope.by_year(value)[self.rows] for value in given])
        self.skips_curve = "autocorrelation_skips_curve" in builder.model.conventions

    def __call__(self, state: State, views: Seen, data: Data) -> Float[Array, " row"]:
        assert state.curve is not None and state.earlier_spawners is not None
        spawners = jnp.append(jnp.full(self.lag, state.earlier_spawners), data["stock"].mmb)
        before = np.maximum(self.rows - 1, 0)
        found, expected = (
            jnp.log(gather(series, np.array([self.rows, before])))
            for series in (state.recruits.sum(1), state.curve(spawners, jnp))
        )
        sd, correlation, share = state.values(self.nodes)
        bias = share * sd**2 / 2
        last = found[1] - (expected[0] if self.skips_curve else expected[1] - bias)
        mean = expected[0] - bias + correlation * last * (self.rows > 0)
        return normal_kernel(found[0], mean, sd) + HALF_LOG_TWO_PI
