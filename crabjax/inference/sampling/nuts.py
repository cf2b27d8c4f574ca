"""Iterations of numpyro's No-U-Turn sampler (Hoffman and Gelman 2014), and their tuning.

The target is exp(-objective) on the stored parameter values, within their bounds. The sampler
moves w, where z = origin + stretch @ w and `Whitening` places z. The stretch leaves out any
`held` directions of w, which are given a standard normal density so that paths still turn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.execution.calls import Kernel
from crabjax.inference.problem import Data, Problem
from crabjax.inference.sampling.funnels import Coordinates

BLOCK = 25  # iterations between checkpoints
MAX_DEPTH, SHORT_DEPTH = 10, 4
MOST_HELD = 12
Square = Float[np.ndarray, "sampled sampled"]


class Schedule(NamedTuple):
    warmup: int
    draws: int
    target_accept: float
    seed: int


def _build(problem: Problem) -> Callable[..., Any]:
    # A run that finds this program stored never needs to import numpyro.
    from numpyro.infer.hmc import hmc
    from numpyro.infer.hmc_util import dual_averaging
    from numpyro.infer.util import ParamInfo

    def block(
        whitening: Coordinates, data: Data, start: dict[str, Array], plan: dict[str, Array]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        def potential(w: Array, objective: Callable[[Array], Array]) -> Array:
            values, log_jacobian = whitening.place(start["origin"] + start["stretch"] @ w, jnp)
            energy = objective(whitening.x.at[whitening.index].set(values)) - log_jacobian
            energy += ((w @ start["held"]) ** 2).sum() / 2
            return jnp.where(jnp.isfinite(energy), energy, jnp.inf)

        # The objective's tangent gives the first gradient without compiling the model twice.
        def tangent(x: Array) -> Array:
            change = (x - jax.lax.stop_gradient(x))[whitening.index]
            return start["objective"] + start["gradient"] @ change

        first = ParamInfo(start["w"], *jax.value_and_grad(potential)(start["w"], tangent))
        initialise, transition = hmc(lambda w: potential(w, lambda x: problem.terms(x, data).sum()))
        # numpyro has one limit on depth for its own warm-up, and one for afterwards.
        fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "trajectory_length": None}
        state = initialise(first, 1, max_tree_depth=(SHORT_DEPTH, MAX_DEPTH), **fixed)
        tune = dual_averaging(gamma=0.1)[1]

        def iterate(row: Array, carry: Any) -> Any:
            state, tuning, rows = carry
            log_step, mean_log_step = tuning[0], tuning[1]
            step_size = jnp.exp(jnp.where(plan["tuning"], log_step, mean_log_step))
            state = transition(
                state._replace(
                    i=jnp.where(plan["short"], 0, 1).astype(state.i.dtype),
                    rng_key=jax.random.fold_in(jax.random.wrap_key_data(plan["key"]), row),
                    adapt_state=state.adapt_state._replace(step_size=step_size),
                )
            )
            tuned = jnp.array(tune(plan["target_accept"] - state.accept_prob, tuple(tuning)))
            record = {
                "w": state.z,
                "slope": state.z_grad,
                "diverging": state.diverging,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "energy": state.energy,
                "step_size": step_size,
            }
            rows = {name: rows[name].at[row].set(value) for name, value in record.items()}
            return state, jnp.where(plan["tuning"], tuned, tuning), rows

        rows = {name: jnp.zeros(BLOCK) for name in ("acceptance_rate", "energy", "step_size")}
        rows |= {name: jnp.zeros((BLOCK, len(start["w"]))) for name in ("w", "slope")}
        rows["diverging"], rows["n_steps"] = jnp.zeros(BLOCK, bool), jnp.zeros(BLOCK, int)
        state, tuning, rows = jax.lax.fori_loop(
            0, plan["count"], iterate, (state, start["tuning"], rows)
        )
        return tuning, rows

    return block


NUTS = Kernel(_build)


def tuning_from(log_step: float) -> np.ndarray:
    """The state of dual averaging, begun afresh."""
    return np.array([log_step, log_step, 0, 0, log_step])


def stretch(
    draws: Float[np.ndarray, "draw sampled"], gradients: Float[np.ndarray, "draw sampled"]
) -> Square:
    """The symmetric root of the geometric mean of cov(draws) and the inverse of cov(gradients).

    For a Gaussian target the sampling errors of the two cancel, so this works with far fewer
    draws than parameters. Directions that the draws leave out keep the fit's metric.
    """
    count, size = draws.shape
    ridge = np.eye(size) * np.clip(0.1 * size / count, 0.01, 1)
    spread, steepness = (np.atleast_2d(np.cov(rows.T)) + ridge for rows in (draws, gradients))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    return _power(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root, 0.5)


def _power(matrix: Square, exponent: float) -> Square:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T
