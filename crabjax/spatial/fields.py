"""Matérn fields on a mesh (Lindgren, Rue and Lindström 2011), and how they follow the years."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.problem import Data
from crabjax.model.survey.mesh import Mesh


def mesh_data(mesh: Mesh) -> Data:
    mass = np.bincount(mesh.triangles.ravel(), np.repeat(mesh.areas / 3, 3), len(mesh.vertices))
    edges = mesh.edges / np.sqrt(4 * mesh.areas)[:, None, None]
    return {"triangles": mesh.triangles, "edges": edges, "mass": mass}


def operator(
    mesh: Data, kappa: Float[Array, " predictor"], h: Array
) -> Float[Array, "predictor n n"]:
    """κ²C + G. The precision Q is this, times C⁻¹, times this."""
    stretch = jnp.array([[(1 + h[1] ** 2) * jnp.exp(-h[0]), -h[1]], [-h[1], jnp.exp(h[0])]])
    local = jnp.einsum("tia,ab,tjb->tij", mesh["edges"], stretch, mesh["edges"])
    corners, count = mesh["triangles"], len(mesh["mass"])
    stiffness = jnp.zeros((count, count)).at[corners[:, :, None], corners[:, None]].add(local)
    return kappa[:, None, None] ** 2 * jnp.diag(mesh["mass"]) + stiffness


def whitener(
    years: int, form: str, rho: Float[Array, " predictor"]
) -> Float[Array, "predictor year year"]:
    """Turns the yearly fields into independent ones, each as variable as the first."""
    carry = {"ar1": rho, "rw": jnp.ones_like(rho)}.get(form, 0 * rho)[:, None, None]
    scale = 1 / jnp.sqrt(1 - carry**2) if form == "ar1" else 1.0
    later = (np.arange(years) > 0)[:, None]
    return jnp.where(later, scale * (np.eye(years) - carry * np.eye(years, k=-1)), np.eye(years))


def field_range(log_kappa: Array) -> Array:
    """The distance at which the correlation is about 0.13."""
    return np.sqrt(8) * jnp.exp(-log_kappa)


def field_sd(log_tau: Array, log_kappa: Array) -> Array:
    return jnp.exp(-log_tau - log_kappa) / np.sqrt(4 * np.pi)
