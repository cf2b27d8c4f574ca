"""The likelihood of the sizes at which tagged crab are recaptured."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from crabjax.inference.problem import Data
from crabjax.population.indexing.formulas import gather
from crabjax.population.indexing.rules import distinct
from crabjax.population.indexing.stock import Builder, State


class Tags:
    """Between release and recapture a crab molts with the first year's probability."""

    def __init__(self, builder: Builder, period_by_year: np.ndarray, rows: pd.DataFrame) -> None:
        model, n_bins = builder.model, builder.model.n_bins

        def bins(column: str) -> np.ndarray:
            found = np.searchsorted(model.size_edges, rows[column], "right") - 1
            return np.clip(found, 0, n_bins - 1)

        sex = np.array([model.sexes.index(name or "male") for name in rows["sex"]])
        cells = zip(rows["fleet"], rows["year"] - model.first_year, sex, strict=True)
        curve = [builder.fates.row(builder.gear[f], (y, x, 0, 0), "total") for f, y, x in cells]
        period = period_by_year[
            np.clip(rows["growth_year"] - model.first_year, 0, len(period_by_year) - 1)
        ]
        self.most_years = int(rows["years_at_liberty"].max())
        shape = (self.most_years, period_by_year.max() + 1, len(model.sexes), n_bins)
        release = np.ravel_multi_index(
            (rows["years_at_liberty"] - 1, period, sex, bins("release_size")), shape
        )
        releases, which = distinct(release, curve)
        self.release, self.curve = releases.T
        self.cell = which * n_bins + bins("recapture_size")
        self.term = np.array([builder.term(s.term) for s in rows["settings"]])
        self.offset = np.array([s.offset for s in rows["settings"]])
        self.kept_from = np.minimum(rows["year"].to_numpy(), model.last_year)

    @staticmethod
    def data(rows: pd.DataFrame) -> Data:
        return {
            "weight": np.array([s.weight for s in rows["settings"]]),
            "count": rows["count"].to_numpy(),
        }

    def predict(self, state: State) -> Float[Array, "release size"]:
        """The chance of each recapture bin, for each distinct kind of release."""
        p_molt = state.years.molt.p_molt[0, :, :, None]
        one_year = p_molt * state.growth + (1 - p_molt) * np.eye(p_molt.shape[1])
        powers = [one_year]
        for _ in range(self.most_years - 1):
            powers.append(powers[-1] @ one_year)
        grown = gather(jnp.stack(powers).reshape(-1, one_year.shape[-1]), self.release)
        caught = grown * gather(state.fates, self.curve)
        return (caught + 1e-20) / caught.sum(1, keepdims=True)

    def __call__(
        self, state: State, views: Array, data: Data, last_year: Array
    ) -> Float[Array, " row"]:
        chance = gather(self.predict(state).ravel(), self.cell)
        terms = -data["weight"] * data["count"] * jnp.log(chance + self.offset)
        return jnp.where(self.kept_from <= last_year, terms, 0.0)
