"""Matérn fields on a mesh (Lindgren, Rue and Lindström 2011)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from crabjax.inference.problem import Data
from crabjax.model.survey.mesh import Mesh


def mesh_data(mesh: Mesh) -> Data:
    """C's diagonal, and the parts of G that multiply each entry of the anisotropy."""
    count, corners = len(mesh.vertices), mesh.triangles
    mass = np.bincount(corners.ravel(), np.repeat(mesh.areas / 3, 3), count)
    local = np.einsum("tia,tjb,t->tijab", mesh.edges, mesh.edges, 1 / (4 * mesh.areas))
    parts = np.zeros((count, count, 2, 2))
    np.add.at(parts, (corners[:, :, None], corners[:, None]), local)
    stiffness = parts[..., 0, 0], parts[..., 0, 1] + parts[..., 1, 0], parts[..., 1, 1]
    return {"mass": mass, "stiffness": stiffness}


def neighbours(mesh: Mesh) -> Bool[np.ndarray, "n n"]:
    """The vertices at most two edges apart, which are those that the precision joins."""
    near = np.zeros((len(mesh.vertices),) * 2)
    near[mesh.triangles[:, :, None], mesh.triangles[:, None]] = 1
    return near @ near > 0


def operator(
    mesh: Data, kappa: Float[Array, " predictor"], h: Array
) -> Float[Array, "predictor n n"]:
    """κ²C + G. The precision Q is this, times C⁻¹, times this."""
    east, both, north = mesh["stiffness"]
    stiffness = (1 + h[1] ** 2) * jnp.exp(-h[0]) * east - h[1] * both + jnp.exp(h[0]) * north
    return kappa[:, None, None] ** 2 * jnp.diag(mesh["mass"]) + stiffness


def field_range(log_kappa: Array) -> Array:
    """The distance at which the correlation is about 0.13."""
    return np.sqrt(8) * jnp.exp(-log_kappa)


def field_sd(log_tau: Array, log_kappa: Array) -> Array:
    return jnp.exp(-log_tau - log_kappa) / np.sqrt(4 * np.pi)
