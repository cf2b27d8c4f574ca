"""The likelihood of hauls and fields, its Hessian by the fields, and the index that they give."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.laplace.blocks import Blocks, each
from crabjax.inference.problem import Data
from crabjax.spatial import fields
from crabjax.spatial.families import FAMILIES, Shape

TERMS = ("hauls", "fields")
Values = dict[str, Array]


@dataclass(frozen=True)
class Structure:
    """Everything that the compiled programs depend on, besides the shapes of the data."""

    family_name: str
    form: str  # of the yearly fields
    spatial: bool
    anisotropy: bool
    levels: int  # year effects, or the one intercept
    covariates: int
    years: int  # with a field
    vertices: int

    @property
    def family(self) -> Any:
        return FAMILIES[self.family_name]

    @property
    def predictors(self) -> int:
        return self.family.groups * self.family.width

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of each part of x, in order."""
        count, family = self.predictors, self.family
        return {
            "h": (2 * self.anisotropy,),
            "beta": (count, self.levels + self.covariates),
            "ln_tau_spatial": (count * self.spatial,),
            "ln_tau_spatiotemporal": (count * bool(self.years),),
            "ln_kappa": (count,),
            "rho_link": (count * (self.form == "ar1"),),
            "power_link": (1 * (self.family_name == "tweedie"),),
            "ln_phi": (1,),
            "fields": (family.groups, self.years + self.spatial, family.width, self.vertices),
        }

    def values(self, x: Any) -> Values:
        """By name. The fields are [predictor, year, vertex], with the spatial one last."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()]).tolist()
        parts = zip(self.shapes.items(), [0, *ends], ends, strict=False)
        found = {name: x[start:end].reshape(shape) for (name, shape), start, end in parts}
        found["fields"] = found["fields"].swapaxes(1, 2).reshape(self.predictors, -1, self.vertices)
        return found

    def shape(self, values: Values) -> Shape:
        return Shape(jnp.exp(values["ln_phi"][0]), *(1 + jax.nn.sigmoid(values["power_link"])))

    def at_vertices(self, values: Values) -> Float[Array, "predictor year vertex"]:
        """The sum of the fields. Without yearly ones there is one year."""
        yearly, shared = jnp.split(values["fields"], [self.years], 1)
        return yearly + shared if self.years and self.spatial else yearly if self.years else shared

    def eta(self, values: Values, places: Data) -> Float[Array, "place predictor"]:
        """`level` and `year` are a position for each place, or one for them all."""
        levels, slopes = jnp.split(values["beta"].T, [self.levels])
        around = self.at_vertices(values).transpose(1, 2, 0)[
            places["year"][..., None], places["corners"]
        ]
        fixed = levels[places["level"]] + places["covariates"] @ slopes
        return fixed + (places["shares"][..., None] * around).sum(1)

    def by_haul(self, x: Array, data: Data) -> Float[Array, " haul"]:
        """Minus the log density of each haul, whatever its weight."""
        values, hauls = self.values(x), data["hauls"]
        shape, caught = self.shape(values), hauls["y"] > 0
        kernel = self.family.kernel(self.eta(values, hauls), hauls["y"], hauls["offset"], shape)
        never_zero = jnp.where(caught, hauls["y"], hauls["y"].max())
        return kernel + caught * self.family.constant(never_zero, shape)

    def terms(self, x: Array, data: Data) -> Array:
        values, mass = self.values(x), data["mesh"]["mass"]
        log_scale, _ = self._in_time(values)
        roots = each(lambda one: jnp.diag(jnp.linalg.cholesky(one)), self._operator(values, data))
        of_space = 4 * jnp.log(roots).sum() - self.predictors * jnp.log(mass).sum()
        log_det = log_scale.shape[1] * of_space + 2 * self.vertices * log_scale.sum()
        constant = (values["fields"].size * np.log(2 * np.pi) - log_det) / 2
        hauls = data["hauls"]["weight"] @ self.by_haul(x, data)
        return jnp.stack([hauls, self._roughness(values, data) + constant])

    def objective(self, x: Array, data: Data) -> Array:
        """The same, without what no field changes."""
        values, hauls = self.values(x), data["hauls"]
        kernel = self.family.kernel(
            self.eta(values, hauls), hauls["y"], hauls["offset"], self.shape(values)
        )
        return hauls["weight"] @ kernel + self._roughness(values, data)

    def hessian(self, x: Array, data: Data, clipped: Any = None) -> Blocks:
        """By the fields, for each group. With `clipped`, no haul adds negative curvature."""
        values, count, shared = self.values(x), self.years, slice(None if self.spatial else 0)
        seen, precision = self._seen(values, data, clipped), self._precision(values, data)

        def prior(weights: Float[Array, "predictor field"]) -> Float[Array, "group field entry"]:
            return (weights.reshape(*precision.shape[:2], -1, 1) * precision[:, :, None]).sum(1)

        log_scale, carry = self._in_time(values)
        weight = jnp.exp(2 * log_scale)
        own = prior(weight + jnp.roll(weight * carry**2, -1, 1))
        following = prior(-jnp.roll(weight * carry, -1, 1)[:, :count])
        return Blocks(
            own[:, :count] + seen[:, :count],
            following if self.form in ("ar1", "rw") else None,
            seen[:, :count, shared],
            (own[:, -1] + seen.sum(1))[:, shared],
        )

    def derived(self, x: Array, data: Data) -> Values:
        index = jax.lax.map(lambda year: self.index(x, data, year), data["reported"])
        return {"index": index} | self.summaries(x)

    def index(self, x: Array, data: Data, year: Data) -> Float[Array, " region"]:
        """With the whole grid first."""
        return self.family.density(self.eta(self.values(x), data["cells"] | year)) @ data["areas"]

    def summaries(self, x: Array) -> Values:
        """Of the fields and of the catch's distribution."""
        values, log_kappa = self.values(x), self.values(x)["ln_kappa"]
        found = {"range": fields.field_range(log_kappa)}
        for kind in ("spatial", "spatiotemporal"):
            if (log_tau := values[f"ln_tau_{kind}"]).size:
                found[f"sd_{kind}"] = fields.field_sd(log_tau, log_kappa)
        found |= {"rho": jnp.tanh(values["rho_link"] / 2), "phi": jnp.exp(values["ln_phi"])}
        return found | {"power": 1 + jax.nn.sigmoid(values["power_link"])}

    def _operator(self, values: Values, data: Data) -> Array:
        h = values["h"] if self.anisotropy else jnp.zeros(2)
        return fields.operator(data["mesh"], jnp.exp(values["ln_kappa"]), h)

    def _precision(self, values: Values, data: Data) -> Float[Array, "group width entry"]:
        """Each predictor's Q, in its corner of its group's block."""
        operator, width = self._operator(values, data), self.family.width
        whole = (operator / data["mesh"]["mass"]) @ operator
        own, row, other, column = jnp.unravel_index(data["pattern"][0], (width, self.vertices) * 2)
        inside = (own == other) & (own == np.arange(width)[:, None])
        return whole[:, row, column].reshape(-1, width, len(row)) * inside

    def _seen(self, values: Values, data: Data, clipped: Any) -> Float[Array, "group year entry"]:
        """Each haul adds to the block of its year, at its three vertices in each predictor."""
        hauls, groups, width = data["hauls"], self.family.groups, self.family.width
        bend = jax.vmap(jax.hessian(self.family.kernel), (0, 0, 0, None))
        bends = bend(self.eta(values, hauls), hauls["y"], hauls["offset"], self.shape(values))
        if clipped is not None and width == 2:
            bends += clipped * jnp.maximum(-_least_eigenvalue(bends), 0)[:, None, None] * np.eye(2)
        bends = (hauls["weight"][:, None, None] * bends).reshape(-1, groups, width, groups, width)
        within = jnp.stack([bends[:, group, :, group] for group in range(groups)])
        added = within[..., None, None] * hauls["products"][:, None, None]
        nothing = jnp.zeros((groups, max(self.years, 1), len(data["pattern"][0])))
        return nothing.at[:, hauls["year"].reshape(-1, 1, 1, 1, 1), hauls["entries"]].add(added)

    def _in_time(self, values: Values) -> tuple[Array, Array]:
        """For each field, a log scale and the share of the one before that it carries.

        The rest of it, times that scale, has the precision Q. The spatial field carries nothing.
        """
        field = np.arange(self.years + self.spatial)
        yearly, later = field < self.years, (field > 0) & (field < self.years)
        kinds = {"ln_tau_spatiotemporal": yearly, "ln_tau_spatial": ~yearly}
        log_scale: Any = sum(values[k][:, None] * own for k, own in kinds.items() if own.any())
        if self.form != "ar1":
            return log_scale, jnp.asarray([later * float(self.form == "rw")])
        half = values["rho_link"][:, None] / 2
        return log_scale + jnp.log(jnp.cosh(half)) * later, jnp.tanh(half) * later

    def _roughness(self, values: Values, data: Data) -> Array:
        (log_scale, carry), new = self._in_time(values), values["fields"]
        if self.form in ("ar1", "rw"):
            new -= carry[:, :, None] * jnp.roll(new, 1, 1)
        white = (jnp.exp(log_scale)[:, :, None] * new) @ self._operator(values, data)
        return (white**2 / data["mesh"]["mass"]).sum() / 2


def _least_eigenvalue(pairs: Float[Array, "haul 2 2"]) -> Array:
    a, b, c = pairs[:, 0, 0], pairs[:, 0, 1], pairs[:, 1, 1]
    return (a + c) / 2 - jnp.hypot((a - c) / 2, b)
