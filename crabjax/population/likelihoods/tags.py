"""The likelihood of the sizes at which tagged crab are recaptured."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.random import Generator

from crabjax.inference.problem import Data
from crabjax.model.stock import Model
from crabjax.population.indexing.formulas import gather
from crabjax.population.indexing.rules import distinct
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.samples import Seen, Views
from crabjax.population.likelihoods.source import Prediction, Source


class Tags(Source):
    """Between release and recapture a crab molts with the first year's probability."""

    kinds, numbers = ("tags",), ("count",)

    def __init__(self, builder: Builder, views: Views, rows: pd.DataFrame) -> None:
        super().__init__(builder, views, rows)
        model, n_bins, by_year = builder.model, builder.model.n_bins, builder.stock.growth.period

        def bins(column: str) -> np.ndarray:
            found = np.searchsorted(model.size_edges, rows[column], "right") - 1
            return np.clip(found, 0, n_bins - 1)

        sex = np.array([model.sexes.index(name or "male") for name in rows["sex"]])
        cells = zip(rows["fleet"], rows["year"] - model.first_year, sex, strict=True)
        curve = [builder.fates.row(builder.gear[f], (y, x, 0, 0), "total") for f, y, x in cells]
        period = by_year[np.clip(rows["growth_year"] - model.first_year, 0, len(by_year) - 1)]
        self.most_years = int(rows["years_at_liberty"].max())
        shape = (self.most_years, by_year.max() + 1, len(model.sexes), n_bins)
        release = np.ravel_multi_index(
            (rows["years_at_liberty"] - 1, period, sex, bins("release_size")), shape
        )
        releases, which = distinct(release, curve)
        self.release, self.curve = np.array(builder.scope.room.padded("releases", list(releases))).T
        self.cell = which * n_bins + bins("recapture_size")
        self.offset = np.array([s.offset for s in rows["settings"]])
        self.sizes = model.midpoints

    def predict(self, state: State, views: Seen, data: Data) -> Prediction:
        """The chance of each recapture bin, for each distinct kind of release."""
        p_molt = state.years.molt.p_molt[0, :, :, None]
        one_year = p_molt * state.growth + (1 - p_molt) * np.eye(p_molt.shape[1])
        powers = [one_year]
        for _ in range(self.most_years - 1):
            powers.append(powers[-1] @ one_year)
        grown = gather(jnp.stack(powers).reshape(-1, one_year.shape[-1]), self.release)
        caught = grown * gather(state.fates, self.curve)
        return {"chances": (caught + 1e-20) / caught.sum(1, keepdims=True)}

    def nll(self, found: Prediction, data: Data) -> Float[Array, " row"]:
        chance = gather(found["chances"].ravel(), self.cell)
        return -data["weight"] * data["count"] * jnp.log(chance + self.offset)

    def draw(self, model: Model, rows: Any, found: Any, rng: Generator, tables: dict) -> None:
        chances, released = found["chances"][self.cell // model.n_bins], rows["count"].to_numpy()
        n = np.maximum(released.round().astype(int), 1)
        counts = rng.multinomial(n, chances / chances.sum(1, keepdims=True))
        row, size_bin = np.nonzero(counts)
        count, sizes = counts[row, size_bin] * (released / n)[row], model.midpoints[size_bin]
        table = rows.iloc[row].drop(columns="settings")
        tables["tags"] = table.assign(recapture_size=sizes, count=count, where="")

    def fitted(self, rows: Any, found: Any, data: Data) -> dict[str, pd.DataFrame]:
        """Recaptures in each bin, by the bin of release and the years at liberty."""
        n_bins = len(self.sizes)
        kind, recaptured = np.divmod(self.cell, n_bins)
        keys = rows[["series", "sex", "years_at_liberty"]].reset_index(drop=True)
        keys = keys.assign(release_size=self.sizes[self.release[kind] % n_bins])
        shares = {"observed": np.eye(n_bins)[recaptured], "predicted": found["chances"][kind]}
        cells = keys.loc[keys.index.repeat(n_bins)].assign(
            size=np.tile(self.sizes, len(keys)),
            **{name: (data["count"][:, None] * own).ravel() for name, own in shares.items()},
        )
        return {"tags": cells.groupby([*keys, "size"], as_index=False).sum()}
